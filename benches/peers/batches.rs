//! Batches, beside xargs and GNU parallel.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use crate::measure::*;

fn batch(dir: &Path, items: usize, fields: &str) -> Tool {
    let weaver = Tool::weaver(dir, "graph.toml");
    weaver.write("items.txt", (0..items).map(|n| format!("{n}\n")).collect::<String>());
    weaver.write("graph.toml", format!("[tasks.b]\nforeach = {{ n = {{ file = 'items.txt' }} }}\ncollect = 'out.jsonl'\n{fields}"));
    weaver.sh(":");
    weaver
}

fn time(tool: &Tool, items: usize) -> f64 {
    let seconds = tool.time(&format!(": {items} executed"));
    assert_eq!(tool.read("out.jsonl").iter().filter(|&&byte| byte == b'\n').count(), items);
    seconds
}

/// Small files a second: each written and synced, renamed, and its folder synced, one at a time.
fn commit_rate(dir: &Path) -> f64 {
    const FILES: usize = 2000;
    std::fs::create_dir_all(dir).unwrap();
    let (folder, started) = (std::fs::File::open(dir).unwrap(), Instant::now());
    for n in 0..FILES {
        let mut file = std::fs::File::create(dir.join("new")).unwrap();
        file.write_all(&[b'x'; 300]).and_then(|()| file.sync_all()).unwrap();
        std::fs::rename(dir.join("new"), dir.join(n.to_string()))
            .and_then(|()| folder.sync_all())
            .unwrap();
    }
    FILES as f64 / started.elapsed().as_secs_f64()
}

/// Each item has a wildcard of its own in one folder of inputs, and in one of outputs.
fn wildcards(dir: &Path) {
    const FIELDS: &str =
        "run = ['touch', 'out/{{n}}_a']\ninputs = 'in/{{n}}_*'\noutputs = 'out/{{n}}_*'";
    let [(large, slow), (small, quick)] = [10_000, 1000].map(|items| {
        let tool = batch(&dir.join(format!("wildcards-{items}")), items, FIELDS);
        tool.sh("mkdir in; cd in; sed 's/$/_a/' ../items.txt | xargs touch");
        let seconds = time(&tool, items);
        (tool, seconds)
    });
    let tools = [large, Tool { name: "1,000 items", ..small }];
    row(
        "10,000 items with wildcards in one folder: cold (one run)",
        &[("weaver", slow), (tools[1].name, quick)],
    );
    row("the same, no-op", &in_turn(&tools, 5, |tool, _| tool.time("000 up to date")));
}

pub fn all(dir: &Path) {
    const WORKER: &str = "run = 'cat'\npersistent = true";
    let peer = |name, script: String| {
        Tool::new(name, dir, &["sh", "-ec", &format!("{script} < items.txt > out.jsonl")])
    };
    let tools = [
        Tool::weaver(dir, "graph.toml"),
        peer("xargs", format!("xargs -P {} -n 1 /bin/echo", jobs())),
        peer("parallel", format!("parallel --will-cite -j {} --joblog log /bin/echo", jobs())),
    ];
    let fresh = |tool: &Tool, round: usize| {
        let dir = batch(
            &dir.join(format!("{}-{round}", tool.name)),
            10_000,
            "run = ['/bin/echo', '{{n}}']",
        )
        .dir;
        time(&Tool { dir, ..tool.clone() }, 10_000)
    };
    // GNU parallel takes several times as long as the others, and gets one round.
    row(
        "10,000 one-process items",
        &[in_turn(&tools[..2], 3, fresh), in_turn(&tools[2..], 1, fresh)].concat(),
    );

    let small = median(
        (0..3)
            .map(|round| time(&batch(&dir.join(format!("worker-{round}")), 10_000, WORKER), 10_000))
            .collect(),
    );
    figure("a persistent worker, 10,000 items", format!("{:.0} items/s", 10_000.0 / small));
    figure(
        "this disk, committing small files one by one",
        format!("{:.0} files/s", commit_rate(&dir.join("disk"))),
    );
    let large = batch(&dir.join("large"), 100_000, WORKER);
    row(
        "a persistent worker, 100,000 items (one run)",
        &[("weaver", time(&large, 100_000)), ("10,000 items", small)],
    );
    let small = Tool { name: "10,000 items", ..Tool::weaver(&dir.join("worker-0"), "graph.toml") };
    large.sh(":");
    row(
        "no-op, 100,000 items",
        &in_turn(&[large.clone(), small.clone()], 5, |tool, _| tool.time(": 100000 up to date")),
    );
    figure(
        "its peak memory",
        format!("{:.0} MB; {:.0} MB at 10,000", large.megabytes(), small.megabytes()),
    );
    wildcards(dir);
}
