//! `weaver gc`: evicts results and removes old runs, down to the graph's `retention` or to the
//! limits that are given. A dry run takes no lock.

use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::overrides::Overrides;
use crate::graph::{Retention, Size};
use crate::report::abbreviate;
use crate::runs::{Collected, GarbageCollector, History, resumable_runs};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver gc --max-size 2GiB --keep-runs 10 --dry-run")]
pub struct Args {
    /// Hold the cache to this size [default: the graph's `retention`, or 10GiB]
    #[arg(long, value_name = "SIZE")]
    max_size: Option<Size>,
    /// Keep this many runs' records [default: the graph's `retention`, or 50]
    #[arg(long, value_name = "N")]
    keep_runs: Option<usize>,
    /// Say what would go, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let retention = self.retention(&location)?;
        let _session = if self.dry_run {
            None
        } else {
            Some(location.lock_for("gc", IfLocked::from_flag(self.wait))?)
        };
        let history = location.history()?;
        let cache = location.latest_cache(&history);
        let collector =
            GarbageCollector { history: &history, cache: &cache, retention, dry_run: self.dry_run };
        let collected = collector.collect_all()?;
        if collected.cache.remaining_bytes > retention.max_size.0 {
            global.warn(over_limit_warning(&history));
        }
        global.answer(&collected, |collected| self.summary(collected))
    }

    fn retention(&self, location: &Location) -> Result<Retention, CliError> {
        let mut retention = Retention::default();
        if let Ok(file) = location.graph_file(None)
            && location.refuse_manifest(&file).is_ok()
        {
            // A graph that is there but broken may ask for more than the defaults keep.
            let graph = location.load_file(&file, &Overrides::default())?.0.graph;
            retention = graph.retention;
        }
        Ok(Retention {
            max_size: self.max_size.unwrap_or(retention.max_size),
            keep_runs: self.keep_runs.unwrap_or(retention.keep_runs),
            ..retention
        })
    }

    fn summary(&self, collected: &Collected) -> String {
        let Collected { runs, temporary_files, cache, .. } = collected;
        format!(
            "{} {runs} run(s), {} result(s), {} blob(s) and {} temporary file(s)\n\
             the cache {} {} and keeps {}\n",
            if self.dry_run { "would remove" } else { "removed" },
            cache.results,
            cache.blobs,
            temporary_files + cache.temporary_files,
            if self.dry_run { "would lose" } else { "lost" },
            Size(cache.freed_bytes),
            Size(cache.remaining_bytes),
        )
    }
}

fn over_limit_warning(history: &History) -> String {
    let start = "the cache stays over its limit, because unfinished runs or tasks with `once` need what is left";
    let runs = Vec::from_iter(resumable_runs(history).iter().map(ToString::to_string));
    if runs.is_empty() {
        return start.into();
    }
    format!("{start}; `weaver abort RUN` releases the share of {}", abbreviate(&runs))
}
