//! Fuzzing for the unit tests of weaver's parsers. Each runs a few seeded cases; with
//! `WEAVER_FUZZ_SECONDS` set, it goes on with fresh seeds for that long.

use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Runs `property`, which fails by panicking, on `cases` inputs for each seed.
pub fn check<S: Strategy>(cases: u32, inputs: S, property: impl Fn(S::Value)) {
    let seconds = std::env::var("WEAVER_FUZZ_SECONDS").map_or(0, |text| text.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(seconds);
    let mut seed = 1;
    for round in 1.. {
        let config = Config {
            cases,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&inputs, |input| {
            property(input);
            Ok(())
        });
        outcome.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        if Instant::now() >= end {
            println!("{} cases", round * u64::from(cases));
            return;
        }
        seed = fastrand::u64(..);
    }
}

/// Up to `most` of these pieces in a row.
pub fn text_of(pieces: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(select(pieces), 0..=most).prop_map(|pieces| pieces.concat())
}

/// These bytes, with a few runs of them replaced by others.
pub fn mutations_of(bytes: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    const ODD: [&[u8]; 9] =
        [b"", b"\n", b"\"", b"null", b"[", b"/../", b"-1", b"18446744073709551615", &[0xff; 8]];
    let other = prop_oneof![
        select(&ODD[..]).prop_map(<[u8]>::to_vec),
        prop::collection::vec(any::<u8>(), 1..3)
    ];
    prop::collection::vec((any::<Index>(), 0..9usize, other), 1..4).prop_map(move |edits| {
        let mut bytes = bytes.clone();
        for (at, length, other) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + length), other);
        }
        bytes
    })
}

/// What `sh -c` prints on standard output.
pub fn shell(script: &str, variables: &[(&str, &str)]) -> String {
    let mut sh = std::process::Command::new("/bin/sh");
    sh.args(["-c", script]).env_clear().env("PATH", "/bin").envs(variables.iter().copied());
    String::from_utf8_lossy(&sh.stdin(std::process::Stdio::null()).output().unwrap().stdout).into()
}
