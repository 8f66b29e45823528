//! One small graph with a task of every kind, and what must hold of it after any fault: the next
//! plain run needs no repair, ends with a clean run's outputs, executes no task that was reported
//! as finished, and never repeats the non-idempotent task unasked.

use super::{Project, Ran};

pub const GRAPH: &str = r#"
[tasks.small]
run = "mark; tr a-z A-Z < in.txt > out/small.txt; echo 7 > \"$WEAVER_HANDOFF\"; echo logged"
inputs = ["in.txt"]
outputs = ["out/small.txt"]
observe = true

[tasks.large]
run = "mark; mkdir out/large; seq 9000 > out/large/numbers; ln -s numbers out/large/link"
outputs = ["out/large"]

[tasks.uncached]
run = "mark; cat \"$WEAVER_UPSTREAM\" > out/uncached.txt"
deps = ["small"]
outputs = ["out/uncached.txt"]
cache = false

[tasks.items]
foreach = { n = [1, 2] }
run = "mark; echo {{n}}"
collect = "out/items.jsonl"

[tasks.files]
foreach = { n = { file = "in.txt" } }
run = "mark; echo {{n}} > out/files/{{n}}"
outputs = ["out/files/{{n}}"]

[tasks.once]
run = "mark"
deps = ["uncached"]
idempotent = false

[tasks.last]
run = """
mark; test ! -e "$HOME/fail"
cat out/small.txt out/large/link out/uncached.txt out/items.jsonl | cksum > out/last.txt
"""
inputs = ["out/small.txt", "out/large", "out/uncached.txt", "out/items.jsonl"]
deps = ["once"]
outputs = ["out/last.txt"]
"#;

pub fn set_up(project: &Project) {
    project.write("weaver.toml", GRAPH).write("in.txt", "hello\n");
}

pub fn project() -> Project {
    let project = Project::empty();
    set_up(&project);
    project
}

fn outputs(project: &Project) -> Vec<(String, String)> {
    let files = project.files("out").into_iter().filter(|file| !file.ends_with(".manifest.json"));
    files.map(|file| (project.read(&file), file)).collect()
}

/// `earlier` are the runs so far. An error says which promise was broken.
pub fn recover(project: &Project, earlier: &[&Ran]) -> Result<(), String> {
    static CLEAN: std::sync::LazyLock<Vec<(String, String)>> = std::sync::LazyLock::new(|| {
        let clean = self::project();
        clean.run("").ok();
        outputs(&clean)
    });
    let finished: Vec<String> = earlier.iter().flat_map(|ran| ran.finished()).collect();
    let before = project.marks().len();
    // After a run that had completed, a new one rightly executes what is not cached.
    let status = project.weaver("status --json");
    let was_complete = status.code == Some(0) && status.json()["status"] == "completed";
    let mut next = if was_complete { project.run("small large items") } else { project.run("") };
    if next.code == Some(5)
        && next.stderr.contains("`once` is in doubt")
        && !finished.contains(&"once".into())
    {
        next = project.run(if project.count("once") == 0 {
            "--in-doubt retry"
        } else {
            "--in-doubt skip"
        });
    }
    if let Some(again) = project.marks()[before..].iter().find(|name| finished.contains(name)) {
        return Err(format!("`{again}` was reported as finished, and executed again{next}"));
    }
    let is_right = || was_complete || outputs(project) == *CLEAN;
    match (next.code, project.count("once")) {
        (Some(0), 1) if is_right() => Ok(()),
        (Some(0), 1) => Err(format!("the outputs are not those of a clean run{next}")),
        (_, times) => Err(format!("`once` has run {times} time(s){next}")),
    }
}
