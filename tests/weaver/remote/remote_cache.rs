//! `--remote`: what is shared, and what is made of a remote that holds something wrong.

use sha2::{Digest, Sha256};

use super::forgery::{field, hex, seal, unseal};
use super::on_stores;
use super::servers::Nginx;
use super::stores::{SECRET, Store};
use crate::harness::*;

const ONE_BLOB: &str = "[tasks.t]\nrun = 'seq 9000 > out'\noutputs = 'out'";

on_stores!(another_path_restores_everything: folder, s3, minio, http);
fn another_path_restores_everything(store: &Store) {
    let graph = r#"
        [tasks.small]
        run = 'cat src/* > small; chmod +x small; echo 7 > "$WEAVER_HANDOFF"; seq 20000'
        inputs = "src/*"
        outputs = "small"
        [tasks.large]
        run = "mkdir large large/empty; seq 2600000 > large/numbers; ln -s numbers large/link"
        outputs = "large"
        [tasks.items]
        foreach = { n = [1, 2] }
        run = "echo {{n}}"
        collect = "items.jsonl"
        [tasks.uncached]
        run = 'cp "$WEAVER_UPSTREAM" upstream'
        deps = "small"
    "#;
    let [first, second] = [(); 2].map(|()| store.project(graph));
    let facts = "stat -c '%A %N' small large/* ; cksum small large/numbers items.jsonl upstream; weaver logs small | cksum";
    for project in [&first, &second] {
        project.sh("mkdir src; for n in $(seq 30); do echo $n > src/$n; done");
    }
    first.run("").ok();
    assert_eq!(store.names("results/").len(), 4, "what is not cached is not shared");
    second.weaver("run --dry-run").ok().prints("the remote cache has its result");
    assert!(!second.exists(".weaver"));
    let restored = second.run("").ok().executes(&["uncached"]).outcome("large", "restored");
    assert!(!restored.stderr.contains("warning"), "{restored}");
    assert_eq!(second.sh(facts), first.sh(facts));
    second.weaver("fsck").ok();
    second.write("src/7", "edited").weaver("explain small").prints("input src/7 changed");
}

on_stores!(a_bad_entry_is_rebuilt_and_replaced: folder, s3, minio, http);
fn a_bad_entry_is_rebuilt_and_replaced(store: &Store) {
    store.project(ONE_BLOB).run("").ok();
    let (blob, result) = (store.only("blobs/"), store.only("results/"));
    let whole = store.get(&blob);
    let flipped = [&whole[..9], b"x", &whole[10..]].concat();
    let damages: [&dyn Fn(); 5] = [
        &|| store.remove(&blob),
        &|| store.put(&blob, &whole[..100]),
        &|| store.put(&blob, &flipped),
        &|| store.put(&blob, &whole.repeat(2)),
        &|| store.put(&result, &store.get(&result)[..100]),
    ];
    for damage in damages {
        damage();
        let project = store.project(ONE_BLOB);
        project.run("").ok().executes(&["t"]).says("is rejected");
        assert_eq!((project.read("out").as_bytes(), &store.get(&blob)), (&whole[..], &whole));
        store.project(ONE_BLOB).run("").ok().outcome("t", "restored");
    }
}

on_stores!(a_result_that_reaches_beyond_its_outputs_writes_nothing: folder, s3, minio, http);
fn a_result_that_reaches_beyond_its_outputs_writes_nothing(store: &Store) {
    let graph = "[tasks.t]\nrun = 'mkdir -p out gen/a; echo x > out/f; echo x > gen/a/f.txt'\noutputs = ['out', 'gen/*/*.txt']";
    store.project(graph).run("").ok();
    let (name, outside) = (store.only("results/"), Project::empty());
    let honest = store.get(&name);
    let escape = outside.path("escaped").display().to_string();
    let cases = [
        ("../escaped", "no path inside a workspace"),
        (&escape, "no path inside a workspace"),
        ("out/../escaped", "no path inside a workspace"),
        ("escaped", "not one of the task's outputs"),
        ("gen/.git/escaped.txt", "not one of the task's outputs"),
        ("out/link/escaped", "below something that is not a folder"),
        ("gen/there/escaped.txt", ""),
    ];
    for (path, cause) in cases {
        store.put(&name, &forged(&honest, path, &outside.root.display().to_string()));
        let project = store.project(graph);
        project.sh(&format!("mkdir gen; ln -s '{}' gen/there", outside.root.display()));
        project.run("").ok().executes(&["t"]).says(cause);
        assert!(
            !project
                .files("..")
                .iter()
                .chain(&outside.files(""))
                .any(|file| file.contains("escaped")),
            "{path}"
        );
        assert!(!project.exists("../escaped") && !project.exists("out/link"));
    }
}

/// The result with a file at `path` and a symlink `out/link` added, and every checksum made right.
fn forged(result: &[u8], path: &str, target: &str) -> Vec<u8> {
    let (mut entry, payload) = unseal(result);
    let outputs = entry["outputs"].as_array_mut().unwrap();
    outputs.push(json!({"path": path, "content": outputs[0]["content"]}));
    outputs.push(json!({"path": "out/link", "content": {"link": target}}));
    outputs.sort_by_key(|output| output["path"].as_str().unwrap().to_owned());
    let mut tree = Sha256::new();
    for output in outputs {
        let (kind, digest) = match &output["content"] {
            Value::String(_) => (b'd', [0; 32]),
            content if content["link"].is_string() => (b'l', Sha256::digest(target).into()),
            _ => (b'f', Sha256::digest("x\n").into()),
        };
        tree.update(
            [&field(output["path"].as_str().unwrap().as_bytes())[..], &[kind], &digest].concat(),
        );
    }
    entry["output_hash"] =
        hex(&Sha256::digest([field(b"output"), field(&tree.finalize()), vec![0, 0]].concat()))
            .into();
    seal(&entry, payload)
}

on_stores!(credentials_reach_no_record_log_or_task: folder, s3, minio, http);
fn credentials_reach_no_record_log_or_task(store: &Store) {
    let project =
        store.project("[tasks.t]\nrun = 'env | tee out'\noutputs = 'out'\npass_env = 'WEAVER_*'");
    let project = project.with("WEAVER_REMOTE_PASSWORD", SECRET).with("RUST_LOG", "trace");
    let ran = project.run("-vv").ok();
    assert!(
        !format!("{}{}", ran.stdout, ran.stderr).contains(SECRET) && !project.holds("", SECRET)
    );
    assert!(project.read("out").contains("WEAVER_TASK=t"));
    assert_eq!(store.names("results/").len(), 1);
}

#[test]
fn a_read_only_remote_is_read_and_never_written() {
    let store = Store::folder();
    store.project(ONE_BLOB).run("--remote-read-only").ok().executes(&["t"]);
    assert!(store.names("").is_empty());
    store.project(ONE_BLOB).run("").ok();
    store.project(ONE_BLOB).run("--remote-read-only").ok().outcome("t", "restored");
}

#[test]
fn the_remote_mends_the_local_cache_and_does_not_answer_for_what_must_execute() {
    let store = Store::folder();
    let project = store.project(ONE_BLOB);
    project.run("").ok();
    project.damage(&project.files(".weaver/cache/blobs")[0]);
    project.sh("rm out");
    project.run("").ok().outcome("t", "restored");
    store.project(ONE_BLOB).run("--mode clean").ok().executes(&["t"]);
    project.weaver("invalidate t").ok();
    project.run("").ok().executes(&["t"]);
}

#[test]
fn what_a_resume_reuses_is_shared_if_the_run_before_did_not_get_to_it() {
    let store = Store::folder();
    let project = store.project(&format!("{ONE_BLOB}\n[tasks.u]\nrun = 'test -e ok'\ndeps = 't'"));
    project.run("--remote-read-only").exits(1);
    project.write("ok", "").run("").ok().outcome("t", "reused");
    store.project(ONE_BLOB).run("").ok().outcome("t", "restored");
}

#[test]
fn a_mistake_in_the_options_is_named_and_no_password_is_repeated() {
    let project = Project::new(ONE_BLOB);
    for (options, cause) in [
        ("--remote ftp://me:SECRET@127.0.0.1", "does not begin with"),
        ("--remote http://me:SECRET/1@127.0.0.1", "%2F"),
        ("--remote s3://me:SECRET@bucket", "AWS_*"),
        ("--remote file://folder", "absolute path"),
        ("--run-key k", "no remote"),
        ("--run-key k --remote http://me:SECRET@127.0.0.1:1", "no create-only writes"),
        ("--run-key k --remote file:///nowhere --remote-read-only", "read-only"),
        ("--executor grpc://me:SECRET@127.0.0.1:1", "--executor-header"),
        ("--executor cloud", "is not `local`"),
        ("--executor-header SECRET", "NAME=VALUE"),
    ] {
        let refused = project.run(options).exits(2).says(cause);
        assert!(!refused.stderr.contains("SECRET") && !project.exists(".weaver"), "{refused}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn https_with_a_password_and_a_certificate_that_is_checked() {
    let nginx = Nginx::start("ssl", "auth_basic test; auth_basic_user_file users;");
    nginx.home.write("users", "me:{PLAIN}p@ss/word\n");
    let project = |credentials: &str| {
        Project::new(ONE_BLOB)
            .with("WEAVER_REMOTE", format!("https://{credentials}127.0.0.1:{}", nginx.port))
    };
    let trusting =
        |project: Project| project.with("SSL_CERT_FILE", nginx.home.path("ca.pem").display());
    project("me:p%40ss%2Fword@").run("").ok().says("certificate");
    let refused = trusting(project("me:wrong@")).run("").ok().says("401");
    assert!(!refused.stderr.contains("wrong") && nginx.home.files("www").is_empty());
    trusting(project("me:p%40ss%2Fword@")).run("").ok().executes(&["t"]);
    let by_variables = trusting(project(""))
        .with("WEAVER_REMOTE_USER", "me")
        .with("WEAVER_REMOTE_PASSWORD", "p@ss/word");
    by_variables.run("").ok().outcome("t", "restored");
    let puts = nginx.home.read("access.log");
    assert!(puts.find("PUT /blobs/").unwrap() < puts.find("PUT /results/").unwrap());
}
