//! Checks, after a command, that what went into its key did not change under it.

use std::sync::Arc;

use super::inputs::Inputs;
use super::listing::Listing;
use super::resolve::InputState;
use super::stamp::Moment;
use crate::graph::{PathId, Paths, escape};

/// An input that was written, added or removed while its task ran.
#[derive(Clone, Copy)]
pub struct ChangedInput {
    pub path: PathId,
    /// What to leave out of the glob or the folder that holds it. `None` for an input that is
    /// named.
    to_exclude: Option<PathId>,
}

impl ChangedInput {
    pub fn warning(&self, paths: &Paths, task: &str) -> String {
        let (path, remedy) = (paths.text(self.path), self.remedy(paths));
        format!(
            "the input `{path}` changed while `{task}` ran, so its result is not cached; {remedy}"
        )
    }

    /// How to change the graph, if it is a task that makes this change.
    fn remedy(&self, paths: &Paths) -> String {
        let modifies = "if the task edits it in place, declare it under `modifies`";
        match self.to_exclude {
            Some(path) => {
                let exclusion = escape(&paths.text(path));
                format!("if it is no input, add '!{exclusion}' to `inputs`; {modifies}")
            }
            None => modifies.to_owned(),
        }
    }
}

/// A file of `reads` that has changed, as of `since` or later, and `is_expected` does not cover.
pub fn first_change(
    inputs: &Inputs,
    reads: &[InputState],
    since: Moment,
    is_expected: impl Fn(PathId) -> bool,
) -> Option<ChangedInput> {
    let paths = &inputs.graph.paths;
    reads.iter().find_map(|read| match read {
        InputState::File(path, _) if is_expected(*path) => None,
        InputState::File(path, then) => match inputs.files.follow(*path, since) {
            Ok(now) if now.is_untouched_since(then) => None,
            _ => Some(ChangedInput { path: *path, to_exclude: None }),
        },
        InputState::Tree(then) => match inputs.listing(&then.tree, since) {
            Ok(now) if Arc::ptr_eq(&now, then) => None,
            Ok(now) => {
                let path = first_difference(&now, then, paths, &is_expected)?;
                Some(ChangedInput { path, to_exclude: Some(path_to_exclude(path, then, paths)) })
            }
            Err(_) => {
                Some(ChangedInput { path: paths.intern(then.tree.glob.base()), to_exclude: None })
            }
        },
    })
}

fn first_difference(
    now: &Listing,
    then: &Listing,
    paths: &Paths,
    is_expected: impl Fn(PathId) -> bool,
) -> Option<PathId> {
    let mut now = now.files.iter().filter(|(path, _)| !is_expected(*path));
    let mut then = then.files.iter().filter(|(path, _)| !is_expected(*path));
    loop {
        match (now.next(), then.next()) {
            (None, None) => return None,
            (Some((path, _)), None) | (None, Some((path, _))) => return Some(*path),
            (Some((new_path, new)), Some((old_path, old))) => {
                if new_path != old_path || !new.is_untouched_since(old) {
                    // Both lists are sorted, so of two paths the lesser was added or removed.
                    return Some(std::cmp::min_by_key(*new_path, *old_path, |&it| paths.bytes(it)));
                }
            }
        }
    }
}

/// The file itself, or the uppermost folder above it that looks like a tool's own: one that is new,
/// or whose name begins with a dot, as `.pytest_cache` does.
fn path_to_exclude(path: PathId, then: &Listing, paths: &Paths) -> PathId {
    let base = paths.intern(then.tree.glob.base());
    let is_new = |folder: PathId| {
        let inside = [paths.bytes(folder), b"/"].concat();
        let first = then.files.partition_point(|(it, _)| paths.bytes(*it) < &inside[..]);
        then.files.get(first).is_none_or(|(it, _)| !paths.bytes(*it).starts_with(&inside))
    };
    let has_dot = |folder: PathId| {
        paths.path(folder).file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    let below_base = paths.ancestors(path).take_while(|&above| above != base);
    below_base.filter(|&folder| is_new(folder) || has_dot(folder)).last().unwrap_or(path)
}
