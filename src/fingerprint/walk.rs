//! Finds the paths that a glob or a folder covers, through symlinks and without entering a folder
//! in which nothing can match.

use std::io;
use std::path::PathBuf;

use super::folders::Entry;
use super::{Files, Folders, Found, Kind, Moment};
use crate::git::{GitError, GitFolder};
use crate::graph::{BYTECODE_FOLDER, Cursor, Graph, PathId, TaskId, Tree, TreeKind};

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
    /// The oldest look that went into it.
    pub seen: Moment,
}

pub struct Walker<'g> {
    graph: &'g Graph,
    pub folders: Folders,
    /// A cache that was placed inside the workspace.
    cache: Option<PathId>,
}

struct Visit {
    folder: PathId,
    cursor: Cursor,
    /// The real folders in which a symlink was followed on the way here.
    followed_from: Vec<PathBuf>,
    /// It is an output that the view leaves out, entered for what its producer leaves alone.
    is_hidden: bool,
    /// For a `{ git }` input.
    git: Option<GitFolder>,
}

impl<'g> Walker<'g> {
    pub fn new(graph: &'g Graph, cache: Option<PathId>) -> Self {
        Self { graph, folders: Folders::default(), cache }
    }

    /// Files are looked at as of `since`, and folders listed as of `listed_since`.
    pub fn walk(
        &self,
        files: &Files,
        tree: &Tree,
        goal: Goal,
        (since, listed_since): (Moment, Moment),
    ) -> io::Result<Walked> {
        let (graph, paths, glob) = (self.graph, &self.graph.paths, &tree.glob);
        let mut walked = Walked { seen: since.max(Moment::FIRST), ..Walked::default() };
        let base = paths.intern(glob.base());
        let hides = |producer: &TaskId| !tree.shows(*producer);
        let hidden_by = graph.owner(base, tree.batch).filter(hides);
        if tree.is_excluded(paths.bytes(base))
            || hidden_by.is_some_and(|it| !graph.has_exclusions_in(it, base))
        {
            return Ok(walked);
        }
        // A trailing `**` matches every folder, and stands for the files in them.
        let stops_at_match = goal == Goal::Matches && !glob.text().ends_with("**");
        let mut pending = Vec::new();
        match files.glance(files.resolved(base, since)?, since)? {
            Found::Missing => {}
            Found::Folder if !(stops_at_match && glob.is_literal()) => {
                let git = (tree.kind == TreeKind::Git).then(|| graph.git.folder(paths.path(base)));
                pending.push(Visit {
                    folder: base,
                    cursor: glob.start().clone(),
                    followed_from: vec![],
                    is_hidden: hidden_by.is_some(),
                    git: git.transpose().map_err(git_error)?,
                });
            }
            _ => walked.paths.extend((glob.is_literal() && hidden_by.is_none()).then_some(base)),
        }
        let shows_bytecode = tree.shows_bytecode();
        while let Some(Visit { folder, cursor, followed_from, is_hidden, git }) = pending.pop() {
            let entries = self.folders.list(paths, folder, listed_since)?;
            walked.seen = walked.seen.min(entries.seen);
            // A folder that weaver made for an output is no part of anyone's input.
            if entries.is_empty()
                && cursor.is_match()
                && goal == Goal::Contents
                && !graph.holds_outputs(folder)
                && !is_hidden
                && git.is_none()
            {
                walked.paths.push(folder);
            }
            for (Entry { name, kind }, cursor) in entries.steps(glob, &cursor) {
                let is_bytecode = **name == *BYTECODE_FOLDER.as_bytes() && !shows_bytecode;
                if is_bytecode
                    || git.as_ref().is_some_and(|git| !git.shows(name, *kind == Kind::Folder))
                {
                    continue;
                }
                let path = paths.child(folder, name);
                if tree.is_excluded(paths.bytes(path)) || Some(path) == self.cache {
                    continue;
                }
                let producer = match is_hidden {
                    true => graph.owner(path, tree.batch),
                    false => graph.producer(path, tree.batch),
                };
                let hidden_by = producer.filter(hides);
                if let Some(producer) = hidden_by {
                    let is_folder = *kind == Kind::Folder;
                    if is_folder && !cursor.is_match() && !is_hidden {
                        walked.hidden.push((producer, path));
                    }
                    if !(is_folder && graph.has_exclusions_in(producer, path)) {
                        continue;
                    }
                }
                let mut followed_from = followed_from.clone();
                let target = (*kind == Kind::Link).then(|| files.target(path)).flatten();
                let is_alias = |real: &PathId| {
                    graph.owner_of_real(*real).is_some_and(|(producer, _)| hides(&producer))
                };
                walked.aliases.extend(
                    target
                        .filter(|real| cursor.is_match() && is_alias(real))
                        .map(|real| (path, real)),
                );
                let is_folder = match target {
                    Some(target)
                        if git.is_none() && files.glance(target, since)? == Found::Folder =>
                    {
                        followed_from.push(fs_err::canonicalize(paths.path(folder))?);
                        if followed_from.iter().any(|from| from.starts_with(paths.path(target))) {
                            continue;
                        }
                        true
                    }
                    _ => *kind == Kind::Folder,
                };
                let is_hidden = hidden_by.is_some();
                if is_folder && !(stops_at_match && cursor.is_match()) {
                    let git = git.as_ref().map(|parent| graph.git.enter(parent, name));
                    let git = git.transpose().map_err(git_error)?;
                    pending.push(Visit { folder: path, cursor, followed_from, is_hidden, git });
                } else if cursor.is_match() && !is_hidden {
                    walked.paths.push(path);
                }
            }
        }
        walked.paths.sort_unstable_by_key(|&path| paths.bytes(path));
        walked.hidden.sort_unstable_by_key(|&(_, path)| paths.bytes(path));
        walked.aliases.sort_unstable_by_key(|&(path, _)| paths.bytes(path));
        Ok(walked)
    }
}

/// Of a kind that fails the task, and not the run.
fn git_error(error: GitError) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, error)
}

impl Files<'_> {
    /// The path itself, or if it is a symlink, what it leads to.
    fn resolved(&self, path: PathId, since: Moment) -> io::Result<PathId> {
        let is_link = matches!(self.glance(path, since)?, Found::Link(_));
        Ok(is_link.then(|| self.target(path)).flatten().unwrap_or(path))
    }
}
