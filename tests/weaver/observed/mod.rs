//! `observe`, `depfile` and `weaver audit`: tasks that declare little or nothing of what they read.

mod audit;
mod depfiles;
mod histories;
pub mod lua;
mod paths;
mod processes;
mod real_tools;
mod results;
mod traps;

use crate::harness::*;

/// A gate's file appears while its task waits for it.
pub const DEFAULTS: &str = "[defaults]\nobserve = { ignore = ['~/go-*'] }\n";

pub fn observed(tasks: &str) -> Project {
    Project::new(&format!("{DEFAULTS}{tasks}"))
}

/// A task `t` whose output `out` is what the script prints.
fn printing(script: &str) -> String {
    format!("[tasks.t]\nrun = {}\noutputs = 'out'\n", json!(format!("exec > out; {script}")))
}

/// Runs, and checks that these tasks execute without a warning, and that none does in a second run.
#[track_caller]
pub fn settles(project: &Project, names: &[&str]) -> Ran {
    let ran = project.run("").ok().executes(names).never_says("warning");
    project.run("").ok().executes(&[]);
    ran
}
