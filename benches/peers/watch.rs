//! `weaver watch`: from a save to the first command, beside make and Ninja started at that very moment,
//! and what it costs while idle and after many saves.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use crate::graph::{Graph, kibibyte};
use crate::measure::*;

const IDLE: Duration = Duration::from_secs(20);
const SAVES: usize = 500;

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// As an editor does: a new file is renamed over the old one. Returns the time of that.
fn save(tool: &Tool, round: usize) -> f64 {
    tool.write("src/.new", kibibyte(format!("save {round}")));
    let saved = now();
    std::fs::rename(tool.dir.join("src/.new"), tool.dir.join("src/5000.txt")).unwrap();
    saved
}

fn seconds_to_start(tool: &Tool, saved: f64) -> f64 {
    let started: f64 = String::from_utf8(tool.read("started")).unwrap().trim().parse().unwrap();
    assert!(started > saved, "{} did not start the task", tool.name);
    started - saved
}

/// The time that all its threads have spent on a core.
fn cpu_millis(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let nanos = |thread: std::io::Result<std::fs::DirEntry>| -> f64 {
        let stat = std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        stat.split(' ').next().unwrap().parse().unwrap()
    };
    threads.map(nanos).sum::<f64>() / 1e6
}

/// Its resident memory, and the size of `.weaver/`.
fn megabytes(tool: &Tool, pid: u32) -> String {
    let script = format!("echo $(ps -o rss= -p {pid}) $(du -sk .weaver | cut -f1) >&2");
    let (_, said) = Tool::new("sh", &tool.dir, &["sh", "-c", &script]).run();
    let [memory, disk] = [0, 1]
        .map(|at| said.split_whitespace().nth(at).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6);
    format!("{memory:.0} MB of memory, {disk:.0} MB in `.weaver/`")
}

pub fn all(dir: &Path) {
    let mut graph = Graph::main(10_000);
    graph.tasks[5000].command.insert_str(0, "date +%s.%N > started; ");
    let tools = graph.tools(dir);
    tools.iter().for_each(|tool| _ = tool.run());

    let mut watch = tools[0].clone();
    watch.words[1] = "watch".into();
    let mut process = watch.command().stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut until =
        |end: &str| assert!(lines.any(|line| line.ends_with(end)), "the watch has ended");
    until("until Ctrl-C");
    const ONE_SAVE: &str = ": 3 executed, 10098 up to date";

    let times = in_turn(&tools, 21, |tool, round| {
        tool.sh("sleep 0.5");
        let saved = save(tool, round);
        if tool.name == "weaver" {
            until(ONE_SAVE)
        } else {
            _ = tool.run()
        }
        seconds_to_start(tool, saved)
    });
    graph.check(&tools);
    row("watch: from a save to the first command, 10,000 tasks", &times);

    watch.sh("sleep 3");
    let before = cpu_millis(process.id());
    std::thread::sleep(IDLE);
    figure(
        &format!("its CPU time in {} idle seconds", IDLE.as_secs()),
        format!("{:.1} ms", cpu_millis(process.id()) - before),
    );
    for saves in [0..SAVES / 5, SAVES / 5..SAVES] {
        for round in saves.clone() {
            save(&watch, 100 + round);
            until(ONE_SAVE);
        }
        watch.sh("sleep 3");
        figure(&format!("after {} more saves", saves.len()), megabytes(&watch, process.id()));
    }
    process.kill().unwrap();
    process.wait().unwrap();
}
