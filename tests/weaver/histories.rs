//! Random graphs and random histories. Each run gives the verdict of a clean run, and after a success
//! has its outputs. Whatever executed had a cause: it had never succeeded with all that it depends on.
//! Whatever passed has at some time succeeded with all of that. A dry run foretells each run.

use std::collections::{BTreeSet, HashSet};

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use crate::harness::*;

const SOURCES: usize = 3;

/// The formatter edits the others. A tool's command is not ordered after it, and reads this one.
const UNFORMATTED_SOURCE: usize = 2;

/// A check fails if it reads this value.
const BAD: u8 = 77;

#[derive(Clone, Debug)]
struct Task {
    source: usize,
    reads_source_by: SourceStyle,
    makes: Makes,
    /// A bit for each earlier task whose output it reads, the nearest first.
    reads: u8,
    reads_outputs_by: OutputStyle,
    /// Without declaring them, it also reads the outputs of all that is upstream through `deps`.
    is_deep: bool,
    /// It keeps only the length of what it reads, so that rebuilds are cut off.
    is_lossy: bool,
    once: bool,
    /// It has `relocatable = false` and a list for `memory`.
    is_pinned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum SourceStyle {
    Name,
    Git,
    EnvFile,
    ToolCommand,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum OutputStyle {
    Deps,
    Glob,
    Name,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Makes {
    File,
    /// With an excluded file in it that differs every time.
    Folder,
    /// It is absent if the task's source is 9.
    OptionalFile,
    /// It is a check.
    Nothing,
}

#[derive(Clone, Debug)]
enum Change {
    /// There are few values, so that many edits are reverts.
    Edit {
        source: usize,
        value: u8,
        is_formatted: bool,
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

/// What a clean run makes of a task.
struct Clean {
    /// All that the task depends on.
    cause: String,
    output: Option<String>,
    passes: bool,
}

struct Model {
    tasks: Vec<Task>,
    versions: Vec<u8>,
    sources: [u8; SOURCES],
    has_formatter: bool,
}

impl Model {
    fn upstream(&self, n: usize) -> impl Iterator<Item = usize> {
        (0..n).filter(move |earlier| self.tasks[n].reads >> (n - 1 - earlier) & 1 == 1)
    }

    fn is_dep(&self, n: usize, earlier: usize) -> bool {
        self.tasks[n].reads_outputs_by == OutputStyle::Deps
            || self.tasks[earlier].makes == Makes::Nothing
    }

    fn all_deps(&self, n: usize) -> BTreeSet<usize> {
        let deps = self.upstream(n).filter(|&earlier| self.is_dep(n, earlier));
        deps.flat_map(|dep| self.all_deps(dep).into_iter().chain([dep])).collect()
    }

    fn read_by(&self, n: usize) -> BTreeSet<usize> {
        let hidden = if self.tasks[n].is_deep { self.all_deps(n) } else { BTreeSet::new() };
        self.upstream(n).chain(hidden).collect()
    }

    fn output(&self, n: usize) -> String {
        match self.tasks[n].makes {
            Makes::Folder => format!("out/{n}/value.txt"),
            _ => format!("out/{n}.txt"),
        }
    }

    fn command(&self, n: usize) -> String {
        let (task, output, version) = (&self.tasks[n], self.output(n), self.versions[n]);
        let source = match task.reads_source_by {
            SourceStyle::EnvFile => String::new(),
            _ => format!(". src/{}/value;", task.source),
        };
        let made = self.read_by(n).into_iter().filter(|&it| self.tasks[it].makes != Makes::Nothing);
        let files: String = made.map(|earlier| format!(" {}", self.output(earlier))).collect();
        let read = format!("{source} read=$V$(cat /dev/null{files} 2>/dev/null || :)");
        let body = if task.is_lossy { "${#read}" } else { "$read" };
        let (begin, end) =
            (format!("printf v{version} > {output}"), format!("printf %s \"{body};\" >> {output}"));
        let fail = format!("test ! -e \"$HOME/fail-{n}\"");
        match task.makes {
            Makes::File => format!("mark; {read}; {begin}; {fail}; {end}"),
            Makes::Folder => format!(
                "mark; {read}; mkdir -p out/{n}; echo $$ >> out/{n}/log; {begin}; {fail}; {end}"
            ),
            Makes::OptionalFile => {
                format!("mark; {read}; {fail}; test $V != 9 || exit 0; {begin}; {end}")
            }
            Makes::Nothing => {
                format!("mark; : {version}; {read}; {fail}; case $read in *{BAD}*) exit 1; esac")
            }
        }
    }

    fn declaration(&self, n: usize) -> Value {
        let (task, source) = (&self.tasks[n], format!("src/{}/value", self.tasks[n].source));
        let mut own = json!({"name": n.to_string(), "run": self.command(n)});
        let (mut inputs, mut deps) = (Vec::new(), Vec::new());
        match task.reads_source_by {
            SourceStyle::Name => inputs.push(json!(source)),
            SourceStyle::Git => inputs.push(json!({"git": format!("src/{}", task.source)})),
            SourceStyle::EnvFile => own["env_file"] = json!(source),
            SourceStyle::ToolCommand => own["tools"] = json!([{"run": format!("cat {source}")}]),
        }
        for earlier in self.upstream(n) {
            match task.reads_outputs_by {
                _ if self.is_dep(n, earlier) => deps.push(earlier.to_string()),
                OutputStyle::Glob => inputs.push(json!(self.output(earlier).replace("txt", "*"))),
                _ => inputs.push(json!(self.output(earlier))),
            }
        }
        (own["inputs"], own["deps"]) = (json!(inputs), json!(deps));
        match task.makes {
            Makes::File => own["outputs"] = json!([self.output(n)]),
            Makes::Folder => own["outputs"] = json!([format!("out/{n}"), format!("!out/{n}/log")]),
            Makes::OptionalFile => own["optional_outputs"] = json!([self.output(n)]),
            Makes::Nothing => {}
        }
        own[if task.once { "once" } else { "cache" }] = json!(true);
        if task.is_deep && !self.is_transitive_by_default(n) {
            own["transitive"] = json!(true);
        }
        if task.is_pinned {
            (own["relocatable"], own["memory"]) = (json!(false), json!(["1MiB", "2MiB"]));
        }
        own
    }

    fn is_transitive_by_default(&self, n: usize) -> bool {
        self.tasks[n].makes == Makes::Nothing && !self.tasks[n].once
    }

    fn graph(&self) -> String {
        let mut tasks: Vec<Value> = (0..self.tasks.len()).map(|n| self.declaration(n)).collect();
        if self.has_formatter {
            let run = "sed -i s/=0/=/ src/0/value src/1/value";
            tasks.push(json!({"name": "format", "run": run, "modifies": ["src/{0,1}/*"]}));
        }
        json!({"external_dirs": ["out"], "tasks": tasks}).to_string()
    }

    fn clean(&self) -> Vec<Clean> {
        let mut results: Vec<Clean> = Vec::new();
        for (n, task) in self.tasks.iter().enumerate() {
            let (value, version) = (self.sources[task.source], self.versions[n]);
            let outputs = self.read_by(n).into_iter().filter_map(|it| results[it].output.clone());
            let read: String = [value.to_string()].into_iter().chain(outputs).collect();
            let body = if task.is_lossy { read.len().to_string() } else { read.clone() };
            let is_written = match task.makes {
                Makes::File | Makes::Folder => true,
                Makes::OptionalFile => value != 9,
                Makes::Nothing => false,
            };
            let mut counted = self.read_by(n);
            if self.is_transitive_by_default(n) {
                counted.extend(self.all_deps(n));
            }
            // A check passes on all that it depends on.
            let passed_on = |it: usize| match self.tasks[it].makes {
                Makes::Nothing => format!("({})", results[it].cause),
                _ => format!("{:?}", results[it].output),
            };
            let upstream: String = counted.into_iter().map(passed_on).collect();
            results.push(Clean {
                cause: format!("{n} {version} {value} {upstream}"),
                output: is_written.then(|| format!("v{version}{body};")),
                passes: task.makes != Makes::Nothing || !read.contains(&BAD.to_string()),
            });
        }
        results
    }
}

fn task() -> impl Strategy<Value = Task> {
    use {Makes::*, OutputStyle::Deps, SourceStyle::*};
    let source = (0..SOURCES, select(&[SourceStyle::Name, Git, EnvFile, ToolCommand][..]));
    let makes = select(&[File, File, Folder, OptionalFile, Nothing, Nothing][..]);
    // Many tasks form chains, in which a change can hide behind a result that stays the same.
    let reads = (
        prop_oneof![2 => Just(1), 1 => any::<u8>()],
        select(&[Deps, Deps, Deps, OutputStyle::Glob, OutputStyle::Name][..]),
    );
    let flags =
        (prop::bool::weighted(0.6), any::<bool>(), prop::bool::weighted(0.2), any::<bool>());
    (source, makes, reads, flags).prop_map(|(source, makes, reads, flags)| Task {
        source: if source.1 == ToolCommand { UNFORMATTED_SOURCE } else { source.0 },
        reads_source_by: source.1,
        makes,
        reads: reads.0,
        reads_outputs_by: reads.1,
        is_deep: flags.0,
        is_lossy: flags.1,
        once: flags.2,
        is_pinned: flags.3,
    })
}

fn change() -> impl Strategy<Value = Change> {
    let edit = (0..SOURCES, select(&[8, 9, 10, 10, 11, BAD][..]), any::<bool>());
    prop_oneof![
        6 => edit.prop_map(|(source, value, is_formatted)| Change::Edit { source, value, is_formatted }),
        2 => (0..8usize).prop_map(Change::Delete),
        1 => (0..8usize).prop_map(Change::Scribble),
        2 => (0..8usize).prop_map(Change::Fail),
        2 => (0..8usize, 0..2u8).prop_map(|(task, version)| Change::Command { task, version }),
        1 => Just(Change::LoseIndex),
    ]
}

/// Returns the tasks that are made to fail in the next run.
fn apply(changes: Vec<Change>, model: &mut Model, project: &Project) -> HashSet<usize> {
    let (count, mut failing) = (model.tasks.len(), HashSet::new());
    project.sh("rm -f ~/fail-* ~/marks");
    for change in changes {
        match change {
            Change::Edit { source, value, is_formatted } => {
                model.sources[source] = value;
                let will_be_formatted = model.has_formatter && source != UNFORMATTED_SOURCE;
                let padding = if will_be_formatted && !is_formatted { "0" } else { "" };
                project.write(&format!("src/{source}/value"), format!("V={padding}{value}\n"));
            }
            Change::Delete(n) => drop(project.sh(&format!("rm -f {}", model.output(n % count)))),
            Change::Scribble(n) => _ = project.write(&model.output(n % count), "scribble"),
            Change::Fail(n) => {
                failing.insert(n % count);
                project.write(&format!("../fail-{}", n % count), "");
            }
            Change::Command { task, version } => model.versions[task % count] = version,
            Change::LoseIndex => drop(project.sh("rm -f .weaver/index")),
        }
    }
    failing
}

pub fn cases() -> u32 {
    std::env::var("WEAVER_HISTORIES").map_or(48, |count| count.parse().unwrap())
}

proptest! {
    #![proptest_config(Config { cases: cases(), rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 60, ..Config::default() })]

    #[test]
    fn never_wrong_and_never_twice(
        tasks in prop::collection::vec(task(), 2..8),
        (has_formatter, has_scratch_disk) in any::<(bool, bool)>(),
        history in prop::collection::vec((prop::collection::vec(change(), 0..4), 1..4u8, any::<bool>()), 4..10),
    ) {
        let (project, count) = (Project::empty(), tasks.len());
        let mut model = Model { tasks, versions: vec![0; count], sources: [10; SOURCES], has_formatter };
        let mut succeeded = HashSet::new();
        (0..SOURCES).for_each(|source| _ = project.write(&format!("src/{source}/value"), "V=10\n"));
        project.sh(if has_scratch_disk { "git init -q; mkdir ~/scratch; ln -s ~/scratch out" } else { "git init -q" });
        for (changes, jobs, keep_going) in history {
            let failing = apply(changes, &mut model, &project);
            let flags = format!("-j{jobs} --in-doubt retry {}", if keep_going { "-k" } else { "" });
            let dry_run = project.write("weaver.json", model.graph()).run(&format!("{flags} --dry-run")).ok();
            let ran = project.run(&flags);
            prop_assert!(ran.follows(&dry_run) > 0, "nothing was foretold{dry_run}");
            let clean = model.clean();
            let mut fails = clean.iter().any(|task| !task.passes);
            for n in project.marks().iter().map(|name| name.parse::<usize>().unwrap()) {
                prop_assert!(!succeeded.contains(&clean[n].cause), "task {n} executed without a cause{ran}");
                fails |= failing.contains(&n);
                succeeded.extend((clean[n].passes && !failing.contains(&n)).then(|| clean[n].cause.clone()));
            }
            prop_assert_eq!(ran.code, Some(i32::from(fails)), "{}", ran);
            for n in (0..count).filter(|_| !fails) {
                prop_assert!(succeeded.contains(&clean[n].cause), "task {n} passed untried{ran}");
            }
for n in (0..count).filter(|&n| !fails && model.tasks[n].makes != Makes::Nothing) {
                let output = project.exists(&model.output(n)).then(|| project.read(&model.output(n)));
                prop_assert_eq!(&output, &clean[n].output, "task {}{}", n, ran);
            }
            for (source, value) in model.sources.iter().enumerate().filter(|_| !fails) {
                prop_assert_eq!(project.read(&format!("src/{source}/value")), format!("V={value}\n"), "{}", ran);
            }
        }
    }
}
