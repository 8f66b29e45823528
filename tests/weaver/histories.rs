//! Random graphs and random histories. After each successful run the outputs are those of a clean
//! run, and whatever executed had a cause: its command and inputs had never succeeded together.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::harness::*;

const SOURCES: usize = 3;

#[derive(Clone, Debug)]
struct Task {
    source: usize,
    /// A bit for each earlier task whose output it reads.
    reads: u8,
    /// It names those tasks in `deps`; else it reads them by a glob or by their names.
    style: u8,
    /// It keeps only the length of what it reads, so that rebuilds are cut off.
    lossy: bool,
}

#[derive(Clone, Debug)]
enum Change {
    /// There are few contents, so that many edits are reverts.
    Edit {
        source: usize,
        content: u8,
    },
    Delete(usize),
    Scribble(usize),
    Fail(usize),
    Command {
        task: usize,
        version: u8,
    },
    LoseIndex,
}

struct Model {
    tasks: Vec<Task>,
    versions: Vec<u8>,
    sources: [u8; SOURCES],
}

impl Model {
    fn upstream(&self, n: usize) -> impl Iterator<Item = usize> {
        (0..n).filter(move |earlier| self.tasks[n].reads >> earlier & 1 == 1)
    }

    fn graph(&self) -> String {
        let task = |(n, task): (usize, &Task)| {
            let files: String =
                self.upstream(n).map(|earlier| format!(" out/{earlier}.txt")).collect();
            let filter = if task.lossy { "wc -c | tr -d ' \\n'" } else { "cat" };
            let run = format!(
                "mark; printf {} > out/{n}.txt; test ! -e \"$HOME/fail-{n}\"; cat src/{}{files} | {filter} >> out/{n}.txt",
                self.versions[n], task.source
            );
            let (mut inputs, mut deps) = (vec![format!("src/{}", task.source)], Vec::new());
            for earlier in self.upstream(n) {
                match task.style {
                    0 => deps.push(earlier.to_string()),
                    1 => inputs.push(format!("out/{earlier}.*")),
                    _ => inputs.push(format!("out/{earlier}.txt")),
                }
            }
            json!({"name": n.to_string(), "run": run, "inputs": inputs, "deps": deps, "outputs": [format!("out/{n}.txt")]})
        };
        json!({"tasks": self.tasks.iter().enumerate().map(task).collect::<Vec<_>>()}).to_string()
    }

    /// For each task, all that decides its output, and the output of a clean run.
    fn clean(&self) -> Vec<(String, String)> {
        let mut results: Vec<(String, String)> = Vec::new();
        for (n, task) in self.tasks.iter().enumerate() {
            let read: Vec<String> = [self.sources[task.source].to_string()]
                .into_iter()
                .chain(self.upstream(n).map(|e| results[e].1.clone()))
                .collect();
            let body = if task.lossy { read.concat().len().to_string() } else { read.concat() };
            results.push((
                format!("{n} {} {read:?}", self.versions[n]),
                format!("{}{body}", self.versions[n]),
            ));
        }
        results
    }
}

fn task() -> impl Strategy<Value = Task> {
    (0..SOURCES, any::<u8>(), 0..3u8, any::<bool>())
        .prop_map(|(source, reads, style, lossy)| Task { source, reads, style, lossy })
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        3 => (0..SOURCES, 8..11u8).prop_map(|(source, content)| Change::Edit { source, content }),
        2 => (0..8usize).prop_map(Change::Delete),
        1 => (0..8usize).prop_map(Change::Scribble),
        2 => (0..8usize).prop_map(Change::Fail),
        2 => (0..8usize, 0..2u8).prop_map(|(task, version)| Change::Command { task, version }),
        1 => Just(Change::LoseIndex),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 60, ..Config::default() })]

    #[test]
    fn never_wrong_and_never_twice(
        tasks in prop::collection::vec(task(), 2..8),
        history in prop::collection::vec((prop::collection::vec(change(), 0..4), 1..4u8, any::<bool>()), 4..10),
    ) {
        let (project, count) = (Project::empty(), tasks.len());
        let mut model = Model { tasks, versions: vec![0; count], sources: [8; SOURCES] };
        let mut succeeded = HashSet::new();
        (0..SOURCES).for_each(|source| _ = project.write(&format!("src/{source}"), "8"));
        for (changes, jobs, keep_going) in history {
            let mut failing = HashSet::new();
            project.sh("rm -f ~/fail-* ~/marks");
            for change in changes {
                match change {
                    Change::Edit { source, content } => {
                        model.sources[source] = content;
                        project.write(&format!("src/{source}"), content.to_string());
                    }
                    Change::Delete(n) => drop(project.sh(&format!("rm -f out/{}.txt", n % count))),
                    Change::Scribble(n) => _ = project.write(&format!("out/{}.txt", n % count), "scribble"),
                    Change::Fail(n) => {
                        failing.insert(n % count);
                        project.write(&format!("../fail-{}", n % count), "");
                    }
                    Change::Command { task, version } => model.versions[task % count] = version,
                    Change::LoseIndex => drop(project.sh("rm -f .weaver/index")),
                }
            }
            let ran = project.write("weaver.json", model.graph()).run(&format!("-j{jobs} {}", if keep_going { "-k" } else { "" }));
            let (clean, mut failed) = (model.clean(), false);
            for n in project.marks().iter().map(|name| name.parse::<usize>().unwrap()) {
                prop_assert!(!succeeded.contains(&clean[n].0), "task {n} executed without a cause{ran}");
                failed |= failing.contains(&n);
                succeeded.extend((!failing.contains(&n)).then(|| clean[n].0.clone()));
            }
            prop_assert_eq!(ran.code, Some(i32::from(failed)), "{}", ran);
            for (n, (_, output)) in clean.iter().enumerate().filter(|_| !failed) {
                prop_assert_eq!(&project.read(&format!("out/{n}.txt")), output, "{}", ran);
            }
        }
    }
}
