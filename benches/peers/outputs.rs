//! What it costs to store and restore outputs, beside plain copies.

use std::path::Path;

use crate::measure::*;

pub fn many_files(dir: &Path) {
    let weaver = Tool::weaver(dir, "graph.toml");
    weaver.write("graph.toml", "[tasks.tree]\nrun = 'cp -a source tree'\noutputs = ['tree']");
    let mut random = fastrand::Rng::with_seed(0);
    for n in 0..20_000 {
        let content = Vec::from_iter((0..random.usize(200..4000)).map(|_| random.u8(..)));
        weaver.write(&format!("source/{}/{n}.js", n / 100), content);
    }
    // They are moved aside: ext4 is slow to make files for a while after many have been deleted.
    let set_aside = |tool: &Tool, paths: &str| {
        tool.sh(&format!(
            "to=$(mktemp -d old.XXXXXX); for it in {paths}; do test ! -e $it || mv $it $to; done"
        ));
    };
    let synced =
        Tool::new("`cp -a` and `sync`", dir, &["sh", "-ec", "cp -a source tree; sync -f ."]);
    let stored = in_turn(&[weaver.clone(), synced], 7, |tool, _| {
        set_aside(tool, "tree .weaver");
        tool.time(": 1 executed")
    });
    row("a folder of 20,000 small files: executed and stored", &stored);

    set_aside(&weaver, "tree");
    weaver.time(": 1 executed");
    let copy = Tool::new("`cp -a`", dir, &["cp", "-a", "source", "tree"]);
    let restored = in_turn(&[weaver, copy], 7, |tool, _| {
        set_aside(tool, "tree");
        let seconds = tool.time(": 1 restored");
        tool.sh("diff -r source tree");
        seconds
    });
    row("the same, restored", &restored);
}

pub fn large_file(dir: &Path) {
    let weaver = Tool::weaver(dir, "graph.toml");
    weaver.write("graph.toml", "[tasks.large]\nrun = 'cp source large'\noutputs = ['large']");
    weaver.sh("openssl rand -out part 67108864; for n in $(seq 32); do cat part; done > source");
    let peer = Tool::new(
        "`cp` and `openssl dgst`",
        dir,
        &["sh", "-ec", "cp source large; openssl dgst -sha256 large"],
    );
    let synced = Tool::new(
        "the same with a synced second copy",
        dir,
        &["sh", "-ec", "cp source large; cp large copy; sync copy; openssl dgst -sha256 large"],
    );
    const RESET: &str = "rm -rf .weaver large copy";
    let times = in_turn(&[weaver.clone(), peer, synced], 5, |tool, _| {
        tool.sh(RESET);
        tool.time(": 1 executed")
    });
    row("a 2 GiB output", &times);
    weaver.sh(RESET);
    figure("its peak memory", format!("{:.0} MB", weaver.megabytes()));
    weaver.sh(&format!("cmp source .weaver/cache/blobs/*; {RESET} source"));
}
