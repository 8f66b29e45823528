//! Retries: whom a default reaches, and how a pass after a failure is shown.

use crate::harness::*;

#[test]
fn default_retries_do_not_reach_a_task_that_is_not_idempotent() {
    for (defaults, own, attempts) in [
        ("", "", 3),
        ("", "idempotent = false", 1),
        ("", "idempotent = false\nforeach = { n = [1] }", 1),
        ("", "once = true", 1),
        ("", "idempotent = false\nretries = 1", 2),
        ("idempotent = false", "", 1),
        ("idempotent = false", "idempotent = true", 3),
    ] {
        let project = Project::new(&format!(
            "[defaults]\nretries = 2\n{defaults}\n[tasks.t]\nrun = 'mark; false'\n{own}"
        ));
        project.run("").exits(1);
        assert_eq!(project.marks().len(), attempts, "{defaults} {own}");
    }
}

#[test]
fn a_pass_after_a_failure_is_flaky_in_the_summary_status_and_junit() {
    for (batch, name) in [("", "test"), ("foreach = { n = [1] }", "test[n=1]")] {
        let project = Project::new(&format!(
            "[defaults]\nretries = 2\n[tasks.test]\nrun = 'echo try $WEAVER_ATTEMPT; test $WEAVER_ATTEMPT = 2'\n{batch}
            [tasks.last]\nrun = 'test -e ok'\ndeps = 'test'"
        ));
        // The resume reuses it, and its report is the one that CI keeps.
        for code in [1, 0] {
            let flaky = format!(
                "`{name}` passed on attempt 2; attempt 1 exited with code 1 (log: .weaver/runs/"
            );
            project
                .run("--junit junit.xml")
                .exits(code)
                .says(&format!("flaky: {flaky}"))
                .says("(1 flaky)");
            project.weaver("status").ok().prints(&flaky).prints("| try 1");
            assert_eq!(
                project.weaver("status --json").json()["flaky"].as_array().unwrap().len(),
                1
            );
            let xml = project.read("junit.xml");
            let document = roxmltree::Document::parse(&xml).unwrap();
            let reruns: Vec<_> =
                document.descendants().filter(|it| it.has_tag_name("flakyFailure")).collect();
            assert_eq!(reruns.len(), 1, "{xml}");
            assert_eq!(reruns[0].parent().unwrap().attribute("name"), Some(name));
            assert!(reruns[0].descendants().any(|it| it.text() == Some("try 1")), "{xml}");
            project.write("ok", "");
        }
    }
}
