//! Axes, placeholders, collect files and persistent workers.

use crate::harness::*;

#[test]
fn items_are_the_product_of_the_axes_with_the_first_slowest() {
    let project = Project::new(
        r#"[tasks.b]
        foreach = { z = ["x", "y"], n = { range = [1, 3] }, f = { glob = "in/*.txt" } }
        run = 'printf "%s " {{z}} {{n}} {{f.stem}} {{f.name}} {{f.parent}} $E "{{{{" $(( {{n}} + 1 )) $WEAVER_ITEM_ID; cat'
        env = { E = "e{{n}}" }
        collect = "out.jsonl""#,
    );
    let ran = project.write("in/a.b.txt", "").run("").ok();
    let lines = project.lines("out.jsonl");
    assert_eq!(
        lines.iter().map(|line| &line["output"].as_str().unwrap()[..3]).collect::<Vec<_>>(),
        ["x 1", "x 2", "y 1", "y 2"]
    );
    let (id, item) =
        (lines[1]["id"].as_str().unwrap(), json!({"z": "x", "n": 2, "f": "in/a.b.txt"}));
    assert_eq!(
        lines[1],
        json!({"id": id, "item": item, "output": format!("x 2 a.b a.b.txt in e2 {{{{ 3 {id} {item}")})
    );
    assert!(
        ran.events("task_finished")
            .iter()
            .any(|event| event["task"] == "b" && event["item_id"] == id)
    );
    let manifest = project.json("out.jsonl.manifest.json");
    assert_eq!(
        json!([
            manifest["schema_version"],
            manifest["completed_count"],
            manifest["failed_count"],
            manifest["completed_ids_sample"][1]
        ]),
        json!([1, 4, 0, id])
    );
}

#[test]
fn a_value_arrives_intact_wherever_its_placeholder_stands() {
    let values = [
        "it's \"quoted\"",
        "$(touch hacked)",
        "`touch hacked`",
        "two\nlines",
        "*",
        "../up",
        "a  b\\n$HOME",
        "; touch hacked #",
        "EOF",
        "{{v}}",
        "",
    ];
    for run in [
        json!("printf '<%s>' {{v}}"),
        json!("printf %s \"<{{v}}>\""),
        json!("printf %s '<{{v}}>'"),
        json!("# it's a comment {{v}}\nprintf %s \"$(printf '<%s>' {{v}})\""),
        json!("cat <<EOF\n<{{v}}>\nEOF"),
        json!("cat <<-'A' >/dev/null\n\t\"'\n\tA\nx={{v}}; printf '<%s>' \"${x}\""),
        json!(["printf", "<%s>", "{{v}}"]),
    ] {
        let project = Project::empty();
        project.write(
            "weaver.json",
            json!({"tasks": {"b": {"foreach": {"v": values}, "run": run, "collect": "out.jsonl"}}})
                .to_string(),
        );
        project.run("").ok();
        let seen: Vec<Value> =
            project.lines("out.jsonl").iter().map(|line| line["output"].clone()).collect();
        assert_eq!(seen, values.map(|value| format!("<{value}>")), "{run}");
        assert!(!project.exists("hacked"));
    }
}

#[test]
fn a_place_where_a_value_could_become_code_is_refused() {
    for (fields, cause) in [
        (json!({"run": "cat <<'EOF'\n{{v}}\nEOF"}), "quoted here-document"),
        (json!({"run": "echo `echo {{v}}`"}), "backticks"),
        (json!({"run": "echo ${x:-{{v}}}"}), "inside `${"),
        (json!({"run": ["sh", "-c", "echo {{v}}"]}), "part of a shell script"),
        (json!({"run": ["timeout", "5", "sh", "-c", "echo {{v}}"]}), "part of a shell script"),
        (
            json!({"run": ["bash", "-ce", "-o", "pipefail", "--", "{{v}}"]}),
            "part of a shell script",
        ),
        (json!({"run": "docker ps --format {{.ID}}"}), "write `{{{{`"),
        (json!({"run": "print({{v}})", "shell": ["python3", "-c"]}), "POSIX shell"),
        (json!({"run": "echo {{w}}"}), "names no axis"),
        (json!({"run": "echo {{v}}", "persistent": true}), "persistent worker"),
        (json!({"run": "true", "outputs": ["same"]}), "every item would write"),
        (
            json!({"run": "true", "foreach": {"a": {"range": [0, 99999]}, "b": {"range": [0, 99999]}}}),
            "limit of 2000000 items",
        ),
    ] {
        let mut task = json!({"foreach": {"v": ["a"]}});
        task.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        Project::empty()
            .write("weaver.json", json!({"tasks": {"b": task}}).to_string())
            .run("")
            .exits(2)
            .says(cause);
    }
    Project::new("[tasks.b]\nforeach = { v = [1, 'a[$(x)]'] }\nrun = 'echo $(( {{v}} ))'")
        .run("")
        .exits(1)
        .executes(&[])
        .says("arithmetic");
}

#[test]
fn in_a_path_a_value_is_no_glob_and_leads_nowhere_else() {
    let project = Project::new(
        "[tasks.b]\nforeach = { v = ['*', 'x'] }\nrun = 'cp in/{{v}} out/{{v}}'\ninputs = 'in/{{v}}'\noutputs = 'out/{{v}}'",
    );
    project.write("in/*", "star").write("in/x", "1").run("").ok();
    project.write("in/x", "2").run("").ok().executes(&["b[v=x]"]);
    for (value, cause) in [
        ("'../../up'", "leaves the workspace"),
        ("'../in/x'", "elsewhere"),
        ("''", "elsewhere"),
        ("'x'", "both write `out/x`"),
    ] {
        let project = Project::new(&project.read("weaver.toml").replace("'*'", value));
        project.run("").exits(1).executes(&[]).says(cause);
    }
}

fn in_folder(dir: &str, value: &str) -> Project {
    let project = Project::new(&format!(
        "[tasks.b]\nforeach = {{ v = ['{value}'] }}\ndir = '{dir}'\nrun = 'echo \"$PWD\" > here'"
    ));
    project.sh("mkdir -p 'w/a b' 'w/*' w/run other/other");
    project
}

#[test]
fn a_value_names_the_folder_of_its_item() {
    for (dir, value, folder) in [
        ("w/{{v}}", "a b", "w/a b"),
        ("w/{{v}}", "*", "w/*"),
        ("w/run{{v}}", "", "w/run"),
        ("{{v}}", "./w/../other/", "other"),
        ("{{v}}/w", ".", "w"),
        ("{{v}}/{{v}}", "other/", "other/other"),
    ] {
        let project = in_folder(dir, value);
        project.run("").ok();
        let seen = project.read(&format!("{folder}/here"));
        assert!(seen.ends_with(&format!("space/{folder}\n")), "{dir}: {seen}");
    }
}

#[test]
fn a_value_does_not_lead_an_item_out_of_the_folder_that_dir_begins_with() {
    for (dir, value) in [
        ("w/{{v}}", "../other"),
        ("w/.{{v}}", "."),
        ("w/run{{v}}", "/../.."),
        ("w/{{v}}", "/run"),
        ("w/{{v}}", ""),
        ("{{v}}/w", ""),
        ("{{v}}/{{v}}", "w/.."),
        ("{{v}}", ""),
    ] {
        in_folder(dir, value).run("").exits(1).executes(&[]).says("lead its `dir` elsewhere");
    }
}

#[test]
fn an_item_has_its_name_in_every_report_and_its_id_begins_its_key() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = ['one'] }\nrun = 'echo $WEAVER_TASK $WEAVER_ITEM_ID $WEAVER_TASK_KEY > seen; false'",
    );
    project.weaver("run --junit junit --trace trace").exits(1).says("b[n=one]");
    let seen = project.read("seen");
    let words: Vec<&str> = seen.split_whitespace().collect();
    assert_eq!(words[..2], ["b[n=one]", &words[2][..16]]);
    for file in ["junit", "trace", &project.in_run("failure.json")] {
        assert!(project.read(file).contains("b[n=one]"), "{file}");
    }
    for command in ["status", "report", "run --dry-run"] {
        assert!(project.weaver(command).stdout.contains("b[n=one]"), "{command}");
    }
}

#[test]
fn a_list_from_upstream_fans_out_and_downstream_reads_the_results() {
    let project = Project::new(
        "[tasks.count]\nrun = 'wc -l < all.jsonl > count; cat out/* >> count'\ninputs = ['all.jsonl', 'out/*']\noutputs = 'count'\n\
         [tasks.b]\nforeach = { n = { file = 'list' } }\nrun = 'echo {{n}} | tee out/{{n}}'\noutputs = 'out/{{n}}'\ncollect = 'all.jsonl'\n\
         [tasks.list]\nrun = 'seq $(cat size) > list'\ninputs = 'size'\noutputs = 'list'",
    );
    let words = |size: &str| {
        project.write("size", size).run("").ok().started().len().to_string()
            + ":"
            + &project.sh("echo $(cat count)")
    };
    assert_eq!(words("2"), "4:2 1 2\n");
    assert_eq!(words("3"), "3:3 1 2 3\n");
    assert_eq!(words("1"), "2:1 1\n", "the outputs of items that are gone go too");
}

#[test]
fn a_dependency_that_writes_the_list_counts_with_all_but_the_list() {
    let project = Project::new(
        "[tasks.list]\nrun = 'mkdir made; cp rows model made; cp note \"$WEAVER_HANDOFF\"'\n\
         inputs = ['rows', 'model', 'note']\noutputs = 'made'\nnormalize = ['@.*']\n\
         [tasks.b]\nforeach = { n = { file = 'made/rows' } }\nrun = 'echo {{n}}'\ndeps = 'list'\ncollect = 'b.jsonl'\n\
         [tasks.c]\nforeach = { r = { file = 'b.jsonl' } }\nrun = 'echo {{r.output}}'\ndeps = 'b'\ncollect = 'c.jsonl'",
    );
    let executed = |file, text| project.write(file, text).run("").ok().started().len();
    project.write("model", "a@1").write("note", "1");
    assert_eq!(executed("rows", "1\n2"), 5);
    assert_eq!(executed("rows", "0\n1\n2"), 3, "the list, and one item of each batch");
    assert_eq!(executed("model", "a@2"), 1, "the change is masked");
    assert_eq!(executed("model", "b@2"), 7);
    assert_eq!(executed("note", "2"), 7);
    project.sh("rm -r made");
    project.run("").ok().executes(&[]);
    assert!(!project.weaver("run --dry-run").ok().stdout.contains("execute"));

    project.edit("weaver.toml", "echo {{n}}", "wc -l < made/rows").run("").ok();
    assert_eq!(executed("rows", "2\n1\n0"), 7, "the command names the list");
    project.edit("weaver.toml", "wc -l < made/rows", "echo {{n}}");
    project
        .edit("weaver.toml", "deps = 'list'", "deps = 'list'\ninputs = 'made/rows'")
        .run("")
        .ok();
    assert_eq!(executed("rows", "0\n1\n2\n3"), 9, "a list that is a declared input counts whole");
}

#[test]
fn a_glob_axis_does_not_take_its_own_outputs_for_items() {
    let project = Project::new(
        "[tasks.b]\nforeach = { f = { glob = 'd/*.csv' } }\nrun = 'cp {{f}} d/{{f.stem}}_x.csv'\noutputs = 'd/{{f.stem}}_x.csv'",
    );
    project
        .write("d/a.csv", "")
        .write("d/real_x.csv", "")
        .run("")
        .ok()
        .executes(&["b[f=d/a.csv]", "b[f=d/real_x.csv]"]);
    project.run("").ok().executes(&[]);
}

#[test]
fn an_empty_list_succeeds_with_an_empty_file() {
    let project =
        Project::new("[tasks.b]\nforeach = { n = [] }\nrun = 'false'\ncollect = 'deep/out.jsonl'");
    project.run("").ok();
    assert_eq!(project.read("deep/out.jsonl"), "");
}

#[test]
fn output_is_parsed_if_it_is_json_and_keeps_its_digits() {
    let project = Project::new(
        "[tasks.b]\nforeach = { f = ['a', 'b'] }\nrun = 'cat {{f}}; echo noise >&2'\ncollect = 'out.jsonl'",
    );
    project
        .write("a", "{\n  \"n\": 123456789012345678901234567890,\n  \"s\": \"a \\\" b\"\n}\n")
        .write("b", "1 2\n")
        .run("")
        .ok();
    let text = project.read("out.jsonl");
    assert!(
        text.contains(r#""output":{"n":123456789012345678901234567890,"s":"a \" b"}}"#)
            && text.contains(r#""output":"1 2"}"#),
        "{text}"
    );
}

#[test]
fn a_failed_item_stops_no_other_until_max_failures() {
    let graph = "[tasks.b]\nforeach = { n = { range = [0, 6] } }\nrun = '[ $(( {{n}} % 2 )) = 1 ] || [ -e ok ]'\ncollect = 'out.jsonl'\n";
    let project = Project::new(&format!("{graph}[tasks.after]\nrun = 'true'\ndeps = 'b'"));
    project.run("").exits(1).outcome("b", "failed").outcome("after", "skipped");
    assert_eq!(
        (
            project.lines("out.jsonl").len(),
            &project.json("out.jsonl.manifest.json")["failed_count"]
        ),
        (3, &json!(3))
    );
    project.write("ok", "").run("").ok().executes(&["b[n=0]", "b[n=2]", "b[n=4]", "after"]);
    Project::new(&format!("{graph}max_failures = 2"))
        .run("-j1")
        .exits(1)
        .executes(&["b[n=0]", "b[n=1]", "b[n=2]"]);
}

#[test]
fn each_item_has_its_own_retries_and_timeout() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = ['flaky', 'fine', 'slow', 'shaky'] }\nretries = 1\nretry_delay = '1ms'\ntimeout = '2s'\ncollect = 'out.jsonl'\n\
         run = 'mark {{n}}; echo $WEAVER_ATTEMPT; case {{n}} in *ky) [ $WEAVER_ATTEMPT = 2 ];; slow) gate slow; esac'",
    );
    let outputs =
        || Vec::from_iter(project.lines("out.jsonl").iter().map(|it| it["output"].clone()));
    project.run("-j1").exits(1).outcome("b[n=slow]", "failed").says("timed out after 2s");
    assert_eq!(["flaky", "fine", "slow", "shaky"].map(|n| project.count(n)), [2, 1, 2, 2]);
    assert_eq!(outputs(), [2, 1, 2]);
    project.open("slow").run("").ok().executes(&["b[n=slow]"]);
    assert_eq!(outputs(), [2, 1, 1, 2]);
}

#[test]
fn each_item_takes_a_place_in_its_pool() {
    let project = Project::new(
        "[pools]\ngpu = 2\n[tasks.b]\nforeach = { n = { range = [0, 12] } }\nrun = 'mark in; gate full; mark out'\npool = 'gpu'",
    );
    let live = project.start("-j6");
    eventually("the pool to fill", || project.count("in") >= 2);
    project.open("full");
    live.wait().ok();
    let change = |mark: &String| if mark == "in" { 1 } else { -1 };
    let marks = project.marks();
    let inside = (0..=marks.len()).map(|end| marks[..end].iter().map(change).sum::<i32>());
    assert_eq!((inside.max(), marks.len()), (Some(2), 24));
}

#[test]
fn an_item_reads_the_file_that_its_glob_matched_and_a_failure_shows_its_output() {
    let project = Project::new(
        "[tasks.b]\nforeach = { f = { glob = 'in/*' } }\nrun = 'cat {{f}}; ! grep -q bad {{f}}'\ncollect = 'out.jsonl'",
    );
    project.write("in/a", "1").write("in/b", "1").run("").ok();
    project.write("in/a", "bad news").run("").exits(1).executes(&["b[f=in/a]"]).says("] bad news");
}

#[test]
fn only_the_script_of_a_shell_is_closed_to_values() {
    let project = Project::new(
        "[tasks.b]\nforeach = { v = ['a b'] }\nrun = ['env', 'sh', '-e', 'tool.sh', '-c', '{{v}}']\ncollect = 'out'",
    );
    project.write("tool.sh", "echo \"$2\"").run("").ok();
    assert_eq!(project.lines("out")[0]["output"], "a b");
}
