//! What weaver makes of each thing that a store may do to a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::http_proxy::{Fault, Head, HttpProxy};
use super::servers::Nginx;
use super::stores::Store;
use super::unwell_caches::chain;
use crate::harness::*;

const ONCE: &str = "[tasks.t]\nrun = 'mark'\nidempotent = false";

fn making(bytes: usize) -> String {
    format!("[tasks.t]\nrun = 'seq 99999999 | head -c {bytes} > out'\noutputs = 'out'")
}

fn is_claim(head: &Head) -> bool {
    head.starts_with("put ") && head.contains("/claims/")
}

fn is_completion(head: &Head) -> bool {
    head.starts_with("post ") && head.contains("uploadid=")
}

/// The run has no warning, and another machine then has its result.
#[track_caller]
fn shares(store: &Store, proxy: &HttpProxy, graph: &str) {
    store.project_at(proxy.port, graph).run("").ok().executes(&["t"]).never_says("warning");
    assert!(!proxy.faults().is_empty());
    store.project(graph).run("").ok().executes(&[]);
}

#[test]
#[ignore = "needs moto"]
fn a_store_that_ignores_if_none_match_is_a_cache_and_holds_no_key() {
    let store = Store::s3();
    let proxy = HttpProxy::start(store.port(), |_| Fault::Strip("if-none-match"));
    let project = store.project_at(proxy.port, ONCE);
    for _ in 0..2 {
        project.run("--run-key k").exits(2).executes(&[]).says("ignores `If-None-Match`");
    }
    let refusal = Fault::Answer(501, "<Code>NotImplemented</Code>");
    let refusing = HttpProxy::once(store.port(), refusal, |head| head.contains("if-none-match"));
    store
        .project_at(refusing.port, ONCE)
        .run("--run-key k")
        .exits(2)
        .says("refuses `If-None-Match`");
    assert!(store.names("keys/").iter().all(|name| !name.contains("claims")));
    shares(&store, &proxy, &making(100));
}

#[test]
#[ignore = "needs MinIO"]
fn a_claim_survives_a_conflict_and_a_lost_reply() {
    let store = Store::minio();
    let conflict = "<Error><Code>ConditionalRequestConflict</Code></Error>";
    let faults = [Fault::Answer(409, conflict), Fault::Answer(409, ""), Fault::LoseReply];
    for (key, fault) in faults.into_iter().enumerate() {
        let proxy = HttpProxy::once(store.port(), fault, is_claim);
        store.project_at(proxy.port, ONCE).run(&format!("--run-key {key}")).ok().executes(&["t"]);
        assert_eq!(proxy.faults(), [fault]);
    }
    assert_eq!(store.names("keys/").iter().filter(|name| name.contains("claims")).count(), 3);
}

#[test]
#[ignore = "needs MinIO"]
fn a_stalled_request_is_retried() {
    let store = Store::minio();
    store.project(&chain()).run("").ok();
    let proxy = HttpProxy::once(store.port(), Fault::Stall, |head| head.starts_with("get "));
    store.project_at(proxy.port, &chain()).run("").ok().executes(&[]).never_says("warning");
    let proxy = HttpProxy::once(store.port(), Fault::Stall, |head| head.starts_with("put "));
    shares(&store, &proxy, &making(100));
}

#[test]
#[ignore = "needs nginx"]
fn a_cache_that_recovers_is_read_again_and_gets_what_it_missed() {
    let store = Store::http();
    let late = "[tasks.wait]\nrun = 'gate wait'\n[tasks.late]\nrun = 'touch late'\noutputs = 'late'\ndeps = 'wait'\n";
    store.project(late).open("wait").run("").ok();
    let is_down = Arc::new(AtomicBool::new(true));
    let proxy = HttpProxy::start(store.port(), {
        let is_down = is_down.clone();
        move |_| if is_down.load(Ordering::SeqCst) { Fault::Answer(503, "") } else { Fault::None }
    });
    let graph = late.to_owned() + &making(9);
    let project = store.project_at(proxy.port, &graph);
    let mut live = project.start("-j2");
    live.until(1, r#""outcome":"executed""#);
    is_down.store(false, Ordering::SeqCst);
    eventually("an upload", || proxy.requests().iter().any(|(head, _)| head.starts_with("put ")));
    project.open("wait");
    let ran = live.wait().ok().says("until it answers again").outcome("late", "restored");
    assert_eq!(ran.events("warning").len(), 1);
    store.project(&graph).run("t").ok().executes(&[]);
}

#[test]
#[ignore = "needs nginx"]
fn lookups_that_fail_on_a_cold_cache_cost_no_upload() {
    let store = Store::http();
    let mut lookups = Vec::new();
    let proxy = HttpProxy::start(store.port(), move |head| {
        let line = head.lines().next().unwrap().to_owned();
        if line.starts_with("get ") && !lookups.contains(&line) {
            lookups.push(line.clone());
        }
        let is_hit = [2, 8].iter().any(|&nth| lookups.get(nth) == Some(&line));
        if is_hit { Fault::Answer(503, "") } else { Fault::None }
    });
    store.project_at(proxy.port, &chain()).run("").ok().says("503");
    store.project(&chain()).run("").ok().executes(&[]);
}

/// The kernel takes the whole body at once, and the store has it nine seconds later.
#[test]
#[ignore = "needs nginx"]
fn an_upload_finishes_on_a_slow_link() {
    let store = Store::http();
    let is_blob = |head: &Head| head.starts_with("put /cache/blobs/");
    let proxy = HttpProxy::once(store.port(), Fault::Throttle(100_000), is_blob);
    shares(&store, &proxy, &making(900_000));
    assert_eq!(proxy.requests().iter().filter(|(head, _)| is_blob(head)).count(), 1);
}

#[test]
#[ignore = "needs nginx"]
fn a_refused_write_costs_only_that_result() {
    let store = Store::http();
    store.project(&chain()).run("").ok();
    for status in [400, 409, 413, 507] {
        // The first result is refused, and the last is new too.
        let graph = chain()
            .replace("seq 1 9000", &format!("seq 1 9000 > o1 # {status}"))
            .replace("seq 20 9000", &format!("seq {status} 9000"));
        let mut refused = None;
        let proxy = HttpProxy::start(store.port(), move |head| {
            let line = head.lines().next().unwrap().to_owned();
            let is_refused =
                head.starts_with("put ") && *refused.get_or_insert(line.clone()) == line;
            if is_refused { Fault::Answer(status, "") } else { Fault::None }
        });
        let ran = store.project_at(proxy.port, &graph).run("").ok().executes(&["t1", "t20"]);
        assert_eq!(ran.says(&format!("it answered {status}")).events("warning").len(), 1);
        assert_eq!(store.project(&graph).run("").ok().started().len(), 1);
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_server_with_a_limit_on_bodies_takes_the_small_results() {
    let nginx = Nginx::start("", "location / { client_max_body_size 100k; }");
    let graph =
        making(3_000_000) + "\n[tasks.small]\nrun = 'touch small'\noutputs = 'small'\ndeps = 't'";
    let machine =
        || Project::new(&graph).with("WEAVER_REMOTE", format!("http://127.0.0.1:{}", nginx.port));
    machine().run("").ok().says("413").says("let the server take requests of 8 MiB");
    machine().run("").ok().executes(&["t"]);
}

#[test]
#[ignore = "needs MinIO"]
fn a_multipart_upload_survives_each_way_in_which_its_completion_fails() {
    let store = Store::minio();
    let faults = [
        Fault::LoseReply,
        Fault::Answer(200, "<Error><Code>InternalError</Code></Error>"),
        Fault::Delay(Duration::from_millis(4200)),
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        let proxy = HttpProxy::once(store.port(), fault, is_completion);
        shares(&store, &proxy, &making(17_000_000 + number));
        let completions = proxy.requests().iter().filter(|(head, _)| is_completion(head)).count();
        assert_eq!(completions, if let Fault::Delay(_) = fault { 1 } else { 2 });
    }
}

#[test]
#[ignore = "needs nginx and MinIO"]
fn a_download_that_breaks_goes_on_where_it_stopped() {
    for store in [Store::http(), Store::minio()] {
        let graph = making(6_000_000);
        store.project(&graph).run("").ok();
        let is_blob = |head: &Head| head.starts_with("get ") && head.contains("/blobs/");
        let proxy = HttpProxy::once(store.port(), Fault::TruncateResponse, is_blob);
        store.project_at(proxy.port, &graph).run("").ok().executes(&[]).never_says("warning");
        assert!(proxy.requests().last().unwrap().0.contains("range: bytes="));
    }
}

#[test]
#[ignore = "needs MinIO"]
fn a_missing_bucket_and_a_wrong_secret_are_named_after_one_request() {
    let store = Store::minio();
    for (name, value, code) in [
        ("WEAVER_REMOTE", "s3://absent", "(NoSuchBucket)"),
        ("AWS_SECRET_ACCESS_KEY", "wrong", "(SignatureDoesNotMatch)"),
    ] {
        let proxy = HttpProxy::start(store.port(), |_| Fault::None);
        let project = store.project_at(proxy.port, &chain()).with(name, value);
        project.run("--remote-read-only").ok().says(code);
        assert_eq!(proxy.requests().len(), 1);
    }
}

/// The bound is a promise about timeouts: each of its last writes would otherwise be tried for 30 s.
#[test]
#[ignore = "needs MinIO"]
fn a_run_that_is_stopped_does_not_wait_for_its_keys_store() {
    let store = Store::minio();
    let proxy = HttpProxy::start(store.port(), {
        let mut is_down = false;
        move |head| {
            is_down |= head.contains("/blobs/");
            if is_down { Fault::Answer(503, "") } else { Fault::None }
        }
    });
    let project = store.project_at(proxy.port, &making(500_000));
    let live = project.start("--run-key k --stale-after 1h --grace 0s");
    eventually("the outage", || proxy.faults().len() > 1);
    let began = std::time::Instant::now();
    assert!(matches!(live.interrupt().code, Some(4 | 130)));
    assert!(began.elapsed() < Duration::from_secs(20));
}
