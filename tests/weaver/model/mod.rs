//! The model test. Each seed draws a project with every kind of task, edge and option, and a history of
//! edits, runs and kills. `clean.rs` says what a clean run would make, `memory.rs` what weaver has
//! promised, and `promises.rs` holds each run against both.

mod clean;
mod files;
mod history;
mod memory;
mod promises;
mod script;
mod steps;
mod tasks;
mod user;
mod world;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use self::history::{History, Machine};
use self::steps::Strike;
use self::world::World;
use crate::harness::*;

/// A history mostly waits, for its commands and for the disk.
const THREADS: usize = 4;

/// A long run goes on after a broken promise, until it has so many histories to show.
const MOST_BROKEN: u64 = 5;

impl Machine for Project {
    const STRIKES: &[Strike] = &[Strike::Kill, Strike::Kill, Strike::Kill, Strike::Terminate];

    fn project(&self) -> &Project {
        self
    }

    fn cut_power(&self, _: Live) -> Ran {
        unreachable!("it is not among this machine's strikes")
    }
}

#[cfg(target_os = "linux")]
impl Machine for disk::Mounted {
    const STRIKES: &[Strike] =
        &[Strike::PowerCut, Strike::PowerCut, Strike::PowerCut, Strike::Kill];

    fn project(&self) -> &Project {
        &self.0
    }

    fn save(&self) {
        self.outside("sync -f 'work space'");
    }

    fn cut_power(&self, live: Live) -> Ran {
        self.cut_power(live)
    }
}

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
}

/// Plays seeds from `WEAVER_SEED` on, until so many strikes of one kind have hit a run.
fn play<M: Machine>(new_machine: fn() -> M, counted: Strike, wanted: u64) {
    let first = number("WEAVER_SEED", 0);
    let (next_seed, hits, broken) = (AtomicU64::new(first), AtomicU64::new(0), AtomicU64::new(0));
    let play_seeds = || {
        while hits.load(Relaxed) < wanted && broken.load(Relaxed) < MOST_BROKEN {
            let (seed, machine) = (next_seed.fetch_add(1, Relaxed), new_machine());
            let mut history = History::new(&machine, seed);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| history.play())) {
                let message = panic.downcast_ref::<String>().and_then(|it| it.lines().next());
                let (transcript, message) = (&history.transcript, message.unwrap_or_default());
                println!("{transcript}that was WEAVER_SEED={seed}\n  {message}");
                broken.fetch_add(1, Relaxed);
            }
            hits.fetch_add(
                history.strikes.iter().filter(|it| **it == counted).count() as u64,
                Relaxed,
            );
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(play_seeds);
        }
    });
    assert_eq!(broken.into_inner(), 0, "histories broke a promise");
    println!("{counted:?}: {hits:?} hits in {} histories", next_seed.into_inner() - first);
}

#[test]
fn the_promises_hold_under_kills() {
    play(Project::empty, Strike::Kill, number("WEAVER_KILLS", 200));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs root, to mount an ext4 image"]
fn the_promises_hold_under_power_cuts() {
    play(disk::Mounted::ext4, Strike::PowerCut, number("WEAVER_POWER_CUTS", 50));
}

#[test]
#[cfg(target_os = "linux")]
fn the_first_seeds_draw_every_field_of_a_task() {
    let mut drawn = BTreeSet::new();
    for seed in 0..30 {
        let (top, included) = files::graphs(&World::draw(&mut fastrand::Rng::with_seed(seed)));
        let tasks = [&top, &included].map(|graph| graph["tasks"].as_array().unwrap());
        for task in tasks.into_iter().flatten().chain([&top["defaults"]]) {
            drawn.extend(task.as_object().unwrap().keys().cloned());
        }
    }
    let schema = Project::empty().weaver("schema").ok().json();
    let fields = schema["definitions"]["Task"]["properties"].as_object().unwrap().keys();
    let undrawn: Vec<_> = fields.filter(|field| !drawn.contains(*field)).collect();
    // Only `weaver list` and the executors read these.
    assert_eq!(undrawn, ["description", "local", "platform", "slurm"]);
}
