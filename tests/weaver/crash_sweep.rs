//! Weaver dies at every single write, sync, rename and removal of its own; and each of them fails.

use crate::harness::*;

/// What the run that is struck finds.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    FirstRun,
    /// A failed run, some of whose outputs are gone.
    Resume,
    /// A cache with every result, and outputs that are all gone or overwritten.
    Restore,
}

fn lose_the_outputs(project: &Project) {
    project.run("").ok();
    project.sh("rm -r ~/marks .weaver/runs/* out/*; echo mine > out/small.txt");
}

fn assert_restored(project: &Project, place: &str) {
    let executed = project.marks();
    assert!(executed.iter().all(|it| it == "uncached" || it == "once"), "{place}: {executed:?}");
    assert!(project.holds(".weaver/runs", "mine"), "{place}: the displaced file is lost");
}

fn sweep(action: &str, start: Start, jobs: u32) {
    for nth in 1.. {
        let project = survivor::project();
        let mut first = None;
        if start == Start::Resume {
            first = Some(project.write("../fail", "").run("").exits(1));
            project.sh("rm -r ~/fail out/large out/uncached.txt; : > out/items.jsonl");
        } else if start == Start::Restore {
            lose_the_outputs(&project);
        }
        let mut command = project.command(&format!("run --json -j{jobs}"));
        command
            .env("WEAVER_TEST_FAULT", format!("{action}:{nth}"))
            .env("WEAVER_TEST_FAULT_LOG", project.path("../faults"));
        let struck = Ran::of(&mut command);
        let log = project.read("../faults");
        let Some((before, _)) = log.split_once("\nstruck\n") else {
            struck.ok();
            // Threads take the operations in another order each time, so no Nth one is sure to be these.
            let output_writes = log.lines().filter(|line| line.starts_with("Write out/")).count();
            assert!(
                start != Start::Restore || output_writes >= 4,
                "{output_writes} outputs can be struck"
            );
            return assert!(nth > 50, "only {nth} operations");
        };
        let place = before.lines().last().unwrap();
        // An error in what only saves time or space is a warning.
        let allowed = if action == "die" { [None, None] } else { [Some(4), Some(0)] };
        assert!(
            allowed.contains(&struck.code) && !struck.stderr.contains("panic"),
            "{place}{struck}"
        );
        let earlier: Vec<&Ran> = first.iter().chain([&struck]).collect();
        survivor::recover(&project, &earlier).unwrap_or_else(|broken| {
            panic!("after {action} at {place}: {broken}\nthe struck run:{struck}")
        });
        if start == Start::Restore {
            assert_restored(&project, place);
        }
    }
}

#[test]
fn dying_in_a_first_run() {
    sweep("die", Start::FirstRun, 1);
}

#[test]
fn dying_in_a_resume() {
    sweep("die", Start::Resume, 1);
}

#[test]
fn an_error_in_a_first_run() {
    sweep("fail", Start::FirstRun, 1);
}

#[test]
fn an_error_in_a_resume() {
    sweep("fail", Start::Resume, 1);
}

#[test]
fn dying_in_a_restore() {
    sweep("die", Start::Restore, 1);
}

#[test]
fn an_error_in_a_restore() {
    sweep("fail", Start::Restore, 1);
}

#[test]
fn dying_in_a_first_run_with_two_slots() {
    sweep("die", Start::FirstRun, 2);
}

#[test]
fn an_error_in_a_resume_with_two_slots() {
    sweep("fail", Start::Resume, 2);
}

#[test]
fn dying_in_a_restore_with_two_slots() {
    sweep("die", Start::Restore, 2);
}

#[test]
fn dying_halfway_through_each_restored_file() {
    for nth in 1.. {
        let project = survivor::project();
        lose_the_outputs(&project);
        let fault = format!("die:{nth}:Write out/");
        let struck = Ran::of(project.command("run --json -j2").env("WEAVER_TEST_FAULT", &fault));
        if struck.code.is_some() {
            struck.ok();
            return assert!(nth > 4, "only {nth} writes");
        }
        survivor::recover(&project, &[&struck])
            .unwrap_or_else(|broken| panic!("{fault}: {broken}"));
        assert_restored(&project, &fault);
    }
}

#[test]
fn dying_in_a_collection() {
    for nth in 1.. {
        let project = survivor::project();
        project.write("in.txt", "earlier").run("small").ok();
        let failed = project.write("in.txt", "hello\n").write("../fail", "").run("").exits(1);
        project.sh("rm -r ~/fail out");
        let gc = Ran::of(
            project
                .command("gc --max-size 0 --keep-runs 0")
                .env("WEAVER_TEST_FAULT", format!("die:{nth}")),
        );
        project.weaver("fsck").ok();
        survivor::recover(&project, &[&failed]).unwrap();
        if gc.code.is_some() {
            gc.ok().prints("removed 1 run(s)");
            return assert!(nth > 4, "only {nth} operations");
        }
    }
}

/// The operations up to the first commit are those of a packed result, and the last ones those of the redo
/// log. Between them are commits like any other.
fn sweep_a_chain(action: &str) {
    const LENGTH: usize = 12;
    let strike = |fault: String| {
        let project = chain::project(LENGTH);
        let mut command = project.command("run --json");
        command.env("WEAVER_TEST_FAULT_LOG", project.path("../faults"));
        let struck = Ran::of(command.env("WEAVER_TEST_FAULT", &fault));
        assert!(matches!(struck.code, None | Some(0 | 4)), "{fault}{struck}");
        chain::recover(&project, LENGTH, &struck)
            .unwrap_or_else(|broken| panic!("{fault}: {broken}"));
        project.read("../faults")
    };
    let log = strike(String::new());
    let all = Vec::from_iter(log.lines());
    let first = |text: &str| all.iter().position(|line| line.contains(text)).expect(text);
    for at in (first("/blobs/")..first("/checkpoints/t0")).chain(first("/redo") - 3..all.len()) {
        strike(format!("{action}:{}", at + 1));
    }
}

#[test]
fn dying_with_packs_and_a_redo_log() {
    sweep_a_chain("die");
}

#[test]
fn an_error_with_packs_and_a_redo_log() {
    sweep_a_chain("fail");
}
