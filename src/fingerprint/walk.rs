//! Finds the paths that a glob or a folder covers, through symlinks and without entering a folder
//! in which nothing can match. Outputs are hidden from it unless the tree shows their producer.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::files::Files;
use super::folder_entry::{FileKind, FolderEntry};
use super::folders::Folders;
use super::git_folders::GitFolders;
use super::path_state::PathState;
use super::stamp::Moment;
use crate::git::GitFolder;
use crate::graph::{BYTECODE_FOLDER, Cursor, Graph, PathId, TaskId, Tree, TreeKind};

/// What a walk returns.
#[derive(Clone, Copy, PartialEq)]
pub enum WalkMode {
    /// The files, and the empty folders, at or below each match.
    Contents,
    /// The matches themselves.
    Matches,
}

/// The oldest stats that a walk may use.
#[derive(Clone, Copy)]
pub struct Freshness {
    /// For the stat of a path.
    pub files: Moment,
    /// For the names in a folder.
    pub folders: Moment,
}

/// Each list is sorted by path.
#[derive(Default)]
pub struct Walked {
    pub paths: Vec<PathId>,
    pub hidden: Vec<HiddenFolder>,
    pub aliases: Vec<Alias>,
    /// The oldest stat that went into it.
    pub seen_at: Moment,
}

/// An output folder that might hold a match, and whose producer the tree does not show.
#[derive(PartialEq)]
pub struct HiddenFolder {
    pub producer: TaskId,
    pub path: PathId,
}

/// A matching symlink that leads to an output whose producer the tree does not show.
pub struct Alias {
    pub link: PathId,
    pub target: PathId,
}

pub struct Walker<'g> {
    graph: &'g Graph,
    pub folders: Folders,
    git_folders: GitFolders,
    /// A cache that was placed inside the workspace.
    cache: Option<PathId>,
}

impl<'g> Walker<'g> {
    pub fn new(graph: &'g Graph, cache: Option<PathId>) -> Self {
        Self { graph, folders: Folders::default(), git_folders: GitFolders::default(), cache }
    }

    pub fn walk(
        &self,
        files: &Files,
        tree: &Tree,
        mode: WalkMode,
        freshness: Freshness,
    ) -> io::Result<Walked> {
        let mut walk = Walk {
            walker: self,
            files,
            tree,
            mode,
            freshness,
            // A trailing `**` matches every folder, and stands for the files in them.
            stops_at_match: mode == WalkMode::Matches && !tree.glob.text().ends_with("**"),
            shows_bytecode: tree.shows_bytecode(),
            pending: Vec::new(),
            walked: Walked { seen_at: freshness.files.max(Moment::FIRST), ..Walked::default() },
        };
        walk.visit_base()?;
        while let Some(folder) = walk.pending.pop() {
            walk.visit_folder(&folder)?;
        }
        let paths = &self.graph.paths;
        let mut walked = walk.walked;
        walked.paths.sort_unstable_by_key(|&path| paths.bytes(path));
        walked.hidden.sort_unstable_by_key(|folder| paths.bytes(folder.path));
        walked.aliases.sort_unstable_by_key(|alias| paths.bytes(alias.link));
        Ok(walked)
    }
}

/// One walk in progress.
struct Walk<'a> {
    walker: &'a Walker<'a>,
    files: &'a Files<'a>,
    tree: &'a Tree,
    mode: WalkMode,
    freshness: Freshness,
    /// A folder that matches is returned, and not entered.
    stops_at_match: bool,
    shows_bytecode: bool,
    pending: Vec<PendingFolder>,
    walked: Walked,
}

struct PendingFolder {
    path: PathId,
    cursor: Cursor,
    /// The real folders in which a symlink was followed on the way here.
    followed_from: Vec<PathBuf>,
    /// It is a hidden output, entered only for the paths that its producer excludes.
    is_hidden: bool,
    /// For a `{ git }` input.
    git: Option<Arc<GitFolder>>,
}

impl Walk<'_> {
    /// Starts at the fixed beginning of the glob.
    fn visit_base(&mut self) -> io::Result<()> {
        let graph = self.walker.graph;
        let tree = self.tree;
        let base = graph.paths.intern(tree.glob.base());
        let hidden_by = graph.owner(base, tree.batch).filter(|&producer| !tree.shows(producer));
        if tree.is_excluded(graph.paths.bytes(base))
            || hidden_by.is_some_and(|producer| !graph.has_exclusions_in(producer, base))
        {
            return Ok(());
        }
        let is_hidden = hidden_by.is_some();
        match self.files.stat(self.resolve_link(base)?, self.freshness.files)? {
            PathState::Missing => {}
            PathState::Folder if !(self.stops_at_match && tree.glob.is_literal()) => {
                let git = self.git_folder(base)?;
                self.pending.push(PendingFolder {
                    path: base,
                    cursor: tree.glob.start().clone(),
                    followed_from: Vec::new(),
                    is_hidden,
                    git,
                });
            }
            _ if tree.glob.is_literal() && !is_hidden => self.walked.paths.push(base),
            _ => {}
        }
        Ok(())
    }

    /// `None` unless the tree is a `{ git }` input.
    fn git_folder(&mut self, folder: PathId) -> io::Result<Option<Arc<GitFolder>>> {
        if self.tree.kind != TreeKind::Git {
            return Ok(None);
        }
        let Walker { graph, git_folders, .. } = self.walker;
        let (seen_at, seen) = git_folders.get(graph, self.files, folder, self.freshness.folders)?;
        self.walked.seen_at = self.walked.seen_at.min(seen_at);
        Ok(Some(seen))
    }

    /// The path itself, or if it is a symlink, what it leads to.
    fn resolve_link(&self, path: PathId) -> io::Result<PathId> {
        match self.files.stat(path, self.freshness.files)? {
            PathState::Link(_) => Ok(self.files.target(path).unwrap_or(path)),
            _ => Ok(path),
        }
    }

    fn visit_folder(&mut self, folder: &PendingFolder) -> io::Result<()> {
        let graph = self.walker.graph;
        let tree = self.tree;
        let (folders, since) = (&self.walker.folders, self.freshness.folders);
        let entries =
            folders.list_for(&graph.paths, folder.path, since, &tree.glob, &folder.cursor)?;
        self.walked.seen_at = self.walked.seen_at.min(entries.seen_at);
        // An empty folder counts, but one that weaver made for an output is no part of anyone's
        // input.
        if entries.is_empty()
            && folder.cursor.is_match()
            && self.mode == WalkMode::Contents
            && !graph.holds_outputs(folder.path)
            && !folder.is_hidden
            && folder.git.is_none()
        {
            self.walked.paths.push(folder.path);
        }
        for (entry, cursor) in entries.steps(&tree.glob, &folder.cursor) {
            self.visit_entry(folder, entry, cursor)?;
        }
        Ok(())
    }

    /// Skips an entry of `parent`, returns it, or queues it as a folder to enter.
    fn visit_entry(
        &mut self,
        parent: &PendingFolder,
        entry: &FolderEntry,
        cursor: Cursor,
    ) -> io::Result<()> {
        let graph = self.walker.graph;
        let paths = &graph.paths;
        let tree = self.tree;
        let mut is_folder = entry.kind == FileKind::Folder;
        let is_bytecode = *entry.name == *BYTECODE_FOLDER.as_bytes() && !self.shows_bytecode;
        if is_bytecode || parent.git.as_ref().is_some_and(|git| !git.shows(&entry.name, is_folder))
        {
            return Ok(());
        }
        let path = paths.child(parent.path, &entry.name);
        if tree.is_excluded(paths.bytes(path)) || Some(path) == self.walker.cache {
            return Ok(());
        }

        let producer = if parent.is_hidden {
            graph.owner(path, tree.batch)
        } else {
            graph.producer(path, tree.batch)
        };
        let hidden_by = producer.filter(|&producer| !tree.shows(producer));
        if let Some(producer) = hidden_by {
            if is_folder && !cursor.is_match() && !parent.is_hidden {
                self.walked.hidden.push(HiddenFolder { producer, path });
            }
            if !(is_folder && graph.has_exclusions_in(producer, path)) {
                return Ok(());
            }
        }
        let is_hidden = hidden_by.is_some();

        let mut followed_from = parent.followed_from.clone();
        if entry.kind == FileKind::Link
            && let Some(target) = self.files.target(path)
        {
            if cursor.is_match()
                && graph
                    .owner_of_absolute(target)
                    .is_some_and(|(producer, _)| !tree.shows(producer))
            {
                self.walked.aliases.push(Alias { link: path, target });
            }
            if parent.git.is_none()
                && self.files.stat(target, self.freshness.files)? == PathState::Folder
            {
                followed_from.push(fs_err::canonicalize(paths.path(parent.path))?);
                let is_cycle =
                    followed_from.iter().any(|from| from.starts_with(paths.path(target)));
                if is_cycle {
                    return Ok(());
                }
                is_folder = true;
            }
        }

        if is_folder && !(self.stops_at_match && cursor.is_match()) {
            let git = self.git_folder(path)?;
            self.pending.push(PendingFolder { path, cursor, followed_from, is_hidden, git });
        } else if cursor.is_match() && !is_hidden {
            self.walked.paths.push(path);
        }
        Ok(())
    }
}
