//! A shared cache that is down, hangs or refuses costs one warning and a bounded wait.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::servers::Nginx;
use super::stores::{SECRET, Store};
use crate::harness::*;

/// A chain, so that a wait for each task would add up.
fn chain() -> String {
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
    Project::new(&chain()).run("").ok();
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

#[test]
fn one_that_stops_in_the_middle_of_an_answer() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let project = at(listener.local_addr().unwrap().port());
    let server = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nweaver").unwrap();
        (listener, stream)
    });
    goes_on(&project, "no answer in 5s");
    server.join().unwrap();
}

#[test]
#[ignore = "needs nginx and moto"]
fn one_that_hangs() {
    for store in [Store::http(), Store::s3()] {
        store.set_reachable(false);
        goes_on(&store.project(&chain()), "no answer in 5s");
    }
}

#[test]
#[ignore = "needs moto"]
fn one_that_is_slow_to_join_the_parts_of_a_blob_is_waited_for() {
    let store = Store::s3();
    let Store::S3 { endpoint, .. } = &store else { unreachable!() };
    let server = endpoint.trim_start_matches("http://").to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let slow = format!("http://{}", listener.local_addr().unwrap());
    let pass = |mut from: TcpStream, mut to: TcpStream| {
        let mut buffer = [0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let read = &buffer[..length];
            if read.starts_with(b"POST ") && String::from_utf8_lossy(read).contains("uploadId=") {
                std::thread::sleep(Duration::from_secs(6));
            }
            let _ = to.write_all(read);
        }
        let _ = to.shutdown(Shutdown::Write);
    };
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&server).unwrap();
            let (from, to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            std::thread::spawn(move || pass(from, to));
            std::thread::spawn(move || pass(server, client));
        }
    });
    let graph = "[tasks.t]\nrun = 'head -c 50000000 /dev/zero > out'\noutputs = 'out'";
    let ran = store.project(graph).with("AWS_ENDPOINT_URL", slow).run("").ok();
    assert!(ran.events("warning").is_empty(), "{ran}");
    store.project(graph).run("").ok().executes(&[]);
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
