//! The names in a folder, sorted by whose they are. All tasks share this; which of the names one of
//! them sees is for its `View` to say.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::digest::{Digest, Hasher};
use crate::fingerprint::folder_entry::FileKind;
use crate::fingerprint::folders::{Folder, Folders};
use crate::fingerprint::stamp::Moment;
use crate::graph::{Graph, PathId, TaskId};

/// A folder with more entries than this is read at most once a second to learn if it has a source.
const LARGE_FOLDER: usize = 256;

#[derive(Default)]
pub struct Listings(Mutex<HashMap<PathId, Arc<Names>>>);

/// Each list is sorted by name.
#[derive(Default)]
pub(super) struct Names {
    folder: Arc<Folder>,
    /// Those that are no task's, and in no tool's cache.
    pub sources: Vec<Name>,
    pub outputs: Vec<OutputName>,
    /// The folders in which outputs may lie, and that may be there for no other reason.
    pub output_folders: Vec<(Name, PathId)>,
    sources_digest: OnceLock<Digest>,
}

#[derive(Clone)]
pub(super) struct Name {
    pub bytes: Box<[u8]>,
    pub kind: FileKind,
}

pub(super) struct OutputName {
    pub name: Name,
    pub path: PathId,
    pub owner: TaskId,
    /// Set once it is known to be no source that only looks like the output of a batch's item.
    pub is_certain: OnceLock<()>,
}

impl Listings {
    /// A folder as of `since` or later. One that cannot be read is empty.
    pub(super) fn get(
        &self,
        graph: &Graph,
        folders: &Folders,
        folder: PathId,
        since: Moment,
        is_tool_cache: impl Fn(&[u8]) -> bool,
    ) -> Arc<Names> {
        let paths = &graph.paths;
        let listed = folders.list(paths, folder, since).unwrap_or_default();
        if let Some(known) =
            self.0.lock().get(&folder).filter(|it| Arc::ptr_eq(&it.folder, &listed))
        {
            return known.clone();
        }
        let mut entries: Vec<_> = listed.entries().iter().collect();
        entries.sort_unstable_by_key(|entry| &entry.name);
        let may_have_outputs = folder == PathId::ROOT
            || graph.owners.may_hold_output(paths, folder)
            || graph.owner(folder, None).is_some();
        let mut names = Names::default();
        for entry in entries.into_iter().filter(|entry| !is_tool_cache(&entry.name)) {
            let mut name = Name { bytes: entry.name.clone(), kind: entry.kind };
            let Some(path) = may_have_outputs.then(|| paths.child(folder, &entry.name)) else {
                names.sources.push(name);
                continue;
            };
            if graph.external_dirs.contains(&path) {
                name.kind = FileKind::Folder;
            }
            match graph.owner(path, None) {
                Some(owner) => {
                    names.outputs.push(OutputName {
                        name,
                        path,
                        owner,
                        is_certain: OnceLock::new(),
                    });
                }
                None if name.kind == FileKind::Folder
                    && graph.owners.may_hold_output(paths, path) =>
                {
                    names.output_folders.push((name, path));
                }
                None => names.sources.push(name),
            }
        }
        let names = Arc::new(Names { folder: listed, ..names });
        self.0.lock().insert(folder, names.clone());
        names
    }

    /// How fresh a folder must be to tell whether it has a source. While thousands of tasks write to
    /// one folder, reading it again for each would take quadratic time.
    pub(super) fn relaxed(&self, folder: PathId, since: Moment) -> Moment {
        let is_large = |names: &Arc<Names>| names.folder.entries().len() > LARGE_FOLDER;
        if self.0.lock().get(&folder).is_some_and(is_large) {
            return since.earlier_by(Duration::from_secs(1));
        }
        since
    }
}

impl Names {
    pub fn sources_digest(&self) -> Digest {
        *self.sources_digest.get_or_init(|| digest_of(self.sources.iter()))
    }
}

pub(super) fn digest_of<'n>(names: impl Iterator<Item = &'n Name>) -> Digest {
    let mut hasher = Hasher::of("names");
    for name in names {
        hasher.field(&name.bytes).stream(match name.kind {
            FileKind::Folder => b"d",
            FileKind::Link => b"l",
            FileKind::Other => b"f",
        });
    }
    hasher.finish()
}
