//! `weaver fsck`: verifies the records and the cache. Only with `--repair` does it take the lock, and
//! change anything.

use serde_json::json;

use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use crate::engine::Exit;
use crate::report::printable;
use crate::runs::{self, Finding, Workspace};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver fsck --repair")]
pub struct Args {
    /// Set damaged files aside, in .weaver/tmp/damaged/
    #[arg(long)]
    repair: bool,
    /// With --repair, queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        let location = Location::of_runs(global)?;
        let _session = if self.repair {
            Some(location.lock_for("fsck", IfLocked::from_flag(self.wait))?)
        } else {
            None
        };
        let history = location.history()?;
        let cache = location.latest_cache(&history);
        let findings = runs::fsck(&history, &cache, self.repair)?;
        let is_sound = findings.iter().all(|finding| self.repair && finding.remedy.is_some());
        let answer = json!({"sound": is_sound, "repaired": self.repair, "findings": findings});
        global.answer(&answer, |_| findings.iter().map(|finding| self.line(finding)).collect())?;
        global.say(self.summary(&findings, &history.workspace));
        Ok(if is_sound { 0 } else { Exit::Workspace as u8 })
    }

    fn line(&self, finding: &Finding) -> String {
        let remedy = match finding.remedy {
            Some(remedy) if self.repair => format!(" ({remedy})"),
            _ => String::new(),
        };
        format!("{}: {}{remedy}\n", printable(&finding.path), printable(&finding.problem))
    }

    fn summary(&self, findings: &[Finding], workspace: &Workspace) -> String {
        let count = findings.len();
        if findings.is_empty() {
            "the records and the cache are sound".into()
        } else if findings.iter().all(|finding| finding.remedy.is_none()) {
            format!("found {count} record(s) that only a newer weaver can read")
        } else if self.repair {
            let folder = workspace.set_aside();
            format!("found {count} problem(s); what was damaged is in {}", folder.display())
        } else {
            format!(
                "found {count} problem(s); a run works around damage, and `weaver fsck --repair` sets it aside"
            )
        }
    }
}
