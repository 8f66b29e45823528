//! Items whose inputs and outputs have wildcards of their own.

use crate::harness::*;

#[test]
fn items_whose_output_globs_hold_each_other_are_refused() {
    let run = |output: &str| {
        let graph = format!(
            "[tasks.b]\nforeach = {{ n = [10, 2, 1, 21] }}\nrun = 'touch out/{{{{n}}}} out/x_{{{{n}}}}_x'\noutputs = '{output}'"
        );
        Project::new(&graph).run("")
    };
    run("out/{{n}}*").exits(1).executes(&[]).says("`b[n=10]` and item `b[n=1]` both write");
    run("out/*{{n}}").exits(1).executes(&[]).says("`b[n=21]` and item `b[n=1]` both write");
    run("out/*_{{n}}_*").ok();
}

/// Each item writes the file `out/{{n}}`.
fn sharing(outputs: &str, more: &str) -> Project {
    Project::new(&format!(
        "[tasks.b]\nforeach = {{ n = {{ file = 'list' }} }}\nrun = 'echo {{{{n}}}} > out/{{{{n}}}}'\noutputs = {outputs}\n{more}"
    ))
}

#[test]
fn a_file_that_two_items_globs_match_fails_them_and_stays() {
    // `a-b` matches both `a*b` and `a-*`, though neither glob holds the other.
    let graph = "[tasks.b]\nforeach = { r = { file = 'list.csv' } }\nrun = 'touch out/{{r.file}}'\noutputs = 'out/{{r.start}}*{{r.end}}'";
    let (first, second) = ("a,b,a-b\n", "a-,c,a-c\n");
    let project = Project::new(graph);
    let list =
        |rows: &[&str]| project.write("list.csv", format!("start,end,file\n{}", rows.concat()));
    list(&[first, second]).run("").ok();
    for rows in [[first, "a-,,a-d\n"], ["a-,,a-d\n", first]] {
        for _ in 0..2 {
            let ran = list(&rows).run("").exits(1).executes(&[]);
            ran.says("`out/a-b` is among the outputs of both item").says("narrow the wildcard");
            assert_eq!(project.files("out"), ["out/a-b"]);
        }
    }
    assert!(
        !project.weaver("clean").ok().stderr.contains("a-b") && project.files("out").is_empty()
    );
    list(&["a-,,a-d\n"]).run("").ok();
    project.sh("rm -r out");
    let restoring = list(&[first, "a-,,a-d\n"]).run("").exits(1).executes(&[]);
    restoring.says("`out/a-b` is among the outputs of both item");
    project.sh("rm -r out .weaver");
    project.run("-j1").exits(1).says("`out/a-b` is among the outputs of both item");
    list(&[first, second]).run("").ok();
}

#[test]
fn among_many_globs_that_begin_alike_an_overlap_is_found_too() {
    let project = sharing("'out/*_{{n}}'", "");
    let run = "mkdir out/x_{{n}}; echo > out/x_{{n}}/f; test {{n}} != 3 || echo > out/x_3/y_30; :";
    project.edit("weaver.toml", "echo {{n}} > out/{{n}}", run).edit("weaver.toml", "*_", "**/*_");
    project.write("list", project.sh("seq 29")).run("").ok();
    let ran = project.write("list", project.sh("seq 30")).run("--mode clean").exits(1);
    ran.says("`out/x_3/y_30` is among the outputs of both item `b[n=3]` and item `b[n=30]`");
}

#[test]
fn an_items_glob_takes_no_named_output_of_another_item_or_task() {
    let project = sharing("['out/{{n}}', 'out/log-{{n}}-*.log']", "");
    project.edit("weaver.toml", "> out/{{n}}", "| tee out/{{n}} > out/log-{{n}}-1.log");
    project.write("list", "log-a-0.log").run("").ok();
    let ran = project.write("list", "log-a-0.log\na").run("").exits(1).executes(&[]);
    ran.says("`out/log-a-0.log` is among the outputs of both item `b[n=a]` and item");

    let project = sharing("'out/{{n}}*'", "collect = 'out/all.jsonl'");
    project.write("list", "b").run("").ok();
    project.write("list", "b\na").run("").exits(1).says("item `b[n=a]` and task `b`");
    assert_eq!(project.lines("out/all.jsonl").len(), 1);
}

#[test]
fn items_that_share_a_folder_each_see_their_own_files_come_and_go() {
    let project = Project::new(
        "[tasks.make]\nforeach = { n = { file = 'list' } }\ninputs = 'in/*_{{n}}'\noutputs = 'mid/{{n}}_*'\n\
         run = 'for f in in/*_{{n}}; do cp $f mid/{{n}}_$(cat $f); done'\n\
         [tasks.join]\nforeach = { n = { file = 'list' } }\ninputs = 'mid/{{n}}_*'\noutputs = 'out/**/{{n}}.txt'\n\
         run = 'mkdir -p out/deep; echo mid/{{n}}_* > out/deep/{{n}}.txt'",
    );
    let joined = || project.sh("cat out/deep/*");
    project.write("in/x_a", "1").write("in/x_b", "2").write("in/x_c", "3");
    project.write("list", "a\nb\nc").run("").ok();
    project.run("").ok().executes(&[]);
    project.write("in/y_b", "4").run("").ok().executes(&["make[n=b]", "join[n=b]"]);
    assert_eq!(joined(), "mid/a_1\nmid/b_2 mid/b_4\nmid/c_3\n");

    project.sh("rm in/y_b mid/c_3; touch mid/a_stray");
    project.run("").ok().executes(&[]).outcome("make[n=c]", "restored");
    assert!(project.exists(&project.in_run("displaced/mid/a_stray")));
    assert_eq!(joined(), "mid/a_1\nmid/b_2\nmid/c_3\n");
    project.write("list", "b").run("").ok().executes(&[]);
    assert_eq!([project.files("mid"), project.files("out")], [["mid/b_2"], ["out/deep/b.txt"]]);
}

#[test]
fn a_new_item_may_match_what_a_former_one_left() {
    let project = sharing("'out/{{n}}*'", "");
    project.write("list", "a").run("").ok();
    project.write("list", "ab").run("").ok().executes(&["b[n=ab]"]);
    project.write("list", "a").run("").ok().outcome("b[n=a]", "restored");
    assert_eq!(project.files("out"), ["out/a"]);
    assert!(!project.exists(&project.in_run("displaced")));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs strace"]
fn a_large_folder_is_not_read_again_for_each_item() {
    let project = Project::new(
        r#"[tasks.t]
        foreach = { n = { range = [0, 200] } }
        run = "echo {{n}} > out/{{n}}_a; touch out/{{n}}_gone; mv out/{{n}}_gone out/{{n}}_b"
        outputs = "out/{{n}}_*""#,
    );
    project.sh("mkdir out; cd out; seq -f other%g 5000 | xargs touch; echo mine > 199_mine");
    project.sh("strace -f -b execve -e trace=openat -o ../calls weaver run -q -j2");
    let reads = project.read("../calls").matches(r#""out", O_RDONLY"#).count();
    // Without inotify it is 600 times. With it, each thread may read it ten times before it is followed.
    assert!((2..100).contains(&reads), "it was opened {reads} times");
    assert!(project.holds(".weaver/runs", "mine") && !project.exists("out/199_mine"));
    let made = project.files("out");
    assert_eq!(made.len(), 5400);
    project.sh("rm out/*_[ab]");
    project.run("").ok().executes(&[]);
    assert_eq!(project.files("out"), made);
}
