//! Observations beyond one machine: in the remote cache, under a run key, and through executors.

use sha2::{Digest, Sha256};

use super::executors::{Cluster, Engine, on_executors};
use super::forgery::{field, hex, seal, unseal};
use super::on_stores;
use super::stores::Store;
use crate::harness::*;
use crate::observed::lua::{HEADER, including, tasks};
use crate::observed::{DEFAULTS, settles};

const COPY: &str =
    "[tasks.t]\nrun = 'cat a > out; ls -l /usr/bin > /dev/null'\noutputs = 'out'\nobserve = true";

fn checkout(store: &Store, graph: &str, a: impl ToString) -> Project {
    let project = store.project(graph);
    project.write("a", a.to_string());
    project
}

on_stores!(each_checkout_gets_the_result_that_holds_for_it: folder, s3, minio, http);
fn each_checkout_gets_the_result_that_holds_for_it(store: &Store) {
    checkout(store, &COPY.replace("true", "false"), 0).run("").ok();
    for value in 0..4 {
        settles(&checkout(store, COPY, value), &["t"]);
    }
    for value in 0..4 {
        let project = checkout(store, COPY, value);
        project.weaver("run --dry-run").ok().prints("the remote cache has its result");
        assert!(!project.exists(".weaver"));
        settles(&project, &[]).outcome("t", "restored");
        assert_eq!(project.read("out"), value.to_string());
        project.weaver("fsck").ok();
    }
    assert_eq!((store.names("observed/").len(), store.names("results/").len()), (4, 1));
}

#[test]
fn a_remote_keeps_the_newest_sixteen_results_of_a_key() {
    let store = Store::folder();
    let project = checkout(&store, COPY, "");
    for value in 0..18 {
        project.write("a", value.to_string()).run("").ok();
    }
    assert_eq!(store.names("observed/").len(), 16);
    for (value, outcome) in [(2, "restored"), (17, "restored"), (1, "executed")] {
        checkout(&store, COPY, value).run("").ok().outcome("t", outcome);
    }
}

#[test]
fn an_older_unobserved_result_does_not_answer_once_a_change_has_been_seen() {
    let store = Store::folder();
    let project = store.project(&COPY.replace("observe = true", ""));
    project.write("a", "1").run("").ok();
    project.run("--observe").ok().executes(&["t"]);
    let dry = project.write("a", "2").run("--dry-run").ok();
    assert_eq!(project.run("").ok().executes(&["t"]).follows(&dry), 1);
}

#[test]
fn lua_comes_whole_from_a_remote_at_another_path() {
    let store = Store::folder();
    for outcome in ["executed", "restored"] {
        let project = store.project("");
        let units = lua_sources::copy_to(&project.path("src"));
        project.write("weaver.toml", format!("{DEFAULTS}{}", tasks(&units, "", "")));
        project.run("").ok().says(&format!(": {} {outcome}", units.len() + 1));
        crate::lua::check(&project);
    }
}

#[test]
fn under_a_run_key_another_machine_checks_a_checkpoints_observations() {
    let store = Store::folder();
    let graph = format!(
        "{DEFAULTS}[tasks.t]\nrun = 'cat a; ls -l /usr/bin'\n[tasks.last]\nrun = 'false'\ndeps = 't'"
    );
    for (value, outcome) in [(1, "executed"), (1, "reused"), (2, "executed"), (2, "reused")] {
        checkout(&store, &graph, value).run("--run-key k").exits(1).outcome("t", outcome);
    }
}

/// The result with another list of the workspace's paths, and with its id and its checksum made right.
fn forged(result: &[u8], list: &[u8], size: u64) -> Vec<u8> {
    let bytes = |digest: &Value| -> Vec<u8> {
        let text = digest.as_str().unwrap();
        (0..32).map(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap()).collect()
    };
    let (mut entry, payload) = unseal(result);
    entry["observed"]["workspace"] = json!({"digest": hex(&Sha256::digest(list)), "size": size});
    let observed = &entry["observed"];
    let parts =
        [&observed["rules"], &observed["workspace"]["digest"], &observed["system"]["digest"]];
    let parts = parts.map(|digest| field(&bytes(digest))).concat();
    let observations =
        Sha256::digest([field(b"observations"), field(&[0]), vec![3], parts].concat());
    entry["id"] = hex(&Sha256::digest(
        [field(b"observed"), field(&bytes(&entry["key"])), field(&observations)].concat(),
    ))
    .into();
    seal(&entry, payload)
}

#[test]
fn forged_observations_are_bounded_and_write_nothing() {
    const HEADER: &[u8] = b"weaver-observations 1\n";
    let (workspace, root) = (0, 2);
    // A file with some digest that the command is said to have left behind.
    let leftover = |base: u8, path: &str| {
        [HEADER, &[0, base, path.len() as u8], path.as_bytes(), &[4, 0, 0, 1, 32], &[7; 32], &[1]]
            .concat()
    };
    // Each record repeats the path before it, which says that `x` is absent.
    let many = [HEADER, &[0, workspace, 1, b'x', 0, 0], &[1, workspace, 0, 0, 0].repeat(1_000_000)]
        .concat();
    let store = Store::folder();
    checkout(&store, COPY, 1).run("").ok();
    let name = store.only("observed/");
    let honest = store.get(&name);
    let run_with = |list: &[u8], size: Option<u64>| {
        store.put(&name, &forged(&honest, list, size.unwrap_or(list.len() as u64)));
        store.put(&format!("blobs/{}", hex(&Sha256::digest(list))), list);
        let project = checkout(&store, COPY, 2);
        project.sh("mkfifo pipe");
        let ran = project.run("--remote-read-only").ok();
        assert!(!project.exists("escaped") && !project.exists("../escaped"));
        ran
    };
    // The forgery itself is accepted, so the others are refused for their content.
    run_with(HEADER, None).outcome("t", "restored");
    for path in ["escaped", "../escaped", "pipe"] {
        run_with(&leftover(workspace, path), None).executes(&["t"]).never_says("warning");
    }
    for path in ["/dev/zero", "/proc/kcore"] {
        run_with(&leftover(root, path), None).executes(&["t"]);
    }
    for (list, size, cause) in [
        (&leftover(workspace, "a/../../escaped")[..], None, "malformed"),
        (&leftover(root, "relative"), None, "malformed"),
        (&many, None, "too large"),
        (HEADER, Some(1 << 40), "too large"),
        (HEADER, Some(3), "missing or damaged"),
    ] {
        run_with(list, size).executes(&["t"]).says("is rejected").says(cause);
    }
}

on_executors!(lua_builds_with_depfiles);
fn lua_builds_with_depfiles(cluster: &Cluster) {
    let units = lua_sources::copy_to(&cluster.project.path("src"));
    let is_slurm = matches!(cluster.engine, Engine::Slurm(_));
    let inputs = if is_slurm { "" } else { "inputs = ['src/UNIT.c', 'src/*.h']" };
    let project =
        cluster.graph(&tasks(&units, "-MD", &format!("depfile = 'build/UNIT.d'\n{inputs}")));
    let first = cluster.run("").ok().never_says("warning");
    assert_eq!(first.events("task_submitted").len(), units.len() + 1);
    crate::lua::check(project);
    cluster.run("").ok().executes(&[]);
    project.run("").ok().executes(&[]);
    if is_slurm {
        project.write(HEADER, project.read(HEADER) + "/* a comment */\n");
        cluster.run("").ok().executes(&including(project, &units, "-MM", HEADER));
    }
}

on_executors!(a_task_that_declares_nothing_is_observed_here);
fn a_task_that_declares_nothing_is_observed_here(cluster: &Cluster) {
    let project = cluster.graph("[tasks.bare]\nrun = 'cp a bare'\noutputs = 'bare'\n[tasks.declared]\nrun = 'cp a declared'\ninputs = 'a'\noutputs = 'declared'");
    for value in ["1", "2"] {
        project.write("a", value);
        let ran = cluster
            .run("--observe")
            .ok()
            .says("`bare` runs on this machine")
            .says("commands are not observed on");
        assert_eq!(ran.events("task_submitted").len(), 1);
        assert_eq!([project.read("bare"), project.read("declared")], [value; 2]);
        cluster.run("--observe").ok().executes(&[]);
    }
}
