//! Finds the run that a command is about.

use super::error::CliError;
use crate::engine::Exit;
use crate::runs::{History, Run, UnknownRun};

/// The run whose id is `name`, or begins with it.
pub fn named_run(history: &History, name: &str) -> Result<Run, CliError> {
    let id = history.find(name)?;
    history.run(id)?.ok_or_else(|| {
        CliError::without_hint(Exit::Usage, format!("run {id} died before it had a record"))
    })
}

/// The named run, or else the latest that got as far as its tasks.
pub fn named_or_latest_run(history: &History, name: Option<&str>) -> Result<Run, CliError> {
    match name {
        Some(name) => named_run(history, name),
        None => Ok(latest_run(history, Run::has_loaded_graph)?.ok_or(UnknownRun::NoRuns)?),
    }
}

/// The latest run that is wanted. A newer one whose record cannot be read is an error, because it
/// may be the one.
pub fn latest_run(
    history: &History,
    is_wanted: impl Fn(&Run) -> bool,
) -> Result<Option<Run>, CliError> {
    for run in history.runs() {
        let run = run?;
        if is_wanted(&run) {
            return Ok(Some(run));
        }
    }
    Ok(None)
}
