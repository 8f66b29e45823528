//! Finds the paths that a glob or a folder covers, through symlinks and without entering a folder
//! in which nothing can match. Each folder is listed once, whatever number of globs pass through it.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{Files, Found, Moment};
use crate::durable::if_present;
use crate::graph::{Cursor, Graph, PathId, RESERVED_NAMES, TaskId, Tree};

#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    /// The files, and the empty folders, at or below each match.
    Contents,
    /// The matches themselves.
    Matches,
}

#[derive(Default)]
pub struct Walked {
    /// Sorted.
    pub paths: Vec<PathId>,
    /// The producers of folders that might hold a match, and that the view leaves out.
    pub hidden: Vec<(TaskId, PathId)>,
    /// The symlinks that lead to an output whose producer the view does not wait for, and where to.
    pub aliases: Vec<(PathId, PathId)>,
}

type Entries = Arc<[(Box<[u8]>, std::fs::FileType)]>;

pub struct Walker<'g> {
    graph: &'g Graph,
    listed: Mutex<HashMap<PathId, (Moment, Entries)>>,
    /// A cache that was placed inside the workspace.
    cache: Option<PathId>,
}

struct Visit {
    folder: PathId,
    cursor: Cursor,
    /// The real folders in which a symlink was followed on the way here.
    followed_from: Vec<PathBuf>,
}

impl<'g> Walker<'g> {
    pub fn new(graph: &'g Graph, cache: Option<PathId>) -> Self {
        Self { graph, listed: Mutex::default(), cache }
    }

    pub fn walk(
        &self,
        files: &Files,
        tree: &Tree,
        goal: Goal,
        since: Moment,
    ) -> io::Result<Walked> {
        let (graph, paths, glob) = (self.graph, &self.graph.paths, &tree.glob);
        let mut walked = Walked::default();
        let base = paths.intern(glob.base());
        let hides = |producer: &TaskId| !tree.shows(*producer);
        if tree.is_excluded(paths.bytes(base))
            || graph.owner(base, tree.batch).is_some_and(|p| hides(&p))
        {
            return Ok(walked);
        }
        // A trailing `**` matches every folder, and stands for the files in them.
        let stops_at_match = goal == Goal::Matches && !glob.text().ends_with("**");
        let mut pending = Vec::new();
        match files.glance(files.resolved(base, since)?, since)? {
            Found::Missing => {}
            Found::Folder if !(stops_at_match && glob.is_literal()) => {
                pending.push(Visit {
                    folder: base,
                    cursor: glob.start().clone(),
                    followed_from: vec![],
                });
            }
            _ => walked.paths.extend(glob.is_literal().then_some(base)),
        }
        let prefix = glob.prefix();
        let first_name =
            prefix.rsplit('/').next().filter(|_| !glob.is_literal()).unwrap_or_default();
        while let Some(Visit { folder, cursor, followed_from }) = pending.pop() {
            let entries = self.entries(folder, since)?;
            // A folder that weaver made for an output is no part of anyone's input.
            if entries.is_empty()
                && cursor.is_match()
                && goal == Goal::Contents
                && !graph.holds_outputs(folder)
            {
                walked.paths.push(folder);
            }
            let wanted = if folder == base { first_name.as_bytes() } else { b"" };
            let first = entries.partition_point(|(name, _)| &**name < wanted);
            for (name, kind) in
                entries[first..].iter().take_while(|(name, _)| name.starts_with(wanted))
            {
                let cursor = glob.step(&cursor, name);
                let may_be_folder = kind.is_dir() || kind.is_symlink();
                if !(cursor.is_match() || (may_be_folder && !cursor.is_dead())) {
                    continue;
                }
                let path = paths.child(folder, name);
                if tree.is_excluded(paths.bytes(path)) || Some(path) == self.cache {
                    continue;
                }
                if let Some(producer) = graph.producer(path, tree.batch).filter(hides) {
                    walked
                        .hidden
                        .extend((kind.is_dir() && !cursor.is_match()).then_some((producer, path)));
                    continue;
                }
                let mut followed_from = followed_from.clone();
                let target = kind.is_symlink().then(|| files.target(path)).flatten();
                let is_alias = |real: &PathId| {
                    graph.owner_of_real(*real).is_some_and(|(producer, _)| hides(&producer))
                };
                walked.aliases.extend(
                    target
                        .filter(|real| cursor.is_match() && is_alias(real))
                        .map(|real| (path, real)),
                );
                let is_folder = match target {
                    Some(target) if files.glance(target, since)? == Found::Folder => {
                        followed_from.push(fs_err::canonicalize(paths.path(folder))?);
                        if followed_from.iter().any(|from| from.starts_with(paths.path(target))) {
                            continue;
                        }
                        true
                    }
                    _ => kind.is_dir(),
                };
                if is_folder && !(stops_at_match && cursor.is_match()) {
                    pending.push(Visit { folder: path, cursor, followed_from });
                } else if cursor.is_match() {
                    walked.paths.push(path);
                }
            }
        }
        walked.paths.sort_by_key(|&path| paths.bytes(path));
        Ok(walked)
    }

    fn entries(&self, folder: PathId, since: Moment) -> io::Result<Entries> {
        if let Some((_, entries)) =
            self.listed.lock().get(&folder).filter(|(at, _)| at.serves(since))
        {
            return Ok(entries.clone());
        }
        let seen = Moment::now();
        let mut entries = Vec::new();
        for entry in
            if_present(fs_err::read_dir(self.graph.paths.path(folder)))?.into_iter().flatten()
        {
            let entry = entry?;
            let name = entry.file_name().into_vec();
            if let Some(kind) = if_present(entry.file_type())?
                && !RESERVED_NAMES.iter().any(|reserved| reserved.as_bytes() == name)
            {
                entries.push((name.into_boxed_slice(), kind));
            }
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let entries: Entries = entries.into();
        self.listed.lock().insert(folder, (seen, entries.clone()));
        Ok(entries)
    }
}

impl Files<'_> {
    /// The path itself, or if it is a symlink, what it leads to.
    fn resolved(&self, path: PathId, since: Moment) -> io::Result<PathId> {
        let is_link = matches!(self.glance(path, since)?, Found::Link(_));
        Ok(is_link.then(|| self.target(path)).flatten().unwrap_or(path))
    }
}
