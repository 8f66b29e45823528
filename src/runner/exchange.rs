//! The files through which a command and weaver exchange values: `$WEAVER_UPSTREAM` and
//! `$WEAVER_HANDOFF`. The next run removes what is left.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::cache::Handoff;
use crate::durable::{Staged, if_present};
use crate::graph::batch::quoted;
use crate::graph::{Task, TaskName};
use crate::runs::{ErrorCode, Failure, RunId, Workspace};

/// What `$WEAVER_UPSTREAM` names when no dependency has a handoff.
const EMPTY_UPSTREAM: &str = "upstream.json";

pub struct Exchange {
    /// Absolute, as a command may run in any folder.
    folder: PathBuf,
    run: RunId,
    next_handoff: AtomicU64,
}

impl Exchange {
    pub fn new(workspace: &Workspace, run: RunId) -> io::Result<Self> {
        let folder = std::env::current_dir()?.join(workspace.tmp());
        fs_err::write(folder.join(EMPTY_UPSTREAM), "{}\n")?;
        Ok(Self { folder, run, next_handoff: AtomicU64::new(0) })
    }

    /// A path that no other attempt uses.
    pub fn handoff_path(&self) -> PathBuf {
        let number = self.next_handoff.fetch_add(1, Ordering::Relaxed);
        self.folder.join(format!("handoff-{}-{number}.json", self.run))
    }

    /// The path of a file with the handoffs of the task's dependencies, which are given by name.
    pub fn upstream_path(
        &self,
        task: &Task,
        handoffs: &[(TaskName, Handoff)],
    ) -> io::Result<PathBuf> {
        let member =
            |(name, handoff): &(TaskName, Handoff)| format!("{}:{}", quoted(name), handoff.json());
        let members: Vec<String> = handoffs.iter().map(member).collect();
        if members.is_empty() {
            return Ok(self.folder.join(EMPTY_UPSTREAM));
        }
        // One file serves every attempt, and every item that names no other items.
        let own = task.item.as_ref().filter(|_| !task.item_deps.is_empty());
        let position = own.map_or(String::new(), |item| format!("-{}", item.position));
        let path = self.folder.join(format!("upstream-{}{position}.json", task.id.index()));
        if !path.exists() {
            let json = format!("{{{}}}\n", members.join(","));
            Staged::with_content(&self.folder, json.as_bytes())?.rename_to(&path)?;
        }
        Ok(path)
    }
}

pub fn take_handoff(path: &Path) -> Result<Option<Handoff>, Failure> {
    let bad = |cause: String| {
        Failure::new(ErrorCode::BadHandoff, format!("what it wrote to $WEAVER_HANDOFF {cause}"))
    };
    match if_present(std::fs::metadata(path))? {
        None => return Ok(None),
        Some(meta) if !meta.is_file() => return Err(bad("is not a file".into())),
        Some(meta) if meta.len() > Handoff::LIMIT.0 => {
            return Err(bad(format!("is larger than the limit of {}", Handoff::LIMIT)));
        }
        Some(_) => {}
    }
    let mut text = String::new();
    let read = fs_err::File::open(path)?.take(Handoff::LIMIT.0).read_to_string(&mut text);
    let _ = std::fs::remove_file(path);
    read.map_err(|_| bad("is not UTF-8".into()))?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    Handoff::try_from(text)
        .map(Some)
        .map_err(|error| bad(format!("is not one JSON value: {error}")))
}
