//! Transfers to and from real servers, which `.ci/install` provides.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::harness::Project;
use crate::measure::*;
use crate::servers::Casd;
use crate::stores::Store;

const DELAY: Duration = Duration::from_millis(20);

static REQUESTS: AtomicUsize = AtomicUsize::new(0);

/// A port that passes on to `server`, and holds back each request for `DELAY`.
fn delayed(server: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let pass = |mut from: TcpStream, mut to: TcpStream, is_request: bool| {
        let mut buffer = [0; 16 << 10];
        to.set_nodelay(true).unwrap();
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if is_request {
                REQUESTS.fetch_add(1, Ordering::Relaxed);
                std::thread::sleep(DELAY);
            }
            let _ = to.write_all(&buffer[..length]);
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", server)).unwrap();
            let (from, to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            std::thread::spawn(move || pass(from, to, true));
            std::thread::spawn(move || pass(server, client, false));
        }
    });
    port
}

/// Weaver in a fresh workspace, with the store's variables and these arguments.
fn client(dir: &Path, store: Option<&Store>, graph: &str, more: &[&str]) -> Tool {
    let mut tool = Tool::weaver(dir, "graph.toml");
    tool.variables = store.map(|store| store.project("").variables).unwrap_or_default();
    tool.words.extend(more.iter().map(|word| word.to_string()));
    tool.write("graph.toml", graph);
    tool.sh(":");
    tool
}

pub fn all(dir: &Path) {
    let store = Store::http();
    let Store::Http(nginx) = &store else { unreachable!() };
    let task = |n| format!("[tasks.t{n}]\nrun = 'seq {n} 1300 > out/{n}'\noutputs = 'out/{n}'\n");
    let graph: String = (0..1000).map(task).collect();
    client(&dir.join("filling"), Some(&store), &graph, &[]).time(": 1000 executed");
    let url = format!("http://127.0.0.1:{}/cache", delayed(nginx.port));
    let restore = |round: usize| {
        client(&dir.join(round.to_string()), Some(&store), &graph, &["--remote", &url])
            .time(": 1000 restored")
    };
    let time = median((0..3).map(restore).collect());
    let one_at_a_time = DELAY.as_secs_f64() * REQUESTS.load(Ordering::Relaxed) as f64 / 3.0;
    row(
        "1,000 tasks restored from nginx, 20 ms away",
        &[("weaver", time), ("its requests one at a time", one_at_a_time)],
    );

    let large = "[tasks.t]\nrun = 'head -c 1G /dev/urandom > out'\noutputs = 'out'";
    for (name, store) in [("a folder", Store::folder()), ("nginx", store), ("moto", Store::s3())] {
        let [up, down] = ["up", "down"].map(|way| client(&dir.join(way), Some(&store), large, &[]));
        let peaks = (up.megabytes(), down.megabytes());
        down.sh("cmp out ../up/out; rm -r .weaver out ../up");
        figure(
            &format!("peak memory, 1 GiB to and from {name}"),
            format!("{:.0} MB, {:.0} MB", peaks.0, peaks.1),
        );
    }
    let home = Project::empty();
    let casd = Casd::start(&home);
    let copy = "[tasks.t]\nrun = 'cp in out'\ninputs = 'in'\noutputs = 'out'";
    let weaver = client(
        &dir.join("reapi"),
        None,
        copy,
        &["--executor", &format!("grpc://127.0.0.1:{}/main", casd.port)],
    );
    weaver.sh("head -c 1G /dev/urandom > in");
    figure("peak memory, 1 GiB through buildbox-casd", format!("{:.0} MB", weaver.megabytes()));
    weaver.sh("cmp in out");
}
