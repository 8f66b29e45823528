//! `weaver abort`: asks a live run to stop, and waits until it has. Then it closes the run if that is
//! unfinished, and cancels the jobs of its lineage.

use std::time::Duration;

use super::error::CliError;
use super::find_run::named_or_latest_run;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::remote::Headers;
use crate::durable;
use crate::runner::{Cancelled, Header, Stop, cancel_jobs};
use crate::runs::{History, Lock, Run, Status, Submissions};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver abort")]
pub struct Args {
    /// The run; the beginning of its id will do [default: the live or the latest one]
    #[arg(value_name = "RUN")]
    run: Option<String>,
    #[command(flatten)]
    headers: Headers,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let headers = self.headers.parse()?;
        let workspace = &history.workspace;
        let live_run = || Lock::holder(workspace).and_then(|holder| holder.run());
        let id = match live_run() {
            Some(live) if self.run.is_none() => live,
            _ => named_or_latest_run(&history, self.run.as_deref())?.run_id,
        };
        // A file, not a signal: it reaches a run in another container, and can hit no other process.
        while live_run() == Some(id) {
            fs_err::write(workspace.abort_request(id), "")?;
            std::thread::sleep(Duration::from_millis(20));
        }
        let has_jobs = !Submissions::read(workspace)?.all().is_empty();
        if has_jobs || history.run(id)?.is_some_and(|run| run.is_unfinished()) {
            let session = location.lock_for("abort", IfLocked::Fail)?;
            if let Some(run) = session.history.run(id)? {
                close(global, &session.history, run, &headers)?;
            }
        }
        global.say(match history.run(id)?.map(|run| run.status) {
            Some(Status::Aborted) => format!("run {id} is aborted"),
            Some(status) => format!("run {id} has {status}; there is nothing to abort"),
            None => format!("run {id} ended before it had started a task"),
        });
        Ok(())
    }
}

/// Cancels the lineage's jobs, and closes the run if it is unfinished. The caller holds the lock.
fn close(
    global: &Global,
    history: &History,
    mut run: Run,
    headers: &[Header],
) -> Result<(), CliError> {
    let workspace = &history.workspace;
    let lineage = history.lineage(run.lineage);
    let mut jobs = Submissions::read(workspace)?.all();
    jobs.retain(|job| lineage.iter().any(|run| run.run_id == job.run_id));
    let outcomes = cancel_jobs(workspace, &jobs, &run.executor, headers, &Stop::new()?)?;
    for (job, cancelled) in jobs.iter().zip(outcomes) {
        if let Some(warning) = cancelled.warning(job) {
            global.warn(warning);
        }
        if cancelled == Cancelled::NeverStarted {
            durable::remove(&workspace.start_path(&job.node_id))?;
        }
        durable::remove(&workspace.submission_path(&job.node_id))?;
    }
    if run.is_unfinished() {
        history.close_aborted(&mut run)?;
        if let Some(key) = &run.run_key {
            global.warn(format!("on another machine, the run key `{key}` can still resume it"));
        }
    }
    Ok(())
}
