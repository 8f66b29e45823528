use super::location::Location;
use super::{Global, Outcome};
use crate::graph::{Retention, Size};
use crate::runs::{Collected, GarbageCollector};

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
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        // A graph that is there but broken may ask for more than the defaults keep.
        let of_graph =
            location.graph_file(None).ok().map(|file| location.load_file(&file)).transpose()?;
        let of_graph = of_graph.map_or(Retention::default(), |(graph, _)| graph.retention);
        let (max_size, keep_runs) = (
            self.max_size.unwrap_or(of_graph.max_size),
            self.keep_runs.unwrap_or(of_graph.keep_runs),
        );
        let _session =
            (!self.dry_run).then(|| location.session(Some("gc"), self.wait)).transpose()?;
        let history = location.history()?;
        let cache = location.cache(history.readable().find(|run| run.has_loaded_graph()).as_ref());
        let retention = Retention { max_size, keep_runs, ..of_graph };
        let collected =
            GarbageCollector { history: &history, cache: &cache, retention, dry_run: self.dry_run }
                .thorough()?;
        if collected.cache.remaining_bytes > max_size.0 {
            global.warn("the cache stays over its limit, because unfinished runs or tasks with `once` need what is left; `weaver abort` releases a run's share");
        }
        global.answer(&collected, |Collected { runs, snapshots, compacted_ledgers, temporary_files, cache }| {
            format!(
                "{} {runs} run(s), {snapshots} snapshot(s), {} result(s), {} blob(s), {} temporary file(s), and the heartbeats of {compacted_ledgers} ledger(s)\n\
                 the cache {} {} and keeps {}\n",
                if self.dry_run { "would remove" } else { "removed" },
                cache.results,
                cache.blobs,
                temporary_files + cache.temporary_files,
                if self.dry_run { "would lose" } else { "lost" },
                Size(cache.freed_bytes),
                Size(cache.remaining_bytes),
            )
        })
    }
}
