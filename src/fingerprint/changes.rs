//! Checks, after a command, that what went into its key did not change under it.

use super::{Inputs, Listing, Moment, Read};
use crate::graph::{PathId, Paths, escape};

/// An input that was written, added or removed while its task ran.
#[derive(Clone, Copy)]
pub struct Changed {
    pub path: PathId,
    /// What to leave out of the glob or the folder that holds it. `None` for an input that is named.
    part: Option<PathId>,
}

impl Changed {
    /// What ends such changes, if a task is what makes them.
    pub fn remedy(&self, paths: &Paths) -> String {
        let modifies = "if the task edits it in place, declare it under `modifies`";
        match self.part {
            Some(part) => {
                let exclusion = escape(&paths.text(part));
                format!("if it is no input, add '!{exclusion}' to `inputs`; {modifies}")
            }
            None => modifies.to_owned(),
        }
    }
}

impl Inputs<'_> {
    /// A file of `reads` that has changed, as of `since` or later, and `is_expected` does not cover.
    pub fn first_change(
        &self,
        reads: &[Read],
        since: Moment,
        is_expected: impl Fn(PathId) -> bool,
    ) -> Option<Changed> {
        let paths = &self.graph.paths;
        reads.iter().find_map(|read| match read {
            Read::File(path, _) if is_expected(*path) => None,
            Read::File(path, then) => {
                let is_untouched =
                    self.files.follow(*path, since).is_ok_and(|it| it.is_untouched_since(then));
                (!is_untouched).then_some(Changed { path: *path, part: None })
            }
            Read::Tree(then) => match self.listing(&then.tree, since) {
                Ok(now) if std::sync::Arc::ptr_eq(&now, then) => None,
                Ok(now) => {
                    let path = first_difference(&now, then, paths, &is_expected)?;
                    Some(Changed { path, part: Some(part_to_exclude(path, then, paths)) })
                }
                Err(_) => Some(Changed { path: paths.intern(then.tree.glob.base()), part: None }),
            },
        })
    }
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
            (Some(now), Some(then)) if now.0 == then.0 && now.1.is_untouched_since(&then.1) => {}
            (now, then) => {
                return now
                    .into_iter()
                    .chain(then)
                    .map(|it| it.0)
                    .min_by_key(|&it| paths.bytes(it));
            }
        }
    }
}

/// The file itself, or the uppermost folder above it that looks like a tool's own: one that is new,
/// or whose name begins with a dot, as `.pytest_cache` does.
fn part_to_exclude(path: PathId, then: &Listing, paths: &Paths) -> PathId {
    let base = paths.intern(then.tree.glob.base());
    let is_tools = |&folder: &PathId| {
        let inside = [paths.bytes(folder), b"/"].concat();
        let first = then.files.partition_point(|(it, _)| paths.bytes(*it) < &inside[..]);
        let is_new =
            then.files.get(first).is_none_or(|(it, _)| !paths.bytes(*it).starts_with(&inside));
        is_new
            || paths
                .path(folder)
                .file_name()
                .is_some_and(|it| it.as_encoded_bytes().starts_with(b"."))
    };
    paths.ancestors(path).take_while(|&it| it != base).filter(is_tools).last().unwrap_or(path)
}
