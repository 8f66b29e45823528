//! Keeps a task that writes one of its inputs, and does not declare that, from starting runs for ever.
//! Nothing says who has written a file. But it is most likely a person if the file has ever changed while no
//! task ran, or if the tasks that ran have done so before and changed nothing.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};

use crate::engine::{Change, ChangeKind};
use crate::graph::TaskName;

/// During how many runs in a row a path may change while commands run.
const LONGEST_CHAIN_OF_PATH: u32 = 3;

/// The same for paths that no person has edited, if each is another, as when a task gives its files new names.
const LONGEST_CHAIN: u32 = 10;

/// In place of either, where the writer is most likely a person.
const LONGEST_CHAIN_OF_EDITS: u32 = 25;

/// Bounds each set of paths. One that is full is emptied, which costs a few runs.
const MOST_PATHS: usize = 10_000;

#[derive(Default)]
pub struct OwnWrites {
    /// The paths that have changed while no task was running.
    edited: HashSet<String>,
    /// Those that are taken to be written by tasks.
    written: HashSet<String>,
    /// The tasks that have been started in a run during which nothing changed.
    harmless: HashSet<TaskName>,
    chain: u32,
    /// For the paths that changed during the last run: during how many in a row.
    chains_of_paths: HashMap<String, u32>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// Another run is due, for these paths.
    Run(Vec<String>),
    Wait,
    /// The same, but the person is to be told of these paths.
    GiveUp(Vec<String>),
}

impl OwnWrites {
    /// For paths that have changed while no task was running.
    pub fn note_edits(&mut self, paths: &[String]) {
        for path in paths {
            self.written.remove(path);
            self.chains_of_paths.remove(path);
        }
        add(&mut self.edited, paths);
    }

    /// For what has changed during a run, and the tasks that it has started.
    pub fn judge(&mut self, mut changes: Vec<Change>, started: &BTreeSet<TaskName>) -> Verdict {
        if changes.iter().all(|change| change.kind == ChangeKind::AfterCommands) {
            self.harmless.extend(started.iter().cloned());
        }
        let are_harmless = started.iter().all(|task| self.harmless.contains(task));
        let limit = |is_persons, usual| if is_persons { LONGEST_CHAIN_OF_EDITS } else { usual };
        let edits = changes.iter().filter(|change| change.kind == ChangeKind::AfterCommands);
        self.note_edits(&Vec::from_iter(edits.map(|change| change.path.clone())));
        let is_edit = |change: &Change| {
            change.kind != ChangeKind::Rewrite && self.edited.contains(&change.path)
        };
        changes.retain(|change| is_edit(change) || !self.written.contains(&change.path));
        self.chain =
            if changes.is_empty() || changes.iter().any(is_edit) { 0 } else { self.chain + 1 };
        let longer = |change: &Change| {
            (change.path.clone(), self.chains_of_paths.get(&change.path).unwrap_or(&0) + 1)
        };
        self.chains_of_paths = changes.iter().map(longer).collect();
        let is_at_limit = |change: &Change| {
            self.chains_of_paths[&change.path]
                >= limit(are_harmless || is_edit(change), LONGEST_CHAIN_OF_PATH)
        };
        let gives_up = self.chain >= limit(are_harmless, LONGEST_CHAIN)
            || (!changes.is_empty() && changes.iter().all(is_at_limit));
        let paths = Vec::from_iter(changes.into_iter().map(|change| change.path));
        if gives_up {
            self.chain = 0;
            self.harmless.retain(|task| !started.contains(task));
            self.edited.retain(|path| !self.chains_of_paths.contains_key(path));
            add(&mut self.written, &paths);
            return Verdict::GiveUp(paths);
        }
        if paths.is_empty() { Verdict::Wait } else { Verdict::Run(paths) }
    }
}

fn add(set: &mut HashSet<String>, paths: &[String]) {
    if set.len() > MOST_PATHS {
        set.clear();
    }
    set.extend(paths.iter().cloned());
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a run of one task, during which the path has changed.
    fn judge(guard: &mut OwnWrites, path: &str) -> Verdict {
        let change = Change { path: path.into(), kind: ChangeKind::Other };
        guard.judge(vec![change], &["task".into()].into())
    }

    #[test]
    fn a_task_that_has_once_changed_nothing_is_given_up_on_last_and_then_as_any_other() {
        for (has_new_names, then) in [(false, 3), (true, 10)] {
            let mut guard = OwnWrites::default();
            assert_eq!(guard.judge(Vec::new(), &["task".into()].into()), Verdict::Wait);
            let runs = ["a", "b"].map(|stem| {
                (1..50).find(|number| {
                    let path = if has_new_names { format!("{stem}{number}") } else { stem.into() };
                    matches!(judge(&mut guard, &path), Verdict::GiveUp(_))
                })
            });
            assert_eq!(runs, [Some(25), Some(then)]);
        }
    }

    #[test]
    fn a_file_that_a_person_edits_is_given_up_on_last() {
        let mut guard = OwnWrites::default();
        guard.note_edits(&["a.c".into()]);
        let gives_up = |_: &u32| matches!(judge(&mut guard, "a.c"), Verdict::GiveUp(_));
        assert_eq!((1..50).find(gives_up), Some(25));
        assert_eq!(judge(&mut guard, "a.c"), Verdict::Wait);
    }

    #[test]
    fn ever_new_files_are_given_up_on_much_later() {
        let mut guard = OwnWrites::default();
        let gives_up =
            |number: &u32| matches!(judge(&mut guard, &number.to_string()), Verdict::GiveUp(_));
        assert_eq!((1..20).find(gives_up), Some(10));
    }

    #[test]
    fn one_file_is_until_a_person_edits_it() {
        let (mut guard, log) = (OwnWrites::default(), vec!["log".to_owned()]);
        let verdicts = [(); 4].map(|()| judge(&mut guard, "log"));
        assert_eq!(
            verdicts,
            [
                Verdict::Run(log.clone()),
                Verdict::Run(log.clone()),
                Verdict::GiveUp(log.clone()),
                Verdict::Wait
            ]
        );
        guard.note_edits(&log);
        assert_eq!(judge(&mut guard, "log"), Verdict::Run(log));
    }
}
