//! One small build with an edge of every kind, and what must hold after it is killed at any moment: the
//! next ends with a clean build's files, and repeats no edge that was reported as finished.

use super::*;

const EDGES: &str = r#"rule step
  command = ran $out && $script
  description = done $out
build slow.o: step in
  script = echo first > slow.o && sleep 0.01 && seq 9000 >> slow.o && echo slow.o: header > slow.d && cp slow.o slow.dwo
  depfile = slow.d
  deps = gcc
build dated.o: step in
  script = echo __DATE__ > dated.o
build staged: step slow.o
  script = mkdir -p tree && cp slow.o tree/copy && touch staged
build late.dd: step
  script = printf 'ninja_dyndep_version = 1\nbuild late.o | late.mod: dyndep | dated.o\n' > late.dd
build late.o: step || late.dd
  dyndep = late.dd
  script = cat dated.o > late.o && cp late.o late.mod
build program: step slow.o late.o | staged
  script = cat slow.dwo late.mod tree/copy > program && ln -sf program link"#;

const FILES: &str = "slow.o slow.dwo dated.o staged tree/copy late.dd late.o late.mod program link";

pub fn set_up(project: Project) -> Project {
    project.write("in", "1").write("header", "1");
    stand_in(project, EDGES)
}

/// An error says which promise was broken.
pub fn recover(project: &Project, cut_off: &Ran) -> Result<(), String> {
    static CLEAN: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
        set_up(Project::empty()).sh(&format!("ninja > /dev/null; cksum {FILES}"))
    });
    let next = project.build("");
    let was_reported = |name: &&String| cut_off.stdout.contains(&format!("] done {name}\n"));
    if let Some(again) = next.executed.iter().find(was_reported) {
        return Err(format!("`{again}` was reported as finished, and executed again{}", next.ran));
    }
    if next.ran.code != Some(0) || project.sh(&format!("cksum {FILES} 2>&1 || true")) != *CLEAN {
        return Err(format!("the files are not those of a clean build{}", next.ran));
    }
    project.build("").executes(&[]);
    Ok(())
}

/// Returns at a random moment of the build.
pub fn let_run(live: &mut Live, random: &mut fastrand::Rng) {
    live.until(random.usize(0..6), "] done");
    std::thread::sleep(std::time::Duration::from_micros(random.u64(0..30_000)));
}

#[test]
fn kills_at_random_moments() {
    for seed in 0..20 {
        let project = set_up(Project::empty());
        let mut live = Live::of(&project, &mut project.ninja_command("-j 2"));
        let_run(&mut live, &mut fastrand::Rng::with_seed(seed));
        recover(&project, &live.kill()).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
}

/// weaver dies at its own writes, syncs, renames and removals: at every `step`th of them.
#[cfg(debug_assertions)]
fn sweep(step: usize, prepare: impl Fn(&Project)) {
    for nth in (1..).step_by(step) {
        let project = set_up(Project::empty());
        prepare(&project);
        let struck =
            Ran::of(project.ninja_command("-j 2").env("WEAVER_TEST_FAULT", format!("die:{nth}")));
        recover(&project, &struck).unwrap_or_else(|broken| panic!("at operation {nth}: {broken}"));
        if struck.code.is_some() {
            struck.ok();
            return assert!(nth > 50, "only {nth} operations");
        }
    }
}

#[test]
#[cfg(debug_assertions)]
fn dying_in_a_first_build() {
    sweep(3, |_| ());
}

#[test]
#[cfg(debug_assertions)]
fn dying_while_it_restores_over_old_files() {
    sweep(4, |project| {
        project.ninja("").ok();
        project
            .start_over("late.* link")
            .write("slow.o", "old")
            .write("slow.dwo", "old")
            .write("program", "old");
    });
}
