//! What a task declares, and what is known of its result, holds on other machines too.

use super::executors::{Cluster, Engine};
use super::on_stores;
use super::stores::Store;
use crate::harness::*;
use crate::{environment, once, outputs, places, privacy};

const KEY: &str = "--run-key pipeline --stale-after 2s";

/// The folder of a `file://` remote, relative to a project that is the only one beside it.
fn with_own_remote(project: Project) -> Project {
    let remote = format!("file://{}/remote", project.home.path().display());
    project.with("WEAVER_REMOTE", remote)
}

#[test]
fn a_folder_keeps_private_outputs_private_as_a_cache_and_under_a_run_key() {
    for (flags, copies) in [("", 3), (KEY, 4)] {
        let project = with_own_remote(Project::new(privacy::KEYS));
        project.sh(&format!("umask 022; weaver run {flags}; rm -r .weaver keys vault public"));
        let exposed = privacy::exposure(&project, "../remote", "PRIVATE-42");
        assert!(exposed.len() >= copies && !exposed.contains(&true), "{exposed:?}");
        assert!(privacy::exposure(&project, "../remote/results", "PUBLIC-42")[0]);
        assert!(project.sh(&format!("umask 022; weaver run {flags} 2>&1")).contains("3 restored"));
        privacy::has_private_keys(&project);
    }
}

#[test]
fn no_secret_reaches_the_remote() {
    let project = with_own_remote(privacy::talkative(Project::new(privacy::TALKATIVE)));
    project.run(KEY).ok();
    assert!(
        project.holds("../remote", "*** and north-1")
            && !project.holds("../remote", privacy::TOKEN)
    );
}

#[test]
fn holes_survive_the_way_through_a_remote() {
    let project = with_own_remote(Project::new(outputs::SPARSE));
    project.sh("weaver run; rm -r .weaver disk.img");
    project.run("").ok().outcome("image", "restored");
    assert!(
        ["../remote", ".weaver", "disk.img"]
            .iter()
            .all(|path| outputs::disk_usage(&project, path) <= 2)
    );
}

on_stores!(a_result_that_holds_a_path_answers_only_there: folder, http, s3, minio);
fn a_result_that_holds_a_path_answers_only_there(store: &Store) {
    store.project(places::BOUND).run("").ok();
    let second = store.project(places::BOUND);
    second.run("").ok().executes(&["declared", "link", "script"]).never_says("warning");
    second.sh("rm -r .weaver tool link where");
    second.run("").ok().executes(&[]);
}

on_stores!(a_new_clone_under_the_same_run_key_does_not_repeat_a_once_task: folder, s3, minio);
fn a_new_clone_under_the_same_run_key_does_not_repeat_a_once_task(store: &Store) {
    let clone = |version: &str| {
        let project = store.project(&format!("{}{}\ndeps = 'publish'", once::GRAPH, once::BUMP));
        project.write("version", version);
        project
    };
    clone("v1").run(KEY).ok().says("4 executed");
    for flags in ["", "--no-resume", "--mode clean"] {
        let again = clone("v1");
        again.run(&format!("{KEY} {flags}")).ok();
        assert!(again.marks().is_empty() && again.read("receipt").starts_with("v1"), "{flags}");
    }
    let deliberate = clone("v1");
    deliberate.weaver(&format!("retry publish {KEY}")).ok();
    clone("v1").run(KEY).ok().outcome("publish", "reused");
    assert_eq!(deliberate.marks(), ["v1"]);

    clone("v2").write("../fail", "").run(KEY).exits(1);
    clone("v2").run(KEY).exits(5).says("`publish` is in doubt");
    clone("v1").run("--run-key another").ok().outcome("publish", "executed");
}

#[test]
fn a_result_upstream_that_holds_its_path_does_not_let_a_clone_elsewhere_publish_again() {
    let store = Store::folder();
    let more = "[tasks.test]\nrun = 'true'\ndeps = 'script'\ncache = true
        [tasks.publish]\nrun = 'mark'\ndeps = 'test'\nonce = true";
    let [first, second] = [(); 2].map(|()| store.project(&format!("{}\n{more}", places::BOUND)));
    first.run(KEY).ok();
    second.run(KEY).exits(5).says("from the same sources");
    assert_eq!((first.count("publish"), second.count("publish")), (1, 0));
}

#[test]
fn a_once_task_holds_under_a_run_key_when_the_local_cache_is_deleted() {
    let project = with_own_remote(Project::new(once::GRAPH));
    project.write("version", "v1").sh(&format!("weaver run {KEY}; rm -r .weaver/cache"));
    project.run(KEY).ok().outcome("publish", "reused");
}

#[test]
#[cfg(debug_assertions)]
fn dying_at_any_write_under_a_run_key_lets_no_clone_repeat_it() {
    for nth in 1.. {
        let project = with_own_remote(Project::new(once::BUMP));
        project.write("version", "v1");
        let struck = Ran::of(
            project.command(&format!("run {KEY}")).env("WEAVER_TEST_FAULT", format!("die:{nth}")),
        );
        // The workspace goes on by itself if it can, and then a clone has the file as it was before.
        let age = "test ! -d ~/remote || find ~/remote -exec touch -d 2020-01-01 {} +";
        project.sh(age);
        project.run(KEY);
        project.write("version", "v1").sh(&format!("rm -rf .weaver; {age}"));
        once::finish(&project, KEY, project.count("bump") > 0);
        assert_eq!(project.count("bump"), 1, "at {nth}");
        if struck.code.is_some() {
            return assert!(nth > 30, "only {nth} operations");
        }
    }
}

#[test]
fn a_new_clone_executes_a_task_that_declares_nothing_again_only_if_the_commit_differs() {
    let store = Store::folder();
    for (code, expected) in
        [("1", &["lint", "test"][..]), ("1", &["test"]), ("2", &["lint", "test"])]
    {
        let clone =
            store.project("[tasks.lint]\nrun = 'true'\n[tasks.test]\nrun = 'false'\ndeps = 'lint'");
        clone.write("code", code).sh("git init -q; git add .");
        clone.run(KEY).exits(1).executes(expected);
    }
}

super::executors::on_executors!(each_declaration_works_on_an_executor_or_stays_here_and_says_why);
fn each_declaration_works_on_an_executor_or_stays_here_and_says_why(cluster: &Cluster) {
    let graph = r#"
        [tasks.format]
        run = "sed -i s/X/x/ src/a"
        modifies = "src/*"
        [tasks.build]
        run = '''
        test $WEAVER_ATTEMPT = 2; mkdir -p dist/cache; echo junk > dist/cache/x
        echo "$(cat src/a) $ODD $WEAVER_CPUS $WEAVER_MEMORY ${CUDA_VISIBLE_DEVICES-none}" > dist/data; sleep 0.1; echo > dist/a.index
        '''
        inputs = [{ git = "src" }]
        outputs = ["dist", "!dist/cache"]
        optional_outputs = "report"
        env_file = "plain.env"
        tools = [{ run = "echo 1" }]
        memory = ["10MiB", "20MiB"]
        retries = 1
        [tasks.secret]
        run = 'echo "got $DB_PASSWORD"'
        env_file = "secret.env"
        cache = true
        [tasks.publish]
        run = "echo >> ../published"
deps = "build"
        once = true
    "#;
    let project = cluster.graph(&format!("{graph}{}", environment::long_script()));
    project
        .write("src/a", "X")
        .write("plain.env", "ODD=\"it's \\$(odd)\"")
        .write("secret.env", "DB_PASSWORD=from-a-file");
    project.sh("git init -q");
    let ran = Ran::of(
        project.command(&format!("run --json {}", cluster.flag)).env("CUDA_VISIBLE_DEVICES", "3"),
    );
    let ran = ran
        .ok()
        .says("`format` runs on this machine: it edits files in place")
        .says("got ***")
        .says("flaky: `build`");
    let mut sent: Vec<String> =
        ran.events("task_submitted").iter().map(|it| it["task"].as_str().unwrap().into()).collect();
    sent.sort();
    match cluster.engine {
        Engine::Slurm(_) => assert_eq!(sent, ["build", "build", "long", "publish", "secret"]),
        Engine::Reapi(_) => {
            assert_eq!(sent, ["build", "build", "long"]);
            ran.says("the server would store DB_PASSWORD").says("and it has `once`");
        }
    }
    assert_eq!(
        [project.read("dist/data"), project.read("out")],
        ["x it's $(odd) 1 20971520 none\n", "sh 0 7000\n"]
    );
    project.sh("test ! dist/data -nt dist/a.index");
    cluster.run("").ok().executes(&[]);
    assert!(project.read("../published") == "\n" && !project.holds(".weaver", "from-a-file"));
}
