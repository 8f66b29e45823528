//! Which of a key's results answers a task, in the cache and through a checkpoint.

use super::{DEFAULTS, observed, printing, settles};
use crate::harness::*;

#[test]
fn a_key_keeps_the_sixteen_results_that_were_used_last() {
    let project = observed(&printing("cat a"));
    let run_with = |value: u32| project.write("a", value.to_string()).run("").ok();
    for value in 0..16 {
        run_with(value).executes(&["t"]);
    }
    run_with(0).outcome("t", "restored");
    run_with(16).executes(&["t"]);
    project.weaver("gc").ok().prints(" 1 result(s)");
    assert_eq!(project.files(".weaver/cache/results").len(), 16);
    run_with(0).outcome("t", "restored");
    run_with(1).executes(&["t"]);
    assert_eq!(project.read("out"), "1");
    project.weaver("fsck").ok();
    project.weaver("gc --max-size 0").ok();
    assert!(project.files(".weaver/cache/observed").is_empty());
}

#[test]
fn the_index_alone_finds_tasks_up_to_date_however_it_has_grown() {
    let project = observed(
        "[tasks.b]\nforeach = { n = { range = [0, 40] } }\nrun = 'cat shared in/{{n}}'\ncache = true",
    );
    project.sh("mkdir in; touch shared; for n in $(seq 0 40); do echo $n > in/$n; done");
    project.run("").ok();
    for n in 0..12 {
        project.write(&format!("in/{n}"), "edited").run("").ok().executes(&[&format!("b[n={n}]")]);
        project.sh("rm -r .weaver/cache");
        project.run("").ok().executes(&[]);
    }
    assert!(project.write("shared", "edited").run("").ok().started().len() >= 40);
}

#[test]
fn the_flag_observes_all_but_those_that_say_no_and_an_unobserved_result_does_not_answer() {
    let tasks = "[tasks.no]\nrun = 'cp ./a no'\noutputs = 'no'\nobserve = false\n[tasks.send]\nrun = 'cat a'\nonce = true\n";
    let project = Project::new(&(printing("cat a") + tasks));
    project.write("a", "1").run("").ok();
    project.run("--observe").ok().executes(&["t"]).says("its last result was not observed");
    project.run("").ok().executes(&[]);
    project.write("a", "2").run("--observe").ok().executes(&["t"]);
    // What has been seen is not forgotten in a run without the flag.
    project.write("a", "3").run("").ok().executes(&["t"]);
    project.sh("rm out .weaver/index");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(project.read("out"), "3");
}

#[test]
fn a_checkpoint_holds_only_while_its_observations_do() {
    let graph = r#"
        [tasks.cached]
        run = "cat a > cached"
        outputs = "cached"
        [tasks.bare]
        run = "cat b"
        [tasks.last]
        run = "test -e ready"
        deps = ["cached", "bare"]
    "#;
    let project = Project::new(graph);
    project.write("a", "1").write("b", "1").run("--observe").exits(1);
    let resume = || project.weaver("resume --json").never_says("cannot be seen");
    project.sh("rm .weaver/index");
    resume().executes(&["last"]).outcome("bare", "reused").outcome("cached", "reused");
    project.write("a", "2").write("b", "2");
    project.weaver("status").prints("a changed");
    project.weaver("resume --strict-resume").exits(5).says("b changed");
    resume().executes(&["bare", "cached", "last"]).says("b changed");
    project.write("a", "1").write("ready", "");
    resume().ok().executes(&["last"]).outcome("cached", "restored");
    project.run("--observe").ok().executes(&["bare", "last"]);
}

#[test]
fn what_a_dependency_without_outputs_read_counts_downstream() {
    let graph = r#"
        [tasks.load]
        foreach = { table = ["a", "b"] }
        run = "cat {{table}}.sql"
        cache = true
        [tasks.all]
        deps = "load"
        [tasks.query]
        run = "touch answer"
        deps = "all"
        outputs = "answer"
        observe = false
    "#;
    let project = observed(graph);
    project.write("a.sql", "1").write("b.sql", "1");
    settles(&project, &["load[table=a]", "load[table=b]", "query"]);
    project.write("b.sql", "2");
    settles(&project, &["load[table=b]", "query"]);
    project.write("b.sql", "1").run("").ok().executes(&[]);
}

#[test]
fn a_transitive_task_follows_observed_sources_behind_outputs() {
    let graph = "[tasks.load]\nrun = 'cat schema'\ncache = true\n[tasks.mid]\nrun = 'touch mid'\noutputs = 'mid'\ndeps = 'load'\n[tasks.test]\nrun = ':'\ndeps = 'mid'\ncache = true";
    let project = observed(graph);
    for schema in ["1", "2"] {
        project.write("schema", schema);
        settles(&project, &["load", "mid", "test"]);
    }
}

#[test]
fn once_follows_an_observed_source_and_asks_when_only_the_observing_differs() {
    let graph = r#"
        [tasks.build]
        run = "test -e fetched || cp ~/upstream fetched; (cat source fetched $(cat ~/more); echo $WEAVER_RUN_ID) > package"
        outputs = "package"
        [tasks.release]
        run = "mark"
        deps = "build"
        once = true
    "#;
    let project = Project::new(graph);
    project.write("../upstream", "").write("../more", "").write("extra", "");
    project.write("source", "1").run("").ok();
    let is_in_doubt = |flags: &str| {
        project.run(flags).exits(5).says("from the same sources");
        project.run(&format!("{flags} --in-doubt skip")).ok();
    };
    is_in_doubt("--observe");
    project.write("source", "2").run("--observe").ok().executes(&["build", "release"]);
    for change in [":", "rm fetched", "echo extra > ~/more"] {
        project.sh(&format!("{change}; weaver invalidate build"));
        is_in_doubt("--observe");
    }
    project.weaver("invalidate build").ok();
    is_in_doubt("");
    assert_eq!(project.count("release"), 2);
}

#[test]
fn a_task_that_is_not_idempotent_cannot_be_observed() {
    for field in ["observe = true", "depfile = 'd'"] {
        for kind in ["once = true", "idempotent = false"] {
            let project = Project::new(&format!("[tasks.t]\nrun = 'x'\n{kind}\n{field}"));
            project
                .weaver("validate")
                .exits(2)
                .says("not idempotent cannot have")
                .says("weaver.toml:4");
        }
    }
}

#[test]
fn each_item_has_its_own_observations_and_a_line_alone_does_not_answer() {
    let graph = "[tasks.b]\nforeach = { n = [1, 2] }\nrun = 'cat in/{{n}}'\ncollect = 'all.jsonl'";
    let project = observed(graph);
    project.write("in/1", "1").write("in/2", "2");
    settles(&project, &["b[n=1]", "b[n=2]"]);
    project.write("in/2", "7");
    settles(&project, &["b[n=2]"]);
    let values =
        || project.lines("all.jsonl").iter().map(|it| it["output"].clone()).collect::<Vec<_>>();
    assert_eq!(values(), [1, 7]);
    project.write("in/2", "2").run("").ok().executes(&[]);
    assert_eq!(values(), [1, 2]);
    project.write("in/1", "5").sh("rm -r .weaver");
    project.run("").ok().executes(&["b[n=1]", "b[n=2]"]);
    assert_eq!(values(), [5, 2]);
}

#[test]
fn persistent_workers_say_that_they_are_not_observed() {
    let batch = "[tasks.b]\nforeach = { n = [1, 2] }\nrun = 'while read item; do cat a; done'\npersistent = true\ncollect = 'all.jsonl'\n";
    let project = observed(batch);
    project.write("a", "1\n");
    for _ in 0..2 {
        let ran = project.run("").ok().executes(&["b[n=1]", "b[n=2]"]).says("so it is not cached");
        assert_eq!(ran.stderr.matches("`b` is not observed: what a persistent worker").count(), 1);
    }
    project.write("weaver.toml", format!("{DEFAULTS}{batch}inputs = 'a'"));
    project.run("").ok().says("goes by what it declares");
    project.run("").ok().executes(&[]);
}

#[test]
fn a_lost_or_damaged_list_costs_an_execution_and_no_more() {
    let script = "cat a; ls -l /usr/bin > /dev/null";
    for folder in ["blobs", "observed", "results"] {
        let project = observed(&printing(script));
        project.write("a", "1").run("").ok();
        let files = project.files(&format!(".weaver/cache/{folder}"));
        assert_eq!(files.len(), 1);
        project.damage(&files[0]);
        project.sh("rm out .weaver/index");
        project.run("").ok().executes(&["t"]);
        project.sh("rm out .weaver/index");
        project.run("").ok().outcome("t", "restored");
    }
}

#[test]
fn a_dry_run_sees_through_restores_or_says_that_it_cannot() {
    let graph = r#"
        [tasks.make]
        run = "mkdir gen; cp source gen/value; touch gen/$(cat source); touch done"
        outputs = ["gen", "done"]
        [tasks.between]
        run = "touch between"
        inputs = "done"
        outputs = "between"
        [tasks.read]
        run = "cp gen/value read"
        deps = "between"
        outputs = "read"
        [tasks.list]
        run = "ls gen > list"
        deps = "between"
        outputs = "list"
    "#;
    let project = observed(graph);
    for value in ["a", "b"] {
        project.write("source", value).run("").ok();
    }
    project.write("source", "a");
    let dry = project.weaver("run --dry-run --json").ok();
    let forecast = |name: &str| {
        dry.json()["tasks"].as_array().unwrap().iter().find(|it| it["task"] == name).unwrap()["action"].clone()
    };
    assert_eq!([forecast("read"), forecast("list")], ["restore", "unknown"]);
    project.run("").ok().executes(&[]).follows(&dry);
}

#[test]
fn the_starter_graph_is_observed() {
    let project = Project::empty();
    project.weaver("init").ok();
    project.edit("weaver.toml", "Hello, $NAME", "$(cat word), $NAME");
    for word in ["Hello", "Goodbye"] {
        project.write("word", word);
        project.run("shout").ok().executes(&["greet", "shout"]);
    }
}
