//! Each format, read by the program that it is meant for.

use crate::ci_reports::hostile;
use crate::harness::*;

#[test]
#[ignore = "needs Graphviz"]
fn graphviz_shows_a_name_as_it_is() {
    let svg = hostile().sh("weaver graph | dot -Tsvg");
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(&svg, options).unwrap();
    let labels: Vec<&str> = document
        .descendants()
        .filter(|node| node.has_tag_name("text"))
        .filter_map(|node| node.text())
        .collect();
    assert!(
        labels.len() == 3 && labels.contains(&r#"<b>&amp;"q" \N]]></script>,\n::error::x\u{1b}"#),
        "{labels:?}"
    );
}

#[test]
#[ignore = "needs Debian's python3-jsonschema"]
fn the_schema_accepts_every_example_and_refuses_a_mistake() {
    let project = Project::empty();
    project.write("check.py", "import json, jsonschema, sys, tomllib\nschema = json.load(open('schema.json'))\njsonschema.validate(tomllib.load(open(sys.argv[1], 'rb')), schema)");
    project.sh("weaver schema > schema.json; weaver init");
    let check = |graph: &std::path::Path| {
        Ran::of(project.program("/usr/bin/python3").arg("check.py").arg(graph))
    };
    for graph in std::fs::read_dir(format!("{REPOSITORY}/graphs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .map(|path| if path.is_dir() { path.join("weaver.toml") } else { path })
        .filter(|path| path.is_file())
    {
        check(&graph).ok();
    }
    let beyond_the_examples = r#"
        include = ["tools/*/weaver.toml"]
        params = "params.yaml"
        [tasks.train]
        foreach = { seed = { param = "seeds", id = "name" } }
        run = 'train "$@"'
        args = ["-q"]
        inputs = [{ file = "params.yaml", keys = ["train"] }]
    "#;
    check(&project.write("more.toml", beyond_the_examples).path("more.toml")).ok();
    check(&project.path("weaver.toml")).ok();
    check(&project.edit("weaver.toml", "outputs", "outptus").path("weaver.toml"))
        .exits(1)
        .says("outptus");
}

/// The page as Chromium has it once its script has run, without the script's own data.
fn rendered(project: &Project) -> String {
    project.weaver("report -o report.html").ok();
    let mut chromium = project.program("chromium");
    chromium.args("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --dump-dom".split(' '));
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium
        .arg(format!("--user-data-dir={}", project.path("../profile").display()))
        .arg(project.path("report.html"));
    Ran::of(&mut chromium).ok().stdout.split("<script id=\"data\"").next().unwrap().to_owned()
}

#[test]
#[ignore = "needs Chromium"]
fn the_report_shows_a_lineage_and_keeps_text_as_text() {
    let project = hostile();
    project.run("").exits(1);
    project.write("ok", "").run("").ok();
    let page = rendered(&project);
    for wanted in [
        "<title>weaver report</title>",
        "<pre>&lt;/pre&gt;&lt;script&gt;",
        "<td>&lt;b&gt;&amp;amp;",
        ">reused</td>",
        "time saved",
        "<li>never: ",
    ] {
        assert!(page.contains(wanted), "{wanted} is not in {page}");
    }
    assert_eq!((page.matches("<canvas").count(), page.matches("<li>").count()), (2, 3));
}

#[test]
#[ignore = "needs Chromium"]
fn the_report_of_10_000_tasks_stays_a_small_page() {
    let project = Project::new(&crate::batch_resume::graph(10_000, true));
    project.weaver("run -q").ok();
    let page = rendered(&project);
    assert!(
        page.contains("200 of 10001 shown")
            && page.contains("10000 executed")
            && page.matches("<tr>").count() == 201
    );
}

#[test]
#[ignore = "needs tmux"]
fn progress_fits_a_narrow_and_a_wide_terminal_and_leaves_nothing_behind() {
    for columns in [30, 140] {
        let project = Project::new(
            "[tasks.\"a rather long name 日本語日本語日本語\"]\nrun = 'gate long; echo printed'\n\
             [tasks.b]\nforeach = { n = [1, 2, 3] }\nrun = '[ {{n}} = 1 ] || gate item'",
        );
        // The server ends with its one session, and that with the gate or the project's folder.
        project.sh(&format!(
            "tmux -S ~/tmux -u new -d -x {columns} -y 30 'NO_COLOR=1 weaver run -j4; gate done'"
        ));
        let screen = || project.sh("tmux -S ~/tmux capture-pane -p -e -S -");
        eventually("the display", || {
            ["1/4", "b: 1/3 items", "s b[n=2]", "s a rather long"]
                .iter()
                .all(|text| screen().contains(text))
        });
        let ticks = screen();
        eventually("a redraw", || screen() != ticks);
        let live = screen();
        assert!(live.matches("1/4").count() <= 1 && !live.contains('\x1b'), "{live}");
        assert!(columns < 100 || ticks.contains("[=========="), "{ticks}");
        project.open("long").open("item").reach("done");
        let last = screen();
        assert!(
            last.contains("completed")
                && last.contains("printed")
                && !last.contains("/4")
                && !last.contains("/3"),
            "{last}"
        );
        project.open("done");
    }
}
