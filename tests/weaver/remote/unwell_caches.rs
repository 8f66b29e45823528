//! A remote cache that is down, hangs or refuses costs one warning and a bounded wait.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use super::http_proxy::{Fault, HttpProxy};
use super::servers::Nginx;
use super::stores::{SECRET, Store};
use crate::harness::*;

/// A chain, so that a wait for each task would add up.
pub fn chain() -> String {
    let task = |n: usize| {
        format!(
            "[tasks.t{n}]\nrun = 'seq {n} 9000 > o{n}'\noutputs = 'o{n}'\ndeps = 't{}'\n",
            n - 1
        )
    };
    (1..=20).map(task).collect::<String>() + "[tasks.t0]"
}

/// The bound is a promise about timeouts, and lies seconds beyond what they add up to.
#[track_caller]
fn goes_on(project: &Project, cause: &str) {
    let began = Instant::now();
    Project::new(&project.read("weaver.toml")).run("").ok();
    let (without, began) = (began.elapsed(), Instant::now());
    let ran = project.run("").ok().says(cause);
    assert!(began.elapsed() < without + Duration::from_secs(10), "{ran}");
    assert_eq!((ran.events("warning").len(), ran.started().len()), (1, 20), "{ran}");
    assert!(!ran.stderr.contains(SECRET) && !project.holds(".weaver", SECRET), "{ran}");
}

fn at(port: u16) -> Project {
    Project::new(&chain()).with("WEAVER_REMOTE", format!("http://me:{SECRET}@127.0.0.1:{port}"))
}

fn s3_at(endpoint: String) -> Project {
    let project = Project::new(&chain())
        .with("WEAVER_REMOTE", "s3://bucket")
        .with("AWS_ENDPOINT_URL", endpoint);
    project
        .with("AWS_ACCESS_KEY_ID", "test")
        .with("AWS_SECRET_ACCESS_KEY", "test")
        .with("AWS_SESSION_TOKEN", SECRET)
}

#[test]
fn one_that_is_down_or_misconfigured() {
    goes_on(&at(free_port()), "refused");
    goes_on(&s3_at("127.0.0.1:1".into()), "AWS_ENDPOINT_URL is not");
    goes_on(
        &s3_at("http://127.0.0.1:1".into()).with("AWS_ACCESS_KEY_ID", "pasted\n"),
        "line break",
    );
    let store = Store::folder();
    store.set_reachable(false);
    goes_on(&store.project(&chain()), "the remote cache file://");
}

/// A small answer is asked for again, and a large one is resumed.
#[test]
fn one_that_stops_in_the_middle_of_an_answer() {
    let stops_in = |length: usize| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let project = at(listener.local_addr().unwrap().port());
        let server = std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\nweaver").unwrap();
            (listener, stream)
        });
        goes_on(&project, "no answer in 5s");
        server.join().unwrap();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| stops_in(100));
        stops_in(5_000_000);
    });
}

/// An upload may be silent for long only while the store itself answers, and not a gateway before it.
#[test]
fn one_that_hangs_in_an_upload_behind_a_gateway() {
    let mut is_down = false;
    let mock = HttpProxy::start(free_port(), move |head| {
        is_down |= head.starts_with("put ");
        match head.starts_with("put ") {
            true => Fault::Stall,
            false => Fault::Answer(if is_down { 503 } else { 404 }, ""),
        }
    });
    let project = at(mock.port);
    goes_on(project.edit("weaver.toml", "9000", "90000"), "the remote cache http://");
}

/// Its upload begins with a read, of the key's slots.
#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn one_that_falls_silent_before_an_observed_result_is_uploaded() {
    let mut requests = 0;
    let mock = HttpProxy::start(free_port(), move |_| {
        requests += 1;
        if requests == 1 { Fault::Answer(404, "") } else { Fault::Stall }
    });
    let project = at(mock.port);
    project.write("weaver.toml", "[tasks.t]\nrun = 'touch out'\noutputs = 'out'\nobserve = true");
    project.run("").ok().executes(&["t"]).says("no answer in 5s");
    assert!(mock.requests().iter().all(|(head, _)| !head.contains("/blobs/")));
}

/// It gives this answer to every path but those of Bazel's own cache.
#[test]
fn bazel_remote_is_named() {
    let answer = "resource name must be a SHA256 hash in hex, got '/results/0'";
    let mock = HttpProxy::start(free_port(), move |_| Fault::Answer(400, answer));
    goes_on(&at(mock.port), "this is bazel-remote, which takes only `ac/` and `cas/`");
    assert_eq!(mock.requests().len(), 1);
}

#[test]
#[ignore = "needs nginx and MinIO"]
fn one_that_hangs() {
    for store in [Store::http(), Store::minio()] {
        store.set_reachable(false);
        goes_on(&store.project(&chain()), "no answer in 5s");
    }
}

#[test]
#[ignore = "needs nginx"]
fn one_that_answers_403_or_500_and_repeats_the_credentials() {
    for status in [403, 500] {
        let body =
            "<Error><Code>Sorry</Code>$http_authorization $http_x_amz_security_token</Error>";
        let nginx = Nginx::start("", &format!("return {status} '{body}';"));
        goes_on(&at(nginx.port), &format!("it answered {status}"));
        goes_on(&s3_at(format!("http://127.0.0.1:{}", nginx.port)), "(Sorry)");
    }
}

#[test]
#[ignore = "needs nginx"]
fn one_that_refuses_only_writes_is_still_read() {
    let nginx = Nginx::start(
        "",
        "if (-f $document_root/../closed) { set $deny $request_method; } if ($deny = PUT) { return 403; }",
    );
    at(nginx.port).edit("weaver.toml", "seq 1 9000", "seq 01 9000").run("").ok();
    nginx.home.write("closed", "");
    let ran = at(nginx.port).run("").ok().executes(&["t1"]).says("nothing is stored there");
    assert_eq!(ran.events("warning").len(), 1);
}
