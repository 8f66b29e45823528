//! JUnit, GitHub Actions and the trace for Perfetto, with users' text that tries to be markup.

use crate::harness::*;

pub const NAME: &str = "<b>&amp;\"q\" \\N]]></script>,\n::error::x\u{1b}";

/// A task with that name prints markup and bad bytes, and fails.
pub fn hostile() -> Project {
    let run = r"printf '</pre><script>document.title=1</script>\377\001\n\n::warning::injected\n'; test -e ok";
    let project = Project::empty();
    let tasks = json!({"first": {"run": "true"}, NAME: {"run": run, "deps": ["first"]}, "never": {"run": "true", "deps": [NAME]}});
    project.write("weaver.json", json!({"tasks": tasks}).to_string());
    project
}

#[test]
fn junit_is_well_formed_xml_with_a_case_for_each_task() {
    let project = hostile();
    project.run("--junit reports/junit.xml").exits(1);
    let xml = project.read("reports/junit.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let all = |tag: &'static str| document.descendants().filter(move |node| node.has_tag_name(tag));
    assert_eq!((all("testcase").count(), all("skipped").count(), all("script").count()), (3, 1, 0));
    let failure = all("failure").next().unwrap();
    assert!(failure.parent().unwrap().attribute("name").unwrap().starts_with("<b>&amp;\"q\""));
    assert!(failure.text().unwrap().contains("<script>document.title=1</script>"));
}

#[test]
fn github_gets_groups_annotations_and_a_summary() {
    let project = hostile();
    let run = || {
        Ran::of(
            project
                .command("run")
                .env("GITHUB_ACTIONS", "true")
                .env("GITHUB_STEP_SUMMARY", project.path("summary")),
        )
    };
    let ran = run().exits(1);
    let commands: Vec<&str> = ran
        .stdout
        .lines()
        .chain(ran.stderr.lines())
        .filter(|line| line.trim_start().starts_with("::"))
        .collect();
    let token = commands[1].strip_prefix("::stop-commands::").unwrap();
    assert!(
        commands[0].starts_with("::group::<b>")
            && commands[2] == format!("::{token}::")
            && commands[3] == "::endgroup::",
        "{commands:?}"
    );
    assert!(
        commands[4].contains("%2C%0A%3A%3Aerror%3A%3Ax")
            && commands[4].ends_with("failed::exited with code 1"),
        "{commands:?}"
    );
    assert_eq!(commands.len(), 5);
    let summary = project.read("summary");
    assert!(
        summary.contains("| failed | 1 |")
            && summary.contains("&lt;script&gt;")
            && !summary.contains("<script"),
        "{summary}"
    );
    project.write("weaver.json", "{\n\"task\": 1}");
    run().exits(2).says("::error file=weaver.json,line=2::");
}

#[test]
fn the_chrome_trace_covers_the_lineage() {
    let project = hostile();
    project.run("").exits(1);
    project.write("ok", "").run("").ok();
    project.weaver("report --format chrome-trace -o trace.json").ok();
    let trace = project.json("trace.json");
    let spans = trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["ph"] == "X");
    let spans: Vec<Value> =
        spans.map(|event| json!([event["pid"], event["name"], event["cat"]])).collect();
    assert_eq!(
        json!(spans),
        json!([
            [1, "first", "executed"],
            [1, NAME, "failed"],
            [2, NAME, "executed"],
            [2, "never", "executed"]
        ])
    );
}

#[test]
fn a_mermaid_label_holds_no_markup() {
    let text = hostile().weaver("graph --format mermaid").ok().stdout;
    let label =
        text.lines().find(|line| line.contains("script")).unwrap().split('"').collect::<Vec<_>>();
    assert!(label.len() == 3 && label[1].starts_with("#60;b#62;#38;amp#59;#34;q#34;"), "{text}");
    assert_eq!(text.matches("-->").count(), 2);
}
