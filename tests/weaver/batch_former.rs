//! Items that have left their batch's list.

use crate::harness::*;

#[test]
fn a_former_items_output_goes_after_a_crash_too_unless_it_was_edited() {
    let project = Project::new(
        "[tasks.b]\nforeach = { x = { file = 'list' } }\nrun = 'touch out/{{x}}'\noutputs = 'out/{{x}}'\n[tasks.z]\nrun = 'gate z'\ndeps = 'b'",
    );
    project.write("list", "a\nb\nc").kill_at("z");
    project
        .write("list", "a")
        .write("out/c", "edited")
        .run("")
        .ok()
        .says("out/c stays, because it is not as the item made it");
    assert_eq!(project.files("out"), ["out/a", "out/c"]);
}

/// `all` lists what the batch has left under `out`. An item called `bad` fails, and `slow` waits.
fn listed(more: &str) -> Project {
    Project::new(&format!(
        "[tasks.b]\nforeach = {{ x = {{ file = 'list' }} }}\noutputs = 'out/{{{{x}}}}/r'\n{more}\n\
         run = 'echo $WEAVER_RUN_ID > out/{{{{x}}}}/r; case {{{{x}}}} in bad) test -e fixed;; slow) gate slow; esac'\n\
         [tasks.all]\nrun = 'echo out/* > all'\ninputs = 'out'\noutputs = 'all'\n[tasks.other]\nrun = 'true'"
    ))
}

#[test]
fn what_a_failed_or_killed_item_left_is_displaced_when_its_row_goes() {
    let only_a_is_left = |project: &Project, item: &str| {
        project.write("list", "a").run("").ok().says("displaced");
        assert_eq!(project.read("all"), "out/a\n");
        assert!(project.exists(&project.in_run(&format!("displaced/out/{item}/r"))));
    };
    let project = listed("");
    project.write("list", "a\nbad").run("").exits(1);
    only_a_is_left(&project, "bad");
    project.write("list", "a\nslow").kill_at("slow");
    project.run("other").ok();
    only_a_is_left(&project, "slow");

    project.write("list", "a\nbad").write("fixed", "").run("").ok();
    project.sh("rm fixed; weaver invalidate b");
    project.run("").exits(1);
    only_a_is_left(&project, "bad");
}

#[test]
fn a_finished_items_output_and_folder_go_whatever_ran_in_between() {
    let project = listed("");
    project.write("list", "a").run("").ok();
    let mut live = project.write("list", "a\nc\nslow").start("-j1");
    project.reach("slow");
    live.until(2, "\"b[x=c]\"");
    live.kill();
    project.open("slow").run("other").ok();
    assert!(!project.write("list", "a\nslow").run("").ok().stderr.contains("out/c"));
    assert_eq!(project.read("all"), "out/a out/slow\n");

    // With no list on record, the index tells.
    project.sh("rm -r .weaver/markers/items");
    project.write("list", "a").run("").ok();
    assert_eq!(project.read("all"), "out/a\n");
}

#[test]
fn what_the_cache_cannot_restore_stays_with_a_warning() {
    for (more, script) in [("", "rm -r .weaver/cache"), ("store_outputs = false", ":")] {
        let project = listed(more);
        project.write("list", "a\nb").run("").ok();
        project.sh(script);
        project.write("list", "a").run("").ok().says("out/b/r stays");
        assert!(project.exists("out/b/r"));
    }
}

#[test]
fn a_persons_file_at_a_former_items_path_stays() {
    let project = listed("max_failures = 1");
    project.write("list", "a").run("").ok();
    project.write("out/unstarted/r", "mine").write("list", "a\nbad\nunstarted");
    project.run("-j1").exits(1);
    // A file's time may be a tick behind the clock.
    std::thread::sleep(std::time::Duration::from_millis(50));
    project.write("out/a/r", "mine").write("out/bad/r", "mine").write("list", "z");
    project
        .run("")
        .ok()
        .says("out/a/r stays")
        .says("out/bad/r stays")
        .says("out/unstarted/r stays");
    assert_eq!(project.read("all"), "out/a out/bad out/unstarted out/z\n");
}

#[test]
fn a_folder_that_another_batch_is_about_to_write_in_stays() {
    let project = Project::new(
        "[tasks.first]\nrun = 'gate first'\n\
         [tasks.a]\nforeach = { x = { file = 'list' } }\nrun = 'touch out/{{x}}/a'\noutputs = 'out/{{x}}/a'\ndeps = 'first'\n\
         [tasks.b]\nforeach = { x = ['old'] }\nrun = 'gate b; touch out/{{x}}/b'\noutputs = 'out/{{x}}/b'",
    );
    project.write("list", "old").open("first").run("a").ok();
    project.sh("rm ~/go-first");
    let mut live = project.write("list", "new").start("-j2");
    project.reach("b");
    project.open("first");
    live.until(1, "a[x=new]");
    project.open("b");
    live.wait().ok();
    assert_eq!(project.files("out"), ["out/new/a", "out/old/b"]);
}

#[test]
fn a_damaged_list_is_found_by_fsck_and_stops_no_run() {
    let project = listed("");
    project.write("list", "a\nb").run("").ok();
    project
        .write(".weaver/markers/items/b.json", "{")
        .weaver("fsck")
        .prints("markers/items/b.json");
    project.write("list", "a").run("").ok();
    assert_eq!(project.read("all"), "out/a\n");
    project.weaver("fsck").ok();
}

#[test]
fn a_glob_axis_does_not_take_a_former_items_output_for_a_source() {
    let project = Project::new(
        "[tasks.b]\nforeach = { f = { glob = 'd/*.txt' } }\nrun = 'cp {{f}} d/{{f.stem}}_x.txt'\noutputs = 'd/{{f.stem}}_x.txt'",
    );
    project.write("d/a.txt", "a").write("d/b.txt", "b").run("").ok();
    project.sh("rm d/a.txt");
    for _ in 0..2 {
        project.run("").ok().executes(&[]);
        assert_eq!(project.files("d"), ["d/b.txt", "d/b_x.txt"]);
    }
    project.sh("rm d/b.txt; echo mine > d/b_x.txt");
    project.run("").ok().executes(&["b[f=d/b_x.txt]"]);
}

#[test]
fn what_a_former_item_left_is_in_no_other_items_key() {
    for more in ["", "deps = 'first'"] {
        let project = Project::new(&format!(
            "[tasks.first]\nrun = 'true'\n[tasks.b]\nforeach = {{ f = {{ glob = 'd/*.txt' }} }}\ninputs = 'd/*.txt'\n\
             run = 'cp {{{{f}}}} d/{{{{f.stem}}}}_x.txt'\noutputs = 'd/{{{{f.stem}}}}_x.txt'\n{more}"
        ));
        project.write("d/a.txt", "a").write("d/b.txt", "b").run("").ok();
        project.sh("rm d/a.txt");
        project.run("").ok().executes(&["first", "b[f=d/b.txt]"]);
        project.run("").ok().executes(&["first"]);
    }
}

#[test]
fn an_edited_row_replaces_the_output_of_the_row_that_it_was() {
    for more in ["", "collect = 'all.jsonl'"] {
        let project = Project::new(&format!(
            "[tasks.b]\nforeach = {{ r = {{ file = 'rows.csv' }} }}\nrun = 'echo {{{{r.text}}}} > out/{{{{r.id}}}}'\noutputs = 'out/{{{{r.id}}}}'\n{more}"
        ));
        let with =
            |text: &str| project.write("rows.csv", format!("id,text\n1,{text}\n2,b")).run("").ok();
        let is_displaced = || project.exists(&project.in_run("displaced"));
        with("old");
        let started = with("new").events("task_started");
        assert!(started.len() == 1 && !is_displaced());
        assert_eq!(started[0]["reason"], "the item changed");
        with("old").executes(&[]);
        assert!(project.read("out/1") == "old\n" && !is_displaced());
        project.write("out/1", "mine");
        with("newer");
        assert_eq!(project.read(&project.in_run("displaced/out/1")), "mine");

        let id = with("last").events("task_started")[0]["item_id"].as_str().unwrap().to_owned();
        project
            .edit("weaver.toml", "echo", "false")
            .edit("rows.csv", "last", "bad")
            .run("")
            .exits(1);
        project.weaver(&format!("invalidate {id}")).exits(2);
    }
}

/// Sends to each row; the one that holds `c` fails.
fn mailing(list: &str) -> Project {
    Project::new(&format!(
        "[tasks.copy]\nrun = 'cp rows.jsonl copy.jsonl'\ninputs = 'rows.jsonl'\noutputs = 'copy.jsonl'\n\
         [tasks.b]\nforeach = {{ r = {{ file = '{list}' }} }}\nrun = '! grep -q c'\nidempotent = false"
    ))
}

#[test]
fn finished_items_that_may_have_come_back_edited_are_asked_about() {
    for list in ["rows.jsonl", "copy.jsonl"] {
        let project = mailing(list);
        project.write("rows.jsonl", "[\"a\"]\n[\"b\"]\n[\"c\"]").run("").exits(1);
        project.write("rows.jsonl", "[\"a\", 1]\n[\"b\", 1]");
        let refused = project.run("").exits(5).says("a new item may be the same one");
        assert!(refused.started().iter().all(|name| name == "copy"));
        assert_eq!(project.run("--in-doubt retry").ok().finished().len(), 4);
        project.write("rows.jsonl", "1").run("").ok();
    }
}

#[test]
fn removing_finished_rows_or_mending_a_failed_one_asks_nothing() {
    let project = mailing("rows.jsonl");
    project.write("rows.jsonl", "\"a\"\n\"b\"\n\"c\"").run("").exits(1);
    project.write("rows.jsonl", "\"b\"\n\"c\"").run("").exits(1).executes(&["b[r=c]", "copy"]);
    project.write("rows.jsonl", "\"b\"\n\"d\"").run("").ok().executes(&["b[r=d]", "copy"]);
}

#[test]
fn a_finished_item_that_takes_over_anothers_name_is_asked_about() {
    let project = mailing("rows.jsonl");
    project.edit("weaver.toml", "! grep -q c", "grep -q \\\"1");
    project.write("rows.jsonl", "1\n\"1\"").run("").exits(1).outcome("b[r=1]#2", "executed");
    project.write("rows.jsonl", "\"1\"").run("").exits(5).says("`b[r=1]#2` is in doubt");
}

#[test]
fn a_dry_run_foresees_that_a_former_items_output_goes() {
    let project = listed("");
    project.write("list", "a\nb").run("").ok();
    let plan = project.write("list", "a").weaver("run --dry-run").ok();
    plan.prints("1 former item(s) have left outputs to clear").prints("depends on b's result");
    assert!(project.exists("out/b/r"));
    project.run("").ok().outcome("b", "restored").outcome("all", "executed");
    assert!(!project.weaver("run --dry-run").ok().stdout.contains("former"));
}

#[test]
fn clean_removes_what_items_made_whatever_has_become_of_the_list() {
    for script in ["echo a > list", "rm list"] {
        let project = listed("");
        project.write("list", "a\nb\nc").run("").ok();
        project.write("out/c/r", "mine").sh(script);
        project.weaver("clean b").ok().says("removed 2 file(s)").says("kept out/c/r");
        assert_eq!(project.files("out"), ["out/c/r"]);
    }
}

#[test]
fn outputs_that_the_batch_no_longer_declares_stay_with_one_warning() {
    let project = listed("");
    project.write("list", "a\nb").run("").ok();
    let ran = project.edit("weaver.toml", "}}/r", "}}/s").run("").ok();
    ran.says("`b` no longer declares 2 file(s) that its items wrote, such as out/a/r");
    assert_eq!(project.files("out"), ["out/a/r", "out/a/s", "out/b/r", "out/b/s"]);
    assert!(!project.run("").ok().stderr.contains("warning"));
}

#[test]
fn a_value_that_is_taken_out_of_a_short_list_takes_its_output_along() {
    let project = Project::new(
        r#"tasks.all = { run = "cat out/*/r > all", inputs = "out/*/r", outputs = "all" }
        tasks.b = { foreach = { n = [1, 2, 3] }, run = "echo {{n}} > out/{{n}}/r", outputs = "out/{{n}}/r" }"#,
    );
    project.run("").ok();
    project.edit("weaver.toml", ", 3]", "]").run("").ok().executes(&["all"]).never_says("warning");
    assert_eq!((project.read("all"), project.exists("out/3")), ("1\n2\n".into(), false));
}

#[test]
fn a_resume_clears_what_a_run_with_other_targets_has_made_of_a_former_item() {
    let project = Project::new(
        r#"tasks.last = { run = "false", deps = "b" }
        tasks.b = { foreach = { n = { file = "list" } }, run = "cp source out/{{n}}", inputs = "source", outputs = "out/{{n}}" }"#,
    );
    project.write("list", "a\nb").write("source", "1").run("").exits(1);
    project.write("source", "2").run("b").ok();
    project.write("list", "a").run("").exits(1).says("resuming").never_says("stays");
    assert_eq!(project.files("out"), ["out/a"]);
}
