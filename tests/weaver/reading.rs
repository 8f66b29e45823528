//! What a person reads of a run: nothing routine, nothing twice, and the next step last. And `--replay`.

use crate::harness::*;

const GRAPH: &str = r#"
    [tasks.make]
    run = "echo making; cp in.txt out.txt"
    inputs = ["in.txt"]
    outputs = ["out.txt"]
    [tasks.check]
    run = "echo expected good; grep -q good out.txt"
    inputs = ["out.txt"]
"#;

/// Both streams as one, without times and ids.
fn screen(project: &Project, arguments: &str) -> String {
    let text = project.sh(&format!("weaver {arguments} 2>&1 || true"));
    let varying = regex::Regex::new(r"\b(01[0-9A-Z]{24}|[0-9.]+m?s)\b").unwrap();
    varying.replace_all(&text, "_").into_owned()
}

#[test]
fn a_failure_a_resume_and_a_second_run_say_each_thing_once() {
    let project = Project::new(GRAPH);
    project.write("in.txt", "good").run("").ok();
    project.write("in.txt", "bad");
    assert_eq!(
        screen(&project, "run"),
        "      start make (input in.txt changed)
[make] making
   executed make in _
      start check (input out.txt changed)
[check] expected good
     failed check: exited with code 1
  full log: .weaver/runs/_/logs/check.log
weaver: failed in _: 1 executed, 1 failed
weaver: to go on, run: weaver resume _
"
    );
    project.write("in.txt", "good");
    assert_eq!(
        screen(&project, "run"),
        "weaver: resuming run _, which stopped at check (retry 1)
weaver: since that run, in.txt changed
   restored make (the cache has its result)
weaver: completed in _: 1 restored, 1 up to date
"
    );
    assert_eq!(screen(&project, "run"), "weaver: completed in _: 2 up to date\n");
}

#[test]
fn a_failure_is_repeated_only_if_it_cannot_be_seen() {
    let project =
        Project::new("tasks.bad.run = 'echo the cause; false'\ntasks.noisy.run = 'seq 30'");
    let scrolled = screen(&project, "run -k -j1");
    assert!(
        scrolled.contains("error: task `bad`: exited with code 1\n  | the cause\n"),
        "{scrolled}"
    );
    let apart = project.weaver("run bad").exits(1).never_says("error:");
    apart.says("failed bad: exited with code 1\n  | the cause\n");
    assert_eq!(screen(&project, "run -q bad").matches("the cause").count(), 1);
}

#[test]
fn a_batch_whose_items_are_up_to_date_is_not_said_to_be_restored() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = { file = 'list.txt' } }\nrun = 'echo {{n}}'\ncollect = 'all.jsonl'",
    );
    project.write("list.txt", "1\n2\n3\n").run("").ok();
    project.write("list.txt", "3\n1\n");
    assert_eq!(
        screen(&project, "run"),
        "  collected b (2 items: 2 up to date)\nweaver: completed in _: 2 up to date\n"
    );
}

#[test]
fn replay_prints_the_logs_of_the_tasks_that_did_not_have_to_execute() {
    let more = r#"
        [tasks.long]
        run = "seq 50000; printf end"
        cache = true
        [tasks.each]
        foreach = { n = [1, 2] }
        run = "echo item {{n}}"
        cache = true
        [tasks.last]
        run = "echo uncached"
        deps = ["check"]
        [tasks.fails]
        run = "test -e ok"
        deps = ["last", "long", "each"]
    "#;
    let project = Project::new(&format!("{GRAPH}{more}"));
    let sorted = |ran: Ran| {
        let mut lines = Vec::from_iter(ran.stdout.lines().map(str::to_owned));
        lines.sort();
        lines
    };
    let executed = sorted(project.write("in.txt", "good").weaver("run --replay").exits(1));
    assert_eq!(executed.len(), 50_006);
    assert_eq!(project.weaver("run").exits(1).stdout, "");
    // Reused and restored in a resume, and then up to date.
    project.sh("rm out.txt; touch ok");
    assert!(sorted(project.weaver("resume --replay").ok()) == executed);
    assert!(sorted(project.weaver("run --replay -q --output stream").ok()) == executed);
    project.run("--replay check").ok().executes(&[]).says("[make] making\n[check] expected good\n");

    let grouped = project.with("GITHUB_ACTIONS", "true").weaver("run --replay make").ok();
    assert!(grouped.stdout.starts_with("::group::make\n::stop-commands::"), "{grouped}");
}
