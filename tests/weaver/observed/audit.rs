//! `weaver audit`.

use super::settles;
use crate::harness::*;

/// Puts each line of an audit into its task, in place of the line for the same field.
fn paste(project: &Project, report: &Value) {
    let mut sections: Vec<String> =
        project.read("weaver.toml").split("[tasks.").map(String::from).collect();
    for task in report["tasks"].as_array().unwrap() {
        let head = format!("{}]", task["task"].as_str().unwrap());
        let section = sections.iter_mut().find(|it| it.starts_with(&head)).unwrap();
        for line in task["lines"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()) {
            let field = line.split(' ').next().unwrap();
            let kept = section.lines().filter(|old| old.trim().split(' ').next() != Some(field));
            *section = kept.chain([line, ""]).collect::<Vec<_>>().join("\n");
        }
    }
    project.write("weaver.toml", sections.join("[tasks."));
}

#[test]
fn planted_faults_are_found_and_pasting_the_lines_mends_them() {
    let graph = r#"
        [tasks.generate]
        run = "cat schema 'odd \"[name]' > generated; echo done > generate.log"
        inputs = ["schema", "unused", { git = "docs" }, "!docs/draft"]
        outputs = ["generated"]
        [tasks.use]
        run = "cat generated many/* > used; sed -i s/a/b/ edited"
        outputs = ["used"]
        [tasks.release]
        run = "mark"
        deps = ["use"]
        once = true
    "#;
    let project = Project::new(graph);
    project.sh("git init -q; mkdir docs many; touch schema unused 'odd \"[name]' docs/a; echo a > edited; cd many; touch $(seq 30)");
    let report = project.weaver("audit --json").exits(1).json();
    let found = |kind: &str, path: &str| json!({"kind": kind, "path": path});
    let tasks = &report["tasks"];
    let of_generate = [
        found("undeclared_input", "odd \"[name]"),
        found("undeclared_output", "generate.log"),
        found("unused_input", "docs"),
        found("unused_input", "unused"),
    ];
    assert_eq!(tasks[0]["findings"], json!(of_generate));
    let edge = json!({"kind": "missing_edge", "path": "generated", "owner": "generate"});
    assert_eq!(
        tasks[1]["findings"],
        json!([found("undeclared_input", "many/"), found("undeclared_edit", "edited"), edge])
    );
    assert_eq!(tasks[2]["incomplete"], "it is not idempotent, so an audit does not execute it");
    project.weaver("audit").exits(1).prints("missing edge").prints("    deps = [\"generate\"]\n");

    paste(&project, &report);
    project
        .weaver("audit")
        .ok()
        .prints("unused input")
        .prints("2 clean, 0 with findings, 1 incomplete");
    assert_eq!(project.weaver("audit --json").ok().json()["clean"], false);
    assert_eq!(project.count("release"), 0);
    settles(&project, &["release"]);
    project.weaver("audit").ok();
    project.run("").ok().executes(&[]);
}

#[test]
fn an_edge_whose_absence_fails_a_task_is_found() {
    let graph = "[tasks.use]\nrun = 'cat gen/a > used'\noutputs = 'used'\n[tasks.make]\nrun = 'mkdir gen; touch gen/a'\noutputs = 'gen'\n";
    let project = Project::new(graph);
    let report = project.weaver("audit --json").exits(1).json();
    assert_eq!(
        (&report["clean"], &report["tasks"][0]["incomplete"]),
        (&json!(false), &json!("it failed"))
    );
    paste(&project, &report);
    project.weaver("audit").ok();
}

#[test]
fn a_batchs_lines_have_its_placeholders() {
    let graph = r#"
        [tasks.b]
        foreach = { n = [1, 2] }
        run = "cat in/{{n}}.txt in/1.cfg > out/{{n}}; touch out/{{n}}.log; test {{n}} = 1 || touch out/{{n}}.extra"
        outputs = ["out/{{n}}"]
    "#;
    let project = Project::new(graph);
    project.sh("mkdir in; touch in/1.txt in/2.txt in/1.cfg");
    let report = project.weaver("audit --json").exits(1).json();
    let lines = [
        r#"inputs = ["in/1.cfg", "in/{{n}}.txt"]"#,
        r#"outputs = ["out/{{n}}", "out/{{n}}.log"]"#,
        r#"optional_outputs = ["out/{{n}}.extra"]"#,
    ];
    assert_eq!(report["tasks"][0]["lines"], json!(lines));
    paste(&project, &report);
    project.weaver("audit").ok();
}

#[test]
fn symlinks_depfiles_and_deps_count_as_declared() {
    let graph = r#"
        [tasks.compile]
        run = "cat way/a link > /dev/null; cc -MD -c main.c"
        inputs = ["way/a", "link"]
        outputs = "main.o"
        depfile = "main.d"
        [tasks.objects]
        deps = "compile"
        [tasks.link]
        run = "cc main.o -o app"
        deps = "objects"
        outputs = "app"
    "#;
    let project = Project::new(graph);
    project
        .write("main.c", "#include \"a.h\"\nint main(void) {}")
        .sh("mkdir d; touch a.h d/a b; ln -s d way; ln -s b link");
    assert_eq!(project.weaver("audit").ok().stdout, "2 clean, 0 with findings, 0 incomplete\n");
}

#[test]
fn what_a_warm_tool_only_stats_is_sorted_into_sources_and_its_own_files() {
    let run = "ls > /dev/null; test made -nt source || cp source made; cp made out; git rev-parse";
    let project = Project::new(&format!("[tasks.t]\nrun = '{run}'\noutputs = 'out'"));
    project.sh("git init -q; touch -d 2020-01-01 source");
    for _ in 0..2 {
        let report = project.weaver("audit --json").exits(1).json();
        assert_eq!(
            report["tasks"][0]["lines"],
            json!([r#"inputs = ["source"]"#, r#"outputs = ["out", "made"]"#])
        );
        assert!(report["tasks"][0]["incomplete"].as_str().unwrap().starts_with("it asks git"));
    }
}
