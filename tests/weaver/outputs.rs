//! Outputs as real tools leave them: shared with caches, sometimes absent, sparse, and ordered in time.

use std::os::unix::fs::MetadataExt;

use crate::harness::*;

const INSTALL: &str = r#"
    [tasks.install]
    run = "mkdir -p node_modules/dep; cp lock node_modules/dep/index.js"
    inputs = "lock"
    outputs = ["node_modules", "!node_modules/.cache", "!node_modules/dep/tmp/*.log"]
    [tasks.bundle]
    run = "mkdir -p node_modules/.cache node_modules/dep/tmp; echo $$ | tee -a node_modules/dep/tmp/a.log >> node_modules/.cache/x"
    deps = "install"
"#;

#[test]
fn what_is_excluded_is_never_stored_compared_cleared_or_displaced() {
    let project = Project::new(INSTALL);
    project.write("lock", "1").run("").ok().executes(&["bundle", "install"]);
    project.run("").ok().outcome("install", "up_to_date").never_says("displaced");
    project.write("node_modules/.cache/mine", "a cached value");
    project
        .write("lock", "2")
        .run("")
        .ok()
        .executes(&["bundle", "install"])
        .never_says("displaced");
    project.write("lock", "1").run("").ok().outcome("install", "restored").never_says("displaced");
    project.run("--mode clean").ok().never_says("displaced");
    assert_eq!(project.read("node_modules/.cache/x").lines().count(), 5);
    assert!(!project.holds(".weaver", "a cached value"));
    project.weaver("clean").ok().never_says("kept");
    assert_eq!(
        project.files("node_modules"),
        ["node_modules/.cache/mine", "node_modules/.cache/x", "node_modules/dep/tmp/a.log"]
    );
}

#[test]
fn what_is_excluded_may_be_a_source_or_another_tasks_output() {
    let project = Project::new(
        r#"
        [tasks.all]
        run = "cat dist/app.js dist/app.map dist/notes/* > all"
        inputs = "dist"
        outputs = "all"
        [tasks.app]
        run = "cat dist/notes/a > dist/app.js"
        inputs = "dist/**"
        outputs = ["dist", "!dist/notes", "!dist/*.map"]
        [tasks.map]
        run = "echo map > dist/app.map"
        deps = "app"
        outputs = "dist/*.map"
        "#,
    );
    project.write("dist/notes/a", "1\n").run("").ok().executes(&["all", "app", "map"]);
    project.run("").ok().executes(&[]).never_says("displaced");
    project.write("dist/notes/a", "2\n").run("").ok().says("input dist/notes/a changed");
    project.sh("rm dist/app.*; weaver run");
    assert_eq!(
        (project.read("all"), project.read("dist/app.map")),
        ("2\nmap\n2\n".into(), "map\n".into())
    );
}

#[test]
fn an_items_exclusions_hold_also_when_it_has_left_its_batch() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = { file = 'list' } }\nrun = 'mkdir -p out/{{n}}; echo x | tee -a out/{{n}}/own out/{{n}}/a.log > out/{{n}}/result'
        outputs = ['out/{{n}}', '!out/{{n}}/own', '!**/*.log']",
    );
    project.write("list", "a\nb").run("").ok();
    project.write("out/a/own", "edited").write("out/a/b.log", "").run("").ok().says("2 up to date");
    project.write("list", "b").run("").ok().never_says("warning");
    assert_eq!(project.files("out/a"), ["out/a/a.log", "out/a/b.log", "out/a/own"]);
}

const SOMETIMES: &str = r#"
    [tasks.scan]
    run = "if grep bad in > /dev/null; then cp in report; fi"
    inputs = "in"
    optional_outputs = "report"
    [tasks.read]
    run = "cat report > seen 2> /dev/null || echo none > seen"
    inputs = "report"
    outputs = "seen"
    [tasks.after]
    run = "true"
    deps = "scan"
    cache = true
"#;

#[test]
fn the_absence_of_an_optional_output_is_part_of_the_result() {
    let project = Project::new(SOMETIMES);
    project
        .write("in", "good")
        .run("")
        .ok()
        .executes(&["after", "read", "scan"])
        .never_says("warning");
    project.write("in", "fine").run("").ok().executes(&["scan"]);
    project
        .write("in", "bad")
        .run("")
        .ok()
        .executes(&["after", "read", "scan"])
        .says("input report was added");
    project.write("in", "good").run("").ok().executes(&[]).never_says("displaced");
    assert_eq!((project.exists("report"), project.read("seen")), (false, "none\n".into()));
    project.write("report", "mine").run("").ok().executes(&[]).says("displaced");
    assert!(!project.exists("report"));
}

#[test]
fn items_may_have_optional_outputs() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = [1, 2] }\nrun = 'test {{n}} = 1 || echo > out/{{n}}.err'\noptional_outputs = 'out/{{n}}.err'
        [tasks.c]\nforeach = { n = [1, 2] }\nrun = 'true'\ninputs = 'out/{{n}}.err'",
    );
    project.run("").ok().says("4 executed");
    project.sh("rm -r out");
    project.run("").ok().executes(&[]);
    assert_eq!(project.files("out"), ["out/2.err"]);
}

#[test]
fn a_clean_run_starts_keep_outputs_from_nothing_and_its_resume_goes_on() {
    let project = Project::new(
        "[tasks.copy]\nrun = 'mkdir -p lib; cp -u src/* lib/; echo >> lib/tries; test ! -e ~/fail'\ninputs = 'src'\noutputs = 'lib'\nkeep_outputs = true",
    );
    project.write("src/old", "").run("").ok();
    project.sh("mv src/old src/new; weaver run; test -e lib/old");
    project.write("../fail", "").run("--mode clean").exits(1);
    project.sh("rm ~/fail");
    project.weaver("resume").ok();
    assert_eq!(project.read("lib/tries"), "\n\n");
    project.run("--mode clean").ok();
    project.sh("rm -r lib; weaver run");
    assert_eq!(project.files("lib"), ["lib/new", "lib/tries"]);
}

#[test]
fn the_resume_of_a_clean_run_starts_from_nothing_what_that_had_not_reached() {
    let project = Project::new(
        "[tasks.first]\nrun = 'test ! -e ~/fail'\ncache = true
        [tasks.copy]\nrun = 'mkdir -p lib; cp -u src/* lib/'\ndeps = 'first'\ninputs = 'src'\noutputs = 'lib'\nkeep_outputs = true",
    );
    project.write("src/old", "").sh("weaver run; mv src/old src/new; weaver run");
    project.write("../fail", "").run("--mode clean").exits(1);
    project.sh("rm ~/fail; weaver resume");
    assert_eq!(project.files("lib"), ["lib/new"]);
}

#[test]
fn the_neighbour_of_a_file_with_brackets_in_its_name_is_left_alone() {
    for is_there_at_first in [false, true] {
        let project = Project::new(
            "[tasks.t]\nrun = 'cp in \"dist/[id].js\"'\ninputs = 'in'\noutputs = 'dist/[id].js'",
        );
        project.write("in", "1").write("dist/d.js", "a neighbour");
        if is_there_at_first {
            project.write("dist/[id].js", "old");
        }
        project.run("").ok().says(r"write 'dist/\[id\].js'").never_says("dist/d.js");
        project.write("dist/i.js", "").run("").ok().outcome("t", "up_to_date");
        project.write("in", "2").run("").ok().executes(&["t"]).never_says("displaced");
        project.sh("rm dist/*id*");
        project.write("in", "1").run("").ok().outcome("t", "restored").never_says("displaced");
        project.weaver("clean").ok();
        assert_eq!(project.files("dist"), ["dist/d.js", "dist/i.js"]);
        assert!(!project.holds(".weaver", "a neighbour"));
    }
}

#[test]
fn a_neighbour_that_is_written_as_the_task_ends_is_not_taken_for_the_tasks() {
    let project = Project::new(
        "[tasks.t]\nrun = 'cp in \"dist/[id].js\"'\ninputs = 'in'\noutputs = 'dist/[id].js'",
    );
    project.write("in", "1").run("").ok();
    // A file's time lags by a clock tick, so one written just after the task may seem to be older than its end.
    let ledger = project.in_run("events.ndjson");
    project.sh(&format!(r#"sed -i '/task_finished/s/"time":"2/"time":"3/' {ledger}"#));
    assert!(project.read(&ledger).contains(r#""time":"3"#));
    project.write("dist/i.js", "").write("in", "2");
    // Within a tick of the next run's start, its writer would be sought in that run alone.
    std::thread::sleep(std::time::Duration::from_millis(20));
    project.run("").ok().executes(&["t"]).never_says("displaced");
    project.write("in", "1").run("").ok().outcome("t", "restored").never_says("displaced");
    assert_eq!(project.files("dist"), ["dist/[id].js", "dist/i.js"]);
}

#[test]
fn brackets_that_are_a_set_of_characters_still_clear_all_that_they_match() {
    let project =
        Project::new("[tasks.t]\nrun = 'echo new >> p.c; echo new >> p.h'\noutputs = 'p.[ch]'");
    project.write("p.c", "old").run("").ok().says("displaced");
    // This looks like a word, but what a failed attempt left goes all the same.
    project.write(
        "weaver.toml",
        "[tasks.u]\nrun = 'sleep 0.02; echo new >> x.o; test -e ok'\noutputs = 'x.[oa]'",
    );
    project.run("").exits(1);
    project.write("ok", "").run("").ok();
    assert_eq!([project.read("p.c"), project.read("x.o")], ["new\n", "new\n"]);
}

#[test]
fn restored_outputs_keep_their_order_in_time() {
    // By name, the index comes before its data.
    let project = Project::new(
        "[tasks.t]\nrun = 'cp in a.bam; sleep 0.02; echo index > a.bai; sleep 0.02; cp in z.md5'\ninputs = 'in'\noutputs = ['a.bam', 'a.bai', 'z.md5']",
    );
    let modified = |file: &str| project.path(file).metadata().unwrap().modified().unwrap();
    let is_in_order =
        || modified("a.bam") < modified("a.bai") && modified("a.bai") < modified("z.md5");
    project.write("in", "1").run("").ok();
    for deleted in ["a.bam", "a.bai", "a.bam z.md5", "a.* z.md5", "a.bam"] {
        project.sh(&format!("rm {deleted}"));
        project.run("").ok().outcome("t", "restored");
        assert!(is_in_order(), "{deleted}");
    }
    // Other content must look new to make.
    project.write("in", "2").run("").ok().executes(&["t"]);
    let other_version = modified("z.md5");
    project.write("in", "1").run("").ok().outcome("t", "restored");
    assert!(is_in_order() && modified("a.bam") >= other_version);
    project.run("").ok().outcome("t", "up_to_date");
}

/// The megabytes that the files at or below a path take on the disk.
pub fn disk_usage(project: &Project, path: &str) -> u64 {
    let blocks = |file: &String| project.path(file).metadata().unwrap().blocks();
    project.files(path).iter().map(blocks).sum::<u64>() * 512 / 1_000_000
}

pub const SPARSE: &str = "[tasks.image]
    run = 'truncate -s 300M disk.img; seq 140000 | dd of=disk.img bs=1M seek=100 conv=notrunc 2> /dev/null'
    outputs = 'disk.img'";

#[test]
fn a_sparse_file_keeps_its_holes() {
    let project = Project::new(SPARSE);
    project.run("").ok();
    let sum = project.sh("cksum disk.img; rm disk.img; weaver gc --max-size 10MB > /dev/null");
    project.run("").ok().outcome("image", "restored");
    assert_eq!(project.sh("cksum disk.img"), sum);
    assert!(disk_usage(&project, ".weaver") <= 2 && disk_usage(&project, "disk.img") <= 2);
}

#[test]
fn bytecode_that_appears_in_an_output_folder_is_no_stray_and_does_not_outlive_it() {
    let project = Project::new(
        "[tasks.generate]\nrun = 'mkdir gen gen/__pycache__; cp in gen/a.py; echo made > gen/__pycache__/a.pyc'\ninputs = 'in'\noutputs = 'gen'
        [tasks.import]\nrun = 'ls gen/__pycache__ > seen; echo $$ | tee gen/__pycache__/b.pyc > gen/__pycache__/a.pyc'\ndeps = 'generate'",
    );
    project.write("in", "1").run("").ok();
    project.run("").ok().outcome("generate", "up_to_date").never_says("displaced");
    project.write("in", "2").run("").ok().executes(&["generate", "import"]).never_says("displaced");
    assert_eq!(project.read("seen"), "a.pyc\n");
    project
        .write("gen/stray.py", "")
        .run("")
        .ok()
        .outcome("generate", "restored")
        .says("gen/stray.py");
}
