//! The commands that show what is happening, what happened and why.

use crate::harness::*;

const GRAPH: &str = "
[tasks.make]
description = 'Makes it'
run = 'echo making; cat src/* > made'
inputs = 'src/*'
outputs = 'made'
env_inputs = 'SECRET'

[tasks.use]
run = 'echo before; gate use; echo after; test ! -e broken; cp made used'
inputs = 'made'
outputs = 'used'
";

fn project() -> Project {
    let project = Project::new(GRAPH);
    project.write("src/a", "1").write("src/b", "1");
    project
}

const READ_ONLY: [&str; 12] = [
    "status",
    "runs",
    "logs make",
    "list",
    "run --dry-run",
    "explain use",
    "graph",
    "report",
    "validate",
    "hash",
    "fsck",
    "gc --dry-run",
];

#[test]
fn read_only_commands_work_during_a_run_change_nothing_and_have_json() {
    let project = project();
    let mut live = project.start("");
    project.reach("use");
    live.until(1, "before");
    let state = || {
        let files =
            project.files(".weaver").into_iter().filter(|file| !file.ends_with("events.ndjson"));
        files
            .map(|file| (project.path(&file).metadata().unwrap().modified().unwrap(), file))
            .collect::<Vec<_>>()
    };
    let before = state();
    for command in READ_ONLY {
        project.weaver(command).ok();
        assert!(
            project.weaver(&format!("{command} --json")).ok().json() != Value::Null,
            "{command}"
        );
    }
    assert_eq!(state(), before);
    project.weaver("status").prints(": running").prints("running use").prints("1 executed");
    live.kill();
    let before = state();
    project.weaver("status").prints(": crashed").prints("cut off use").prints("weaver resume");
    project.weaver("runs").prints("crashed");
    assert_eq!(state(), before);
}

#[test]
fn a_closed_pipe_ends_each_of_them_quietly() {
    let project = project();
    project.open("use").run("").ok();
    for command in READ_ONLY.iter().chain(&["schema", "completions zsh"]) {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(
            Ran::of(project.command(&format!("{command} -q")).stdout(writer)).ok().stderr,
            "",
            "{command}"
        );
    }
}

#[test]
fn status_tells_what_broke_and_how_to_go_on() {
    let project = project();
    project.weaver("status").ok().prints("nothing has run");
    project.open("use").write("broken", "").run("").exits(1);
    let first = project.run_id();
    project.write("made", "mine").run("").exits(1);
    let status = project.write("src/b", "2").weaver("status").ok();
    let status = status
        .prints(&format!("{first} (failed) ->"))
        .prints("task `use`: exited with code 1")
        .prints("| after");
    status
        .prints("src/b changed")
        .prints(&project.in_run("displaced/made"))
        .prints(&format!("weaver resume {}", project.run_id()));
    let mistyped = format!("{}{}", &first[..25], if first.ends_with('0') { 1 } else { 0 });
    project
        .weaver(&format!("status {mistyped}"))
        .exits(2)
        .says(&format!("did you mean `{first}`?"));
    project
        .edit("weaver.toml", "outputs = 'used'", "idempotent = false")
        .sh("rm ~/go-use ~/at-use");
    project.kill_at("use");
    project.weaver("status").prints("in doubt `use`").prints("--in-doubt");
}

#[test]
fn logs_shows_the_log_of_the_run_that_made_a_result() {
    let project = project();
    project.open("use").run("").ok();
    let first = project.run_id();
    project.run("").ok();
    assert_eq!(project.weaver("logs make").ok().says(&first).stdout, "making\n");
    project.weaver("gc --keep-runs 1").ok();
    assert_eq!(project.weaver("logs use").ok().says(&first).stdout, "before\nafter\n");
    project.weaver("logs mkae").exits(2).says("did you mean `make`?");
}

#[test]
fn logs_follows_a_task_to_its_end() {
    let project = project();
    let live = project.start("");
    project.reach("use");
    let mut follower = Live::of(&project, &mut project.command("logs use --follow"));
    follower.until(1, "before");
    project.open("use");
    assert_eq!(follower.wait().ok().stdout, "before\nafter\n");
    live.wait().ok();
}

#[test]
fn a_dry_run_gives_a_reason_for_each_task_and_the_verdict() {
    let project = project();
    let plan = || {
        let plan = project.run("--dry-run").ok().json();
        let step = |step: &Value| {
            format!("{}: {}", step["action"].as_str().unwrap(), step["reason"].as_str().unwrap())
        };
        plan["tasks"].as_array().unwrap().iter().map(step).collect::<Vec<_>>()
    };
    assert_eq!(plan(), ["execute: no earlier result", "unknown: depends on make's result"]);
    assert!(!project.exists(".weaver"));
    project.open("use").write("broken", "").run("").exits(1);
    project.weaver("run --dry-run").ok().prints("resuming run");
    project.weaver("run --dry-run --max-retries 0").ok().prints("would exit 5");
    project.sh("rm broken; weaver run; rm made");
    assert_eq!(
        plan(),
        ["restore: the cache has its result", "up_to_date: its outputs are in place"]
    );
}

#[test]
fn explain_names_exactly_what_differs_and_no_secret() {
    let project = project();
    let with_secret = |arguments: &str, secret: &str| {
        Ran::of(project.open("use").command(arguments).env("SECRET", secret)).ok()
    };
    with_secret("run", "hunter2");
    with_secret("explain make", "hunter2")
        .prints("up to date")
        .prints("because: no earlier result");
    project.write("src/b", "2").write("src/c", "").edit("weaver.toml", "echo making", "echo new");
    let ran = with_secret("explain make", "hunter3")
        .prints("input src/b changed")
        .prints("input src/c was added");
    let ran =
        ran.prints("variable SECRET changed").prints("was: echo making").prints("now: echo new");
    assert!(!ran.stdout.contains("hunter") && !ran.stdout.contains("src/a "), "{ran}");
    with_secret("run", "hunter3");
    with_secret("explain use", "hunter3").prints("because: input made changed");
}

#[test]
fn output_modes_and_verbosity() {
    let project = Project::new(
        "[tasks.a]\nrun = 'echo a1; gate a; printf a2'\n[tasks.b]\nrun = 'gate b; echo b; false'",
    );
    let output = |flags: &str| {
        let mut live =
            Live::of(&project, &mut project.command(&format!("run --no-resume -k -j2 {flags}")));
        project.reach("a");
        if flags.is_empty() {
            live.until(1, "[a] a1");
        }
        project.open("b");
        live.until(1, "failed b");
        project.open("a");
        let ran = live.wait().exits(1);
        project.sh("rm ~/go-*");
        ran
    };
    assert_eq!(output("").stdout, "[a] a1\n[b] b\n[a] a2\n");
    assert_eq!(output("--output grouped").stdout, "[b] b\n[a] a1\n[a] a2\n");
    assert_eq!(output("--output errors").stdout, "[b] b\n");
    assert!(!output("-q").stderr.contains("start"));
    output("-v").says("DEBUG");
}

#[test]
fn colour_is_only_where_it_is_wanted() {
    let project = Project::new("[tasks.a]\nrun = 'true'");
    assert!(!project.weaver("run").stderr.contains('\x1b'));
    project.weaver("run --color always").says("\x1b[");
}

#[test]
fn init_writes_a_graph_that_runs_and_never_overwrites() {
    let project = Project::empty();
    project.weaver("init").ok();
    project.weaver("run").ok().prints("sent: HELLO, WEAVER");
    project.run("").ok().executes(&[]);
    project.weaver("list").ok().prints("greet  Write a greeting");
    project.write("weaver.toml", "mine").weaver("init").exits(2);
    assert_eq!(project.read("weaver.toml"), "mine");
}

/// Those that `weaver --help` lists.
pub fn commands_in(help: &str) -> Vec<&str> {
    let groups = help.lines().take_while(|line| !line.starts_with("Options"));
    groups.filter_map(|line| line.strip_prefix("  ")?.split_whitespace().next()).collect()
}

#[test]
fn every_help_has_an_example() {
    let project = Project::empty();
    let help = project.weaver("--help").ok().prints("Example").stdout;
    let commands = commands_in(&help);
    assert!(commands.len() > 15);
    // It answers as Ninja does, on standard error.
    project.weaver("ninja --help").exits(1).says("Example").says("weaver ninja");
    for command in commands.iter().filter(|command| **command != "ninja") {
        let line = help.lines().find(|line| line.starts_with(&format!("  {command} "))).unwrap();
        let summary = line.trim_start().trim_start_matches(command).trim();
        assert!(
            summary.len() > 10
                && project.weaver(&format!("{command} -h")).stdout.starts_with(summary),
            "{line}"
        );
        project
            .weaver(&format!("{command} --help"))
            .ok()
            .prints("Example")
            .prints(&format!("weaver {command}"));
    }
    project.weaver("completions bash").ok().prints("--allow-graph-change");
}

#[test]
fn explain_covers_all_of_a_batch_after_a_run_of_one_item() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = [1, 2] }\nrun = ': > {{n}}.txt'\noutputs = '{{n}}.txt'",
    );
    project.sh("weaver run; weaver clean; weaver run 'b[n=1]'");
    project.weaver("explain b").ok().prints("restore (1 of 2 items)");
}
