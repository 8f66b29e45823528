use std::time::Duration;

use super::location::Location;
use super::remote::Headers;
use super::{Fault, Global, Outcome};
use crate::durable;
use crate::runner::{Header, Stop, cancel_jobs};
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
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let (history, headers) = (location.history()?, self.headers.parse()?);
        let workspace = &history.workspace;
        let live = || Lock::holder(workspace).and_then(|holder| holder.run());
        let id = match (&self.run, live()) {
            (None, Some(live)) => live,
            (name, _) => location.run(&history, name.as_deref(), true)?.run_id,
        };
        // A file, not a signal: it reaches a run in another container, and can hit no other process.
        while live() == Some(id) {
            fs_err::write(workspace.abort_request(id), "")?;
            std::thread::sleep(Duration::from_millis(20));
        }
        let has_jobs = !Submissions::read(workspace)?.all().is_empty();
        if has_jobs || history.run(id)?.is_some_and(|run| run.is_unfinished()) {
            let session = location.session(Some("abort"), false)?;
            if let Some(run) = session.history.run(id)? {
                close(global, &session.history, run, &headers)?;
            }
        }
        global.say(match history.run(id)?.map(|run| run.status) {
            Some(Status::Aborted) => format!("run {id} is aborted"),
            Some(status) => format!("run {id} has {status}; there is nothing to abort"),
            None => format!("run {id} ended before it had started a task"),
        });
        Ok(0)
    }
}

/// The caller holds the lock.
fn close(
    global: &Global,
    history: &History,
    mut run: Run,
    headers: &[Header],
) -> Result<(), Fault> {
    let (workspace, lineage) = (&history.workspace, history.lineage(run.lineage));
    let mut jobs = Submissions::read(workspace)?.all();
    jobs.retain(|job| lineage.iter().any(|run| run.run_id == job.run_id));
    let warnings = cancel_jobs(workspace, &jobs, &run.executor, headers, &Stop::new()?)?;
    warnings.iter().for_each(|warning| global.warn(warning));
    jobs.iter().try_for_each(|job| durable::remove(&workspace.submission_path(&job.node_id)))?;
    if run.is_unfinished() {
        history.close_aborted(&mut run)?;
        run.run_key.inspect(|key| {
            global.warn(format!("on another machine, the run key `{key}` can still resume it"))
        });
    }
    Ok(())
}
