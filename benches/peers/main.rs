//! Runs weaver, make, Ninja, xargs, GNU parallel and Turborepo in turn on the same work, as whole
//! processes at the same `-j`, checks what they made, and prints medians and ratios as a Markdown table.
//!
//! `cargo bench` runs every group, and `cargo bench -- cold batch` only those that it names.

mod batches;
mod builds;
mod compile;
mod graph;
mod growth;
#[allow(unused, reason = "it is the tests' own")]
#[path = "../../tests/weaver/harness/mod.rs"]
mod harness;
mod measure;
mod ninja;
mod observed;
mod outputs;
mod remotes;
#[allow(unused, reason = "it is the tests' own")]
#[path = "../../tests/weaver/remote/servers.rs"]
mod servers;
mod short_graphs;
#[allow(unused, reason = "it is the tests' own")]
#[path = "../../tests/weaver/remote/stores.rs"]
mod stores;
mod watch;

use std::path::Path;

type Group = (&'static str, fn(&Path));

const GROUPS: [Group; 21] = [
    ("small", builds::small),
    ("no-op", builds::no_op),
    ("cold", builds::cold),
    ("shapes", builds::shapes),
    ("lua", builds::lua),
    ("observed-cold", observed::cold),
    ("observed-no-op", observed::no_op),
    ("ninja-projects", ninja::projects),
    ("ninja-generated", ninja::generated),
    ("ninja-llvm", ninja::llvm),
    ("output", outputs::large_file),
    ("files", outputs::many_files),
    ("batch", batches::all),
    ("pipeline", short_graphs::pipeline),
    ("monorepo", short_graphs::monorepo),
    ("watch", watch::all),
    ("remote", remotes::all),
    ("growth", growth::shapes),
    ("large", builds::large),
    ("million", growth::million),
    ("compile", compile::release_build),
];

fn main() {
    let named: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let Some(unknown) = named.iter().find(|name| GROUPS.iter().all(|(known, _)| known != name)) {
        panic!("there is no group `{unknown}`; there are {:?}", GROUPS.map(|(name, _)| name));
    }
    // Under `target`, because the system's temporary folder may be in memory, where a sync is free.
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    println!(
        "-j {}\n\n| case | weaver | compared with | ratio |\n|---|--:|---|--:|",
        measure::jobs()
    );
    for (name, group) in
        GROUPS.iter().filter(|(name, _)| named.is_empty() || named.iter().any(|n| n == name))
    {
        group(&scratch.path().join(name));
    }
}
