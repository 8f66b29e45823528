//! A batch resumes with no duplicate and no gap.

use std::collections::HashSet;

use crate::harness::*;

/// Each item marks itself with its line, and answers with that line.
pub fn graph(items: usize, persistent: bool) -> String {
    let run = r#"while read -r item; do echo "$item" >> "$HOME/marks"; echo "$item"; done"#;
    format!(
        "[tasks.b]\nforeach = {{ n = {{ range = [0, {items}] }} }}\nrun = '{run}'\ncollect = 'out.jsonl'\npersistent = {persistent}\n"
    )
}

/// Strikes a batch again and again as it proceeds, and then lets it finish.
pub fn disturb(
    project: &Project,
    (items, persistent, jobs): (usize, bool, usize),
    times: u64,
    strike: impl Fn(Live) -> Ran,
) {
    let undisturbed = Project::new(&graph(items, persistent));
    undisturbed.weaver("run -q").ok();
    let (mut reported, mut random) = (HashSet::new(), fastrand::Rng::with_seed(jobs as u64));
    for round in 0..=times {
        let before = project.marks().len();
        let mut live = project.start(&format!("-j{jobs}"));
        let ran = if round == times {
            live.wait().ok()
        } else {
            // By the marks and not by the events, which a fast worker is far ahead of.
            let goal = before + random.usize(0..items / times as usize);
            eventually("progress", || project.marks().len() >= goal || !live.is_running());
            std::thread::sleep(std::time::Duration::from_micros(random.u64(0..3000)));
            strike(live)
        };
        let name = |mark: &String| format!("b[n={}]", &mark[5..mark.len() - 1]);
        let again: Vec<String> = project.marks()[before..]
            .iter()
            .map(name)
            .filter(|name| reported.contains(name))
            .collect();
        assert!(again.is_empty(), "round {round}: {again:?} executed again{ran}");
        reported.extend(ran.finished());
        let text =
            if project.exists("out.jsonl") { project.read("out.jsonl") } else { String::new() };
        let ids: Vec<&str> =
            text.lines().filter(|line| line.ends_with("}}")).map(|line| &line[..24]).collect();
        assert_eq!(
            ids.len(),
            ids.iter().collect::<HashSet<_>>().len(),
            "round {round}: an id appears twice"
        );
    }
    assert_eq!(project.read("out.jsonl"), undisturbed.read("out.jsonl"));
    assert_eq!(project.lines("out.jsonl").len(), items);
}

fn fifty_kills(persistent: bool, jobs: usize) {
    disturb(&Project::new(&graph(1000, persistent)), (1000, persistent, jobs), 50, Live::kill);
}

#[test]
fn fifty_kills_of_processes_in_one_slot() {
    fifty_kills(false, 1);
}

#[test]
fn fifty_kills_of_processes_in_four_slots() {
    fifty_kills(false, 4);
}

#[test]
fn fifty_kills_of_one_worker() {
    fifty_kills(true, 1);
}

#[test]
fn fifty_kills_of_four_workers() {
    fifty_kills(true, 4);
}

#[test]
fn killed_after_three_of_eight() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = { range = [0, 8] } }\nrun = 'mark {{n}}; [ {{n}} != 3 ] || gate three'\ncollect = 'out.jsonl'",
    );
    let mut live = project.start("-j1");
    live.until(3, "task_finished");
    assert_eq!(live.kill().finished().len(), 3);
    assert_eq!(project.lines("out.jsonl").len(), 3);
    project.open("three").run("").ok();
    let ids: HashSet<String> =
        project.lines("out.jsonl").iter().map(|line| line["id"].to_string()).collect();
    assert_eq!((ids.len(), project.lines("out.jsonl").len()), (8, 8));
    assert_eq!(["0", "1", "2"].map(|n| project.count(n)), [1, 1, 1]);
}

const ROWS: &str = "[tasks.b]\nforeach = { row = { file = 'rows.txt' } }\nrun = 'echo {{row}}'\ninputs = 'model'\nenv = { V = '1' }\ncollect = 'out.jsonl'\n";

fn rows() -> Project {
    let project = Project::new(ROWS);
    project.write("rows.txt", "a\nb\nc\n").write("model", "1");
    project
}

fn outputs(project: &Project) -> String {
    project.lines("out.jsonl").iter().map(|line| line["output"].as_str().unwrap()).collect()
}

#[test]
fn only_what_changed_executes() {
    let project = rows();
    project.run("").ok();
    let stamps = || {
        ["out.jsonl", "out.jsonl.manifest.json"]
            .map(|file| project.path(file).metadata().unwrap().modified().unwrap())
    };
    let before = stamps();
    project.run("").ok().executes(&[]).outcome("b", "up_to_date");
    assert_eq!(stamps(), before);
    project
        .write("rows.txt", "new\nc\nb\na\nb\n")
        .run("")
        .ok()
        .executes(&["b[row=new]", "b[row=b]#2"]);
    assert_eq!(outputs(&project), "newcbab");
    project.write("rows.txt", "a\nc\n").run("").ok().executes(&[]);
    assert_eq!(outputs(&project), "ac");
    for (file, from, to) in
        [("model", "1", "2"), ("weaver.toml", "'1'", "'2'"), ("weaver.toml", "echo", "printf")]
    {
        project.edit(file, from, to).run("").ok().executes(&["b[row=a]", "b[row=c]"]);
        assert!(!project.exists(&project.in_run("displaced")));
    }
}

#[test]
fn the_file_alone_resumes_a_batch() {
    let project = rows();
    project.run("").ok();
    let whole = project.read("out.jsonl");
    project.write("out.jsonl", &whole[..whole.len() - 9]).sh("rm -r .weaver");
    project.run("").ok().executes(&["b[row=c]"]).says("out.jsonl:3: skipped 1 line(s)");
    assert_eq!(project.read("out.jsonl"), whole);
}

#[test]
fn where_the_cache_knows_an_id_it_overrules_the_file() {
    let project = rows();
    project.run("").ok();
    project.edit("out.jsonl", r#""output":"b""#, r#""output":"edited""#).run("").ok().executes(&[]);
    assert_eq!(outputs(&project), "abc");
    assert!(project.read(&project.in_run("displaced/out.jsonl")).contains("edited"));
    project.run("--mode clean").ok();
    assert_eq!(outputs(&project), "abc");
}

#[test]
fn a_different_run_hash_warns_or_is_refused() {
    let project = rows();
    project.run("").ok();
    project.edit("weaver.toml", "echo", "printf").sh("rm -r .weaver");
    project.run("--strict-resume").exits(5).says("run_hash");
    project.run("").ok().says("run_hash");
}

#[test]
fn a_manifest_keeps_its_creation_time_until_the_batch_is_another() {
    let project = rows();
    let times_after_a_run = || {
        project.run("").ok();
        let manifest = project.json("out.jsonl.manifest.json");
        ["created_at", "updated_at"]
            .map(|it| manifest[it].as_str().unwrap().parse::<jiff::Timestamp>().unwrap())
    };
    let [created, updated] = times_after_a_run();
    project.write("rows.txt", "a\nb\nc\nd");
    let [still, later] = times_after_a_run();
    assert!(created < updated && updated < later && still == created);
    project.edit("weaver.toml", "echo", "printf");
    assert!(times_after_a_run()[0] > later);
}

#[test]
fn shards_are_disjoint_and_merge_by_concatenation() {
    for extra in ["", "idempotent = false\n"] {
        let graph =
            format!("{}{extra}[tasks.after]\nrun = 'true'\ninputs = 'out.jsonl'", graph(30, false));
        let shards = ["1/3", "2/3", "3/3"].map(|shard| {
            let project = Project::new(&graph);
            project.run(&format!("--shard {shard}")).ok().outcome("after", "skipped");
            project.read("out.jsonl")
        });
        assert!(
            shards.iter().all(|shard| !shard.is_empty()) && shards.concat().lines().count() == 30
        );
        let merged = Project::new(&graph);
        merged.write("out.jsonl", shards.concat() + &shards[0]).run("").ok().executes(&["after"]);
        assert!(
            merged
                .lines("out.jsonl")
                .iter()
                .map(|line| line["item"]["n"].as_u64().unwrap())
                .eq(0..30)
        );
    }
}

#[test]
fn an_item_is_in_doubt_retried_and_invalidated_by_itself() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = [1, 2, 3] }\nrun = 'mark; [ {{n}} != 2 ] || gate two'\nidempotent = false",
    );
    let mut live = project.start("-j1");
    project.reach("two");
    live.until(1, "task_finished");
    live.kill();
    project.run("").exits(5).says("`b[n=2]` is in doubt");
    project.run("--in-doubt skip").ok().executes(&["b[n=3]"]);

    let project = rows();
    let id =
        project.run("").ok().events("task_finished")[0]["item_id"].as_str().unwrap().to_owned();
    project.weaver("retry --json b[row=b]").ok().executes(&["b[row=b]"]);
    project.weaver(&format!("invalidate {id}")).ok();
    assert_eq!(project.run("").ok().started().len(), 1);
    project.weaver("invalidate b[row=x]").exits(2).says("did you mean `b[row=a]`?");
    assert_eq!(outputs(&project), "abc");
}

#[test]
fn an_item_that_failed_or_was_killed_is_known_by_its_id() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = ['one'] }\nrun = 'echo said; gate b; test -e fixed'",
    );
    let id = |ran: Ran| ran.events("task_started")[0]["item_id"].as_str().unwrap().to_owned();
    let mut live = project.start("");
    live.until(1, "task_started");
    let killed = id(live.kill());
    project.weaver(&format!("explain {killed}")).ok().prints("b[n=one]");
    let failed = id(project.open("b").edit("weaver.toml", "said", "told").run("").exits(1));
    project.weaver(&format!("logs {failed}")).ok().prints("told");
    project
        .write("fixed", "")
        .weaver(&format!("retry --json {failed}"))
        .ok()
        .executes(&["b[n=one]"]);
}

#[test]
fn a_row_named_without_its_digest_gets_its_own_name_as_the_hint() {
    let project = Project::new("[tasks.b]\nforeach = { r = { file = 'rows.csv' } }\nrun = 'true'");
    project.write("rows.csv", "id\na\nb\nc");
    for row in ["a", "b", "c"] {
        project
            .weaver(&format!("invalidate b[r={row}]"))
            .exits(2)
            .says(&format!("did you mean `b[r={row}~"));
    }
}

#[test]
fn shards_in_one_workspace_replace_only_their_own_lines() {
    let project = rows();
    project.run("").ok();
    for shard in ["1/2", "2/2"] {
        project.write("model", "2").run(&format!("--shard {shard}")).ok();
        assert_eq!(outputs(&project), "abc");
    }
    project.run("").ok().executes(&[]);
}

#[test]
fn lines_that_only_the_file_has_are_displaced_not_deleted() {
    let project = rows();
    project.sh("weaver run; rm -r .weaver; weaver run; weaver run; weaver clean");
    let adopted = project.read("out.jsonl");
    project.write("model", "2").run("").ok();
    assert_eq!(project.read(&project.in_run("displaced/out.jsonl")), adopted);
}

#[test]
fn an_item_obeys_its_batchs_invalidation_once() {
    let project = rows();
    project.sh("weaver run; weaver invalidate b");
    assert_eq!(project.run("--shard 1/1").ok().started().len(), 3);
    project.run("--shard 1/1").ok().executes(&[]);
}

#[test]
fn an_item_and_a_task_of_one_name_keep_a_checkpoint_each() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = [1] }\nrun = 'true'\n[tasks.'b[n=1]']\nrun = 'true'\n\
         [tasks.last]\nrun = 'test -e fixed'\ndeps = ['b', 'b[n=1]']",
    );
    project.run("").exits(1).executes(&["b[n=1]", "b[n=1]#1", "last"]);
    project.write("fixed", "").run("").ok().executes(&["last"]);
    project.run("b[n=2]").exits(2).says("did you mean `b[n=1]#1`?");
}

#[test]
fn retrying_a_batch_with_brackets_in_its_name_answers_for_its_former_items() {
    let project = Project::new(
        "[tasks.b]\nrun = 'true'\n\
         [tasks.'b[x]']\nforeach = { n = { file = 'list' } }\nrun = 'gate {{n}}'\nidempotent = false",
    );
    project.write("list", "old").kill_at("old");
    project.write("list", "new").open("new").run("").exits(5).says("`b[x][n=old]` is in doubt");
    project.weaver("retry --json b[x]").ok().outcome("b[x][n=new]", "executed");
}

#[test]
fn a_missing_input_costs_no_line_that_only_the_file_has() {
    for lost in [".weaver", ".weaver/cache"] {
        let project = rows();
        project.sh(&format!("weaver run; rm -r {lost}; mv model away"));
        project.run("").exits(1).says("`model` does not exist");
        assert_eq!(outputs(&project), "abc");
        project.sh("mv away model");
        project.run("").ok().executes(&[]);
    }
}

#[test]
fn lines_that_another_program_adds_during_a_run_are_displaced() {
    let project = rows();
    project.edit("weaver.toml", "echo {{row}}", "[ {{row}} != c ] || { gate c; false; }");
    let mut live = project.start("-j1");
    live.until(2, "task_finished");
    project.sh("echo mine >> out.jsonl");
    project.open("c");
    live.wait().exits(1);
    assert!(project.read(&project.in_run("displaced/out.jsonl")).ends_with("mine\n"));
}
