//! `weaver ninja`. A command calls `ran $out` to be counted, and the tests that need Ninja itself, CMake
//! or Meson are ignored.

mod beside_ninja;
pub mod crashes;
mod decisions;
mod dyndep;
mod histories;
mod language;
mod options;
mod projects;
mod records;
mod terminal;
mod tools;
mod traps;

use std::path::Path;
use std::process::Command;

use crate::harness::*;

/// Every manifest of these tests begins with them.
const RULES: &str = "\
rule cat
  command = ran $out && cat $in > $out
rule run
  command = ran $out && $script
rule stamp
  command = ran $out && touch $out
rule cc
  command = ran $out && cc $flags -MD -MF $out.d -c $in -o $out
  depfile = $out.d
  deps = gcc
";

/// A project with this manifest, and with weaver first on its `PATH` as `ninja`.
pub fn manifest(edges: &str) -> Project {
    stand_in(Project::empty(), edges)
}

pub fn stand_in(project: Project, edges: &str) -> Project {
    project.write("build.ninja", format!("{RULES}{edges}\n")).weaver("ninja --install ../bin").ok();
    let own = project.sh("echo \"$HOME/bin:$PATH\"");
    project.with("PATH", own.trim_end())
}

/// Ninja 1.13, which `.ci/install` provides.
fn real_ninja() -> String {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("test-tools/ninja/bin/ninja");
    assert!(path.exists(), "{} is missing; run .ci/install", path.display());
    path.display().to_string()
}

/// A build that has ended, with the edges whose commands said that they ran, in order.
pub struct Built {
    pub ran: Ran,
    pub executed: Vec<String>,
}

impl Built {
    /// It has succeeded, and exactly these edges ran.
    #[track_caller]
    pub fn executes(self, names: &[&str]) -> Ran {
        let (mut executed, mut names) = (self.executed, names.to_vec());
        executed.sort();
        names.sort_unstable();
        assert_eq!(executed, names, "{}", self.ran);
        self.ran.ok()
    }
}

pub trait Ninja {
    /// What commands have said that they ran, since this was last called.
    fn take_executed(&self) -> Vec<String>;
    fn built_by(&self, command: &mut Command) -> Built;
    /// `arguments` are split at spaces.
    fn ninja_command(&self, arguments: &str) -> Command;
    fn ninja(&self, arguments: &str) -> Ran;
    fn build(&self, arguments: &str) -> Built;
    /// These edges run, and then a second build has nothing to do.
    fn settles(&self, names: &[&str]) -> Ran;
    /// Removes the records and the outputs, as a new build folder has none.
    fn start_over(&self, outputs: &str) -> &Self;
    /// Waits until a write is sure to get a later time than any before.
    fn tick(&self) -> &Self;
}

impl Ninja for Project {
    fn take_executed(&self) -> Vec<String> {
        let path = self.home.path().join(".cache/ran/log");
        let log = std::fs::read_to_string(&path).unwrap_or_default();
        let _ = std::fs::remove_file(path);
        log.lines().map(str::to_owned).collect()
    }

    fn built_by(&self, command: &mut Command) -> Built {
        self.take_executed();
        Built { ran: Ran::of(command), executed: self.take_executed() }
    }

    fn ninja_command(&self, arguments: &str) -> Command {
        self.command(&format!("ninja {arguments}"))
    }

    fn ninja(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.ninja_command(arguments))
    }

    fn build(&self, arguments: &str) -> Built {
        self.built_by(&mut self.ninja_command(&format!("-d explain {arguments}")))
    }

    #[track_caller]
    fn settles(&self, names: &[&str]) -> Ran {
        let ran = self.build("").executes(names).never_says("warning");
        self.build("").executes(&[]).prints("ninja: no work to do.");
        ran
    }

    fn start_over(&self, outputs: &str) -> &Self {
        self.sh(&format!("rm -rf .weaver .ninja_log .ninja_deps {outputs}"));
        self
    }

    fn tick(&self) -> &Self {
        let now = || {
            self.write("../tick", "x");
            self.path("../tick").metadata().unwrap().modified().unwrap()
        };
        let before = now();
        eventually("the file system's clock", || now() > before);
        self
    }
}
