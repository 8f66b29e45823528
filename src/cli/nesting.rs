//! Whether this weaver was started by a task of the run that holds a workspace's lock.

use super::error::CliError;
use crate::engine::Exit;
use crate::runner::is_ancestor;
use crate::runs::{Holder, Lock, Workspace};

/// The task itself may have ended, and left this process behind.
pub fn descends_from(holder: &Holder) -> bool {
    holder.pid.is_some_and(is_ancestor) || has_id_of(holder)
}

/// Comes before the workspace's lock is taken, or waited for.
pub fn refuse_if_awaited() -> Result<(), CliError> {
    let Some(holder) = Lock::holder(&Workspace::current()).filter(is_awaited_by) else {
        return Ok(());
    };
    let message = format!(
        "this workspace is locked by {holder}, which has started this command and waits for it to end"
    );
    let hint = "a task cannot run weaver in its own workspace; name what it needs in `deps`, or give the inner graph a folder of its own";
    Err(CliError::new(Exit::Workspace, message, hint))
}

fn is_awaited_by(holder: &Holder) -> bool {
    match holder.pid {
        Some(pid) if cfg!(target_os = "linux") => is_ancestor(pid),
        _ => has_id_of(holder),
    }
}

fn has_id_of(holder: &Holder) -> bool {
    let outer_run = std::env::var("WEAVER_RUN_ID").ok().and_then(|id| id.parse().ok());
    outer_run.is_some() && holder.run() == outer_run
}
