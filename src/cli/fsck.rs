use serde_json::json;

use super::location::Location;
use super::{Global, Outcome};
use crate::engine::Exit;
use crate::report::printable;
use crate::runs::{self, Finding};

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
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let _session =
            self.repair.then(|| location.session(Some("fsck"), self.wait)).transpose()?;
        let history = location.history()?;
        let cache = location.cache(history.readable().find(|run| run.has_loaded_graph()).as_ref());
        let findings = runs::check(&history, &cache, self.repair)?;
        let is_sound = findings.iter().all(|finding| self.repair && finding.remedy.is_some());
        let line = |Finding { path, problem, remedy }: &Finding| {
            let remedy = remedy
                .filter(|_| self.repair)
                .map_or(String::new(), |remedy| format!(" ({remedy})"));
            format!("{}: {}{remedy}\n", printable(path), printable(problem))
        };
        global.answer(
            &json!({"sound": is_sound, "repaired": self.repair, "findings": findings}),
            |_| findings.iter().map(line).collect(),
        )?;
        global.say(match (findings.len(), self.repair) {
            (0, _) => "the records and the cache are sound".into(),
            (count, _) if findings.iter().all(|finding| finding.remedy.is_none()) => format!("found {count} record(s) that only a newer weaver can read"),
            (count, true) => format!("found {count} problem(s); what was damaged is in {}", history.workspace.set_aside().display()),
            (count, false) => format!("found {count} problem(s); a run works around damage, and `weaver fsck --repair` sets it aside"),
        });
        Ok(if is_sound { 0 } else { Exit::Workspace as u8 })
    }
}
