//! A task is flaky if it succeeded after a failed attempt of the same run. The failed attempts are
//! read from their receipts, so a resume that reuses the task reports it as flaky too.

use serde::{Deserialize, Serialize};

use super::file_stem::FileStem;
use super::id::RunId;
use super::receipt::Receipt;
use super::record::Record;
use super::workspace::Workspace;

/// An attempt that failed before one that succeeded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedAttempt {
    pub run_id: RunId,
    pub attempt: u32,
    pub reason: String,
    /// Relative to that run's folder.
    pub log: Option<String>,
}

impl FailedAttempt {
    pub fn log_path(&self, workspace: &Workspace) -> Option<std::path::PathBuf> {
        Some(workspace.run(self.run_id).path().join(self.log.as_ref()?))
    }

    /// The task's failed attempts in one run, in order.
    pub fn read_all(workspace: &Workspace, task: &str, run_id: RunId) -> Vec<Self> {
        let receipts = workspace.run(run_id).receipts();
        let stem = FileStem::of(task);
        let mut failed = Vec::new();
        for attempt in 1.. {
            let path = receipts.join(stem.of_attempt(attempt, "json"));
            let Ok(Some(receipt)) = Receipt::read(&path) else { break };
            failed.push(Self {
                run_id,
                attempt: receipt.attempt,
                reason: receipt.error_message,
                log: receipt.log,
            });
        }
        failed
    }
}
