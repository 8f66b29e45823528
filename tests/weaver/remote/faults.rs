//! Whole runs through a proxy that does something to a tenth of the requests, by a seeded draw.
//! `WEAVER_TEST_SEED` gives another seed.

use std::mem::discriminant;
use std::time::Duration;

use super::executors::{Cluster, Engine};
use super::grpc_proxy::{self, GrpcProxy};
use super::http_proxy::{self, HttpProxy};
use super::stores::Store;
use crate::harness::*;

const ITEMS: usize = 40;

/// Items in two stages, a blob of two parts, and steps that must not repeat.
const GRAPH: &str = r#"
    [tasks.make]
    foreach = { n = { range = [0, 20] } }
    run = "seq {{n}} 9000 > {{n}}.made"
    outputs = "{{n}}.made"
    [tasks.sum]
    foreach = { n = { range = [0, 20] } }
    run = "cksum {{n}}.made > {{n}}.sum"
    inputs = "{{n}}.made"
    outputs = "{{n}}.sum"
    [tasks.large]
    run = "seq 1300000 > large"
    outputs = "large"
    [tasks.publish]
    foreach = { n = [1, 2, 3, 4] }
    run = "mark publish-{{n}}"
    deps = "sum"
    idempotent = false
    [tasks.all]
    run = "gate all; cksum large *.sum > all"
    deps = ["publish", "sum", "large"]
    outputs = "all"
"#;

/// Gives each tenth caller, on average, a fault. They come in turn, so that each kind occurs.
fn draw<F: Clone>(none: F, faults: Vec<F>) -> impl FnMut() -> F {
    let seed = std::env::var("WEAVER_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, mut faults) = (fastrand::Rng::with_seed(seed), faults.into_iter().cycle());
    move || if rng.u8(..10) == 0 { faults.next().unwrap() } else { none.clone() }
}

fn faulty(store: &Store) -> HttpProxy {
    use http_proxy::Fault::*;
    let slow_down = Answer(503, "<Error><Code>SlowDown</Code></Error>");
    let faults = vec![
        Drop,
        Stall,
        TruncateRequest,
        TruncateResponse,
        Throttle(4 << 20),
        LoseReply,
        Answer(429, ""),
        slow_down,
    ];
    let mut draw = draw(None, faults);
    HttpProxy::start(store.port(), move |_| draw())
}

#[track_caller]
fn has_the_right_outputs(project: &Project) {
    let clean = Project::new(GRAPH);
    clean.open("all").run("").ok();
    let sums = "cksum all large *.made *.sum";
    assert_eq!(project.sh(sums), clean.sh(sums));
}

fn publishes(project: &Project) -> Vec<usize> {
    (1..=4).map(|n| project.count(&format!("publish-{n}"))).collect()
}

#[test]
#[ignore = "needs nginx and MinIO"]
fn a_shared_cache_keeps_nine_in_ten_of_its_hits() {
    for store in [Store::http(), Store::minio()] {
        let proxy = faulty(&store);
        let [first, second] = [(); 2].map(|()| store.project_at(proxy.port, GRAPH));
        first.open("all").run("").ok();
        let ran = second.open("all").run("").ok();
        let misses = ran.started().iter().filter(|name| !name.starts_with("publish")).count();
        println!(
            "{misses} misses, {} faults in {} requests",
            proxy.faults().len(),
            proxy.requests().len()
        );
        assert!(misses <= ITEMS / 10 && proxy.faults().len() >= 8, "{ran}");
        has_the_right_outputs(&second);
    }
}

#[test]
#[ignore = "needs MinIO"]
fn a_run_key_carries_a_killed_run_to_another_machine() {
    let store = Store::minio();
    let proxy = faulty(&store);
    let [first, second] = [(); 2].map(|()| store.project_at(proxy.port, GRAPH));
    let live = first.start("--run-key k");
    first.reach("all");
    live.kill();
    // Rather than wait a minute for the heartbeat to grow old, say that it has.
    let claim = store.names("keys/").into_iter().find(|name| name.contains("claims")).unwrap();
    let ended = br#"{"schema_version":1,"count":0,"ended":true}"#;
    store.put(&claim.replace("claims", "heartbeats"), ended);
    second.open("all").run("--run-key k --wait").ok().executes(&["all"]);
    assert_eq!((publishes(&first), publishes(&second)), (vec![1; 4], vec![0; 4]));
    assert!(proxy.faults().len() >= 8);
    has_the_right_outputs(&second);
}

/// If an `Execute` of a step that must not repeat gets no answer, nothing shows whether the server has
/// it. The run then stops, and the test answers for the step as a person would.
#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_executor_runs_everything_and_repeats_no_step_that_must_not() {
    use grpc_proxy::Fault::*;
    let mut cluster = Cluster::reapi(Project::empty());
    let Engine::Reapi(casd) = &cluster.engine else { unreachable!() };
    let slow = Throttle(Duration::from_millis(5));
    let mut draw = draw(None, vec![Drop, Stall, Truncate, slow, LoseReply, Http(429), Http(503)]);
    let proxy = GrpcProxy::start(casd.port, move |_| draw());
    cluster.flag = format!("--executor grpc://127.0.0.1:{}/main", proxy.port);
    let project = cluster.graph(GRAPH).open("all");
    let mut ran = cluster.run("");
    for _ in 0..4 {
        if ran.code == Some(4) && ran.stderr.contains("is not idempotent and so is not sent again")
        {
            ran = cluster.run("-k");
        }
        if ran.code == Some(5) {
            ran = cluster.run("--in-doubt skip");
        }
    }
    let ran = ran.ok();
    let skipped =
        project.sh("cat .weaver/runs/*/events.ndjson").matches("in_doubt_decided").count();
    let published = publishes(project);
    println!("{skipped} in doubt, {} faults", proxy.faults().len());
    assert!(published.iter().all(|&count| count <= 1), "{published:?}{ran}");
    assert!(published.iter().sum::<usize>() + skipped >= 4, "{published:?}{ran}");
    let kinds = std::collections::HashSet::<_>::from_iter(proxy.faults().iter().map(discriminant));
    assert_eq!(kinds.len(), 6);
    has_the_right_outputs(project);
}
