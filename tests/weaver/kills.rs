//! SIGKILL at seeded random moments, with no hook in weaver.

use std::time::Duration;

use crate::harness::*;

/// Lets a run get a random way: so many events, and then up to a few milliseconds more.
pub fn let_run(live: &mut Live, random: &mut fastrand::Rng) {
    live.until(random.usize(0..15), "\"event\"");
    std::thread::sleep(Duration::from_micros(random.u64(0..6000)));
}

fn killed(project: &Project, random: &mut fastrand::Rng) -> Ran {
    let mut live = project.start(&format!("-j{}", random.u8(1..4)));
    let_run(&mut live, random);
    live.kill()
}

#[test]
fn two_hundred_random_kills() {
    let mut kills = 0;
    for seed in 0.. {
        let (project, mut random) = (survivor::project(), fastrand::Rng::with_seed(seed));
        // The second kill strikes the resume, which starts the moment the first run is dead.
        let first = killed(&project, &mut random);
        let second = (!first.finished().contains(&"once".into()) && random.bool())
            .then(|| killed(&project, &mut random));
        let earlier: Vec<&Ran> = [&first].into_iter().chain(&second).collect();
        assert!(
            earlier.iter().all(|ran| matches!(ran.code, None | Some(0 | 5))),
            "seed {seed}{}",
            earlier.last().unwrap()
        );
        survivor::recover(&project, &earlier)
            .unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        kills += earlier.iter().filter(|ran| ran.code.is_none()).count();
        if kills >= 200 {
            break;
        }
    }
}

/// Into its first task, or well past the start of the redo log.
pub fn let_chain_run(live: &mut Live, length: usize, random: &mut fastrand::Rng) {
    let tasks = if random.u8(..5) == 0 { 0 } else { random.usize(10..length - 5) };
    live.until(tasks + 1, "\"task_started\"");
    std::thread::sleep(Duration::from_micros(random.u64(0..10_000)));
}

#[test]
fn random_kills_of_a_chain() {
    for seed in 0..20 {
        let (project, mut random) = (chain::project(40), fastrand::Rng::with_seed(seed));
        let mut live = project.start("");
        let_chain_run(&mut live, 40, &mut random);
        chain::recover(&project, 40, &live.kill())
            .unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
}
