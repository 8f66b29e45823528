//! Random scripts that declare nothing of what they read, through random edits, kills and resumes. Each
//! run has the verdicts and the outputs that the scripts give when `sh` runs them in a fresh copy.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use crate::harness::*;

/// Each may be a file, a folder or a symlink, or be absent.
const PATHS: [&str; 7] = ["src/a", "src/b", "src/d", "src/d/a", "src/e", "src/e/a", "../outside"];

const TARGETS: [&str; 6] = ["a", "b", "d", "../a", "e/a", "nowhere"];

/// `P` and `Q` stand for two paths.
const STEPS: [&str; 13] = [
    "cat P",
    "test -e P && echo exists",
    "test -d P && echo folder",
    "test -L P && echo link",
    "test -x P && echo executable",
    "readlink P",
    "ls P",
    "echo src/*/*",
    "find src -type f | sort",
    "if grep -q 1 P; then cat Q; fi",
    "cat src/$(cat P)",
    "(cd P && cat a ../b)",
    "if grep -q 3 P; then exit 1; fi",
];

/// `T` stands for a symlink's target, and `V` for a small value.
const EDITS: [&str; 10] = [
    "echo V > P",
    "echo V > P",
    "rm -rf P; echo V > P",
    "rm -rf P; echo T > P",
    "rm -rf P",
    "rm -rf P; mkdir P",
    "rm -rf P; ln -s T P",
    "chmod +x P",
    "mv P Q",
    "rm -f out/V .weaver/index",
];

#[derive(Clone, Debug)]
struct Task {
    steps: Vec<String>,
    /// A bit for each earlier task whose output it reads.
    reads: u8,
    is_cached: bool,
}

#[derive(Clone, Debug)]
struct Round {
    edits: Vec<String>,
    /// The run is killed in the middle of this task, if that executes, and these edits follow.
    kill: Option<(usize, Vec<String>)>,
}

fn filled(templates: &'static [&'static str]) -> impl Strategy<Value = String> {
    let (paths, targets) = (select(&PATHS[..]), select(&TARGETS[..]));
    (select(templates), paths.clone(), paths, targets, 0..4u8).prop_map(
        |(text, p, q, target, value)| {
            text.replace('P', p)
                .replace('Q', q)
                .replace('T', target)
                .replace('V', &value.to_string())
        },
    )
}

fn upstream(tasks: &[Task], n: usize) -> impl Iterator<Item = usize> {
    (0..n).filter(move |earlier| tasks[n].reads >> earlier & 1 == 1)
}

/// Only the length of an upstream output is kept, so that some changes stop there.
fn script(tasks: &[Task], n: usize) -> String {
    let reads: String =
        upstream(tasks, n).map(|earlier| format!("wc -c < out/{earlier}\n")).collect();
    let stop = format!("if test -e ~/go-stop-{n}; then gate g; fi");
    format!(
        "set +e; exec > out/{n} 2> /dev/null\n{reads}{stop}\n{}\nexit 0",
        tasks[n].steps.join("\n")
    )
}

fn graph(tasks: &[Task]) -> String {
    let declare = |n: usize| {
        let deps: Vec<String> = upstream(tasks, n).map(|it| it.to_string()).collect();
        json!({"name": n.to_string(), "run": script(tasks, n), "deps": deps, "outputs": [format!("out/{n}")], "cache": tasks[n].is_cached})
    };
    let tasks: Vec<Value> = (0..tasks.len()).map(declare).collect();
    json!({"defaults": {"observe": {"ignore": ["~/go-*"]}}, "tasks": tasks}).to_string()
}

/// Each task's output; `None` if it fails, or one upstream does.
fn clean_run(project: &Project, tasks: &[Task]) -> Vec<Option<String>> {
    // An edit through a symlink may have made a source outside `src`.
    project.sh("rm -rf ../clean; mkdir ../clean; cp -a * ../clean; rm -rf ../clean/out; mkdir ../clean/out");
    let mut outputs: Vec<Option<String>> = Vec::new();
    for n in 0..tasks.len() {
        let passes = upstream(tasks, n).all(|earlier| outputs[earlier].is_some())
            && project
                .program("sh")
                .args(["-c", &script(tasks, n)])
                .current_dir(project.path("../clean"))
                .status()
                .unwrap()
                .success();
        outputs.push(passes.then(|| project.read(&format!("../clean/out/{n}"))));
    }
    outputs
}

fn apply(project: &Project, edits: &[String]) {
    project.sh(&format!("set +e; {}\nexit 0", edits.join("\n")));
}

fn kill_in(project: &Project, task: usize) {
    project.open(&format!("stop-{task}"));
    let mut live = project.start("-k");
    eventually("the gate or the end", || project.is_at("g") || !live.is_running());
    if project.is_at("g") {
        let pid = project.reach("g");
        live.kill();
        eventually("the task's end", || !is_alive(pid));
    }
    project.sh(&format!("rm ~/go-stop-{task}"));
}

fn play(tasks: &[Task], rounds: &[Round]) {
    let project = Project::empty();
    project
        .write("weaver.json", graph(tasks))
        .sh("mkdir -p src/d src/e; echo 1 > src/a; echo 2 > src/d/a; ln -s a src/b");
    for Round { edits, kill } in rounds {
        apply(&project, edits);
        if let Some((task, later_edits)) = kill {
            kill_in(&project, task % tasks.len());
            apply(&project, later_edits);
        }
        let expected = clean_run(&project, tasks);
        let dry = project.weaver("run --dry-run --json --wait");
        let ran = project
            .run("-k --wait")
            .exits(i32::from(expected.contains(&None)))
            .never_says("not cached");
        ran.follows(&dry);
        let finished = ran.finished();
        let output =
            |n: usize| finished.contains(&n.to_string()).then(|| project.read(&format!("out/{n}")));
        assert_eq!((0..tasks.len()).map(output).collect::<Vec<_>>(), expected, "{ran}");
        for name in project.run("-k").started() {
            let n: usize = name.parse().unwrap();
            assert!(
                !tasks[n].is_cached || expected[n].is_none(),
                "`{n}` executed with nothing changed"
            );
        }
    }
}

proptest! {
    #![proptest_config(Config {
        cases: std::env::var("WEAVER_HISTORIES").map_or(16, |it| it.parse().unwrap()),
        rng_seed: RngSeed::Fixed(14),
        max_shrink_iters: 100,
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn every_run_equals_a_clean_one(
        tasks in vec(
            (vec(filled(&STEPS), 1..4), any::<u8>(), prop::bool::weighted(0.8))
                .prop_map(|(steps, reads, is_cached)| Task { steps, reads, is_cached }),
            2..6,
        ),
        rounds in vec(
            (vec(filled(&EDITS), 1..4), prop::option::weighted(0.4, (0..6usize, vec(filled(&EDITS), 0..3))))
                .prop_map(|(edits, kill)| Round { edits, kill }),
            5..9,
        ),
    ) {
        play(&tasks, &rounds);
    }
}
