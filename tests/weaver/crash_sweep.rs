//! Weaver dies at every single write, sync, rename and removal of its own; and each of them fails.

use crate::harness::*;

fn sweep(action: &str, is_resume: bool) {
    for nth in 1.. {
        let project = survivor::project();
        let first = is_resume.then(|| {
            let failed = project.write("../fail", "").run("").exits(1);
            project.sh("rm -r ~/fail out/large out/uncached.txt; : > out/items.jsonl");
            failed
        });
        let mut command = project.command("run --json -j1");
        command
            .env("WEAVER_TEST_FAULT", format!("{action}:{nth}"))
            .env("WEAVER_TEST_FAULT_LOG", project.path("../faults"));
        let struck = Ran::of(&mut command);
        let log = project.read("../faults");
        let Some((before, _)) = log.split_once("\nstruck\n") else {
            struck.ok();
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
    }
}

#[test]
fn dying_in_a_first_run() {
    sweep("die", false);
}

#[test]
fn dying_in_a_resume() {
    sweep("die", true);
}

#[test]
fn an_error_in_a_first_run() {
    sweep("fail", false);
}

#[test]
fn an_error_in_a_resume() {
    sweep("fail", true);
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
