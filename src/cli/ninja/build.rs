//! A Ninja build from top to bottom: regenerate the manifest until it is up to date, and then build the
//! targets, in as many runs as their dyndep files take.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::HashSet;

use super::error::{NinjaError, say, warn};
use super::graph::declare;
use super::options::Options;
use super::runs::Runs;
use crate::engine::{EngineError, NinjaBuild, missing_message};
use crate::graph::{Graph, as_path};
use crate::load::ninja::{self, EdgeId, Manifest, NodeId};
use crate::report::ninja::Verbosity;
use crate::runs::{Counts, ErrorCode, FailureClass, NinjaLog};

const MOST_REGENERATIONS: usize = 100;
const INTERRUPTED: u8 = 130;

#[derive(Clone)]
struct Loaded {
    manifest: Arc<Manifest>,
    graph: Arc<Graph>,
}

/// How the building of some targets has ended.
enum BuildOutcome {
    /// With the edges that were executed or restored.
    Built(HashSet<Arc<str>>),
    Stopped {
        cause: String,
        exit_code: u8,
    },
}

struct Build<'o> {
    options: &'o Options,
    runs: Runs<'o>,
    counts: Counts,
}

/// Returns the exit code. With no `names` it builds the defaults.
pub fn build(
    options: &Options,
    names: &[Vec<u8>],
    cache_dir: Option<PathBuf>,
) -> Result<u8, NinjaError> {
    // In the wrong folder it says so, and leaves no `.weaver/` there.
    if !as_path(&options.manifest).exists() {
        ninja::load(&options.manifest, options.phony_cycle)?;
    }
    let started = Instant::now();
    let mut build =
        Build { options, runs: Runs::open(options, cache_dir)?, counts: Counts::default() };
    let ending = build.regenerate_and_build(names);
    build.runs.unlock();
    build.runs.reporter.end_build(matches!(
        ending,
        Ok(Some(BuildOutcome::Stopped { exit_code: INTERRUPTED, .. }))
    ));
    let exit_code = match ending? {
        Some(BuildOutcome::Stopped { cause, exit_code }) => {
            say(format!("build stopped: {cause}."));
            exit_code
        }
        Some(BuildOutcome::Built(edges))
            if edges.is_empty() && options.verbosity != Verbosity::Quiet =>
        {
            say("no work to do.");
            0
        }
        _ => 0,
    };
    if options.debug.stats {
        say(format!("{} in {:.3} s", build.counts, started.elapsed().as_secs_f64()));
    }
    Ok(exit_code)
}

impl Loaded {
    fn of(manifest: Manifest) -> Result<Self, NinjaError> {
        Ok(Self { graph: Arc::new(declare(&manifest)?), manifest: Arc::new(manifest) })
    }

    /// The edges that make the targets. One that no edge makes must exist.
    fn task_names(&self, targets: &[NodeId]) -> Result<Vec<String>, NinjaError> {
        let mut names = Vec::new();
        for &target in targets {
            let path = as_path(self.manifest.path(target));
            match self.manifest.producer(target) {
                Some(edge) => names.push(self.graph.task(edge).name.to_string()),
                None if path.exists() => {}
                None => {
                    return Err(NinjaError::error(format!(
                        "'{}' missing and no known rule to make it",
                        path.display()
                    )));
                }
            }
        }
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// The engine spells a path outside the build folder otherwise than the manifest does.
    fn in_own_words(&self, error: EngineError) -> NinjaError {
        let EngineError::MissingSource { edge, input, .. } = error else { return error.into() };
        let path =
            String::from_utf8_lossy(self.manifest.path(self.manifest.edge(edge).inputs[input]));
        NinjaError::error(missing_message(&path, &self.graph.task(edge).name))
    }
}

impl Build<'_> {
    /// `None` for a dry run that finds the manifest out of date, and so can tell no more.
    fn regenerate_and_build(
        &mut self,
        names: &[Vec<u8>],
    ) -> Result<Option<BuildOutcome>, NinjaError> {
        let options = self.options;
        let name = String::from_utf8_lossy(&options.manifest);
        for _ in 0..MOST_REGENERATIONS {
            let load = || Loaded::of(ninja::load(&options.manifest, options.phony_cycle)?);
            let loaded = self.runs.while_reading_index(load)?;
            for warning in
                loaded.manifest.warnings.iter().filter(|_| options.verbosity != Verbosity::Quiet)
            {
                warn(warning);
            }
            match self.regenerate(&loaded)? {
                Some(stopped @ BuildOutcome::Stopped { exit_code: INTERRUPTED, .. }) => {
                    return Ok(Some(stopped));
                }
                Some(BuildOutcome::Stopped { cause, .. }) => {
                    return Err(NinjaError::error(format!("rebuilding '{name}': {cause}")));
                }
                Some(BuildOutcome::Built(_)) if options.is_dry_run => return Ok(None),
                Some(BuildOutcome::Built(_)) => {}
                None => {
                    // The process ends first, and a large one takes a while to free.
                    let loaded = Box::leak(Box::new(loaded));
                    let targets = ninja::find_targets(&loaded.manifest, names)?;
                    return self.build_targets(loaded, targets, names.is_empty()).map(Some);
                }
            }
        }
        Err(NinjaError::error(format!(
            "manifest '{name}' still dirty after {MOST_REGENERATIONS} tries, perhaps system time is not set"
        )))
    }

    /// Builds the manifest, if an edge makes it. `None` if it need not be read again.
    fn regenerate(&mut self, loaded: &Loaded) -> Result<Option<BuildOutcome>, NinjaError> {
        let Loaded { manifest, graph } = loaded;
        let node = manifest.find(&ninja::canonical(Cow::Borrowed(&self.options.manifest)));
        let Some((node, edge)) =
            node.and_then(|node| Some((node, graph.task(manifest.producer(node)?))))
        else {
            return Ok(None);
        };
        ninja::check_acyclic(manifest, &[node])?;
        let request = self.runs.request(vec![edge.name.to_string()], &self.new_build(manifest));
        if !self.runs.has_work(graph, &request).map_err(|error| loaded.in_own_words(error))? {
            return Ok(None);
        }
        let before = modification_times(manifest);
        let ending = self.build_targets(loaded, vec![node], false)?;
        let is_new = match &ending {
            BuildOutcome::Built(edges) if self.options.is_dry_run => !edges.is_empty(),
            BuildOutcome::Built(edges) => {
                let has_run =
                    edges.contains(&edge.name) && edge.edge.as_ref().is_some_and(|it| !it.restat);
                has_run || modification_times(manifest) != before
            }
            BuildOutcome::Stopped { .. } => return Ok(Some(ending)),
        };
        self.runs.listen_for_signals()?;
        self.runs.reporter.end_build(false);
        self.counts.up_to_date = 0;
        Ok(is_new.then_some(ending))
    }

    fn new_build(&self, manifest: &Manifest) -> Arc<NinjaBuild> {
        let log = NinjaLog::in_folder(manifest.builddir());
        Arc::new(NinjaBuild {
            keeps_depfiles: self.options.debug.keep_depfiles,
            keeps_rspfiles: self.options.debug.keep_rspfiles,
            before_writing: Box::new(move || log.take_over()),
            progress: Default::default(),
        })
    }

    /// A run leaves out the edges whose dyndep files it has just made, and the next has those in its graph.
    fn build_targets(
        &mut self,
        base: &Loaded,
        targets: Vec<NodeId>,
        are_defaults: bool,
    ) -> Result<BuildOutcome, NinjaError> {
        let build = self.new_build(&base.manifest);
        let mut waited: HashSet<EdgeId> = HashSet::new();
        let mut failed_status = None;
        loop {
            let loaded = match ninja::with_dyndeps(&base.manifest, &targets, &waited)? {
                Some(manifest) => Loaded::of(manifest)?,
                None => base.clone(),
            };
            let names = loaded.task_names(&targets)?;
            if names.is_empty() {
                return Ok(BuildOutcome::Built(HashSet::new()));
            }
            // The defaults may be very many, and a run's record lists its targets.
            let are_graphs_defaults = are_defaults && Arc::ptr_eq(&loaded.graph, &base.graph);
            let request =
                self.runs.request(if are_graphs_defaults { Vec::new() } else { names }, &build);
            if self.options.is_dry_run {
                let steps = self
                    .runs
                    .plan(&loaded.graph, &request)
                    .map_err(|error| loaded.in_own_words(error))?;
                let edges =
                    steps.iter().map(|&(edge, _)| loaded.graph.task(edge).name.clone()).collect();
                self.runs.reporter.begin_run(loaded.manifest.clone(), loaded.graph.clone(), None);
                self.runs.reporter.pretend(steps);
                return Ok(BuildOutcome::Built(edges));
            }
            let is_interrupted = self.runs.run(&loaded.manifest, &loaded.graph, &request)?;
            if is_interrupted.map_err(|error| loaded.in_own_words(error))? {
                return Ok(BuildOutcome::Stopped {
                    cause: "interrupted by user".into(),
                    exit_code: INTERRUPTED,
                });
            }
            let last = std::mem::take(&mut *self.runs.reporter.last_run.lock());
            self.add_counts(last.counts);
            failed_status = last.failed_status.or(failed_status);
            if let Some(failure) = last.failure.filter(|it| {
                it.failure_class != FailureClass::Execution || it.error_code == ErrorCode::InDoubt
            }) {
                return Ok(BuildOutcome::Stopped { cause: failure.error_message, exit_code: 1 });
            }
            let mut progress = build.progress.lock();
            let waiting: Vec<EdgeId> =
                progress.waiting.drain().filter_map(|name| loaded.graph.lookup(&name)).collect();
            let may_go_on = self.options.max_failures.is_none_or(|most| self.counts.failed < most);
            if waiting.is_empty() || !may_go_on {
                return Ok(self.ending(std::mem::take(&mut progress.built), failed_status));
            }
            if waiting.iter().all(|edge| waited.contains(edge)) {
                let name = &loaded.graph.task(waiting[0]).name;
                return Err(NinjaError::error(format!(
                    "the dyndep file of '{name}' changed after it had been built"
                )));
            }
            waited.extend(waiting);
            self.runs.listen_for_signals()?;
        }
    }

    /// What one run has built, the next finds up to date.
    fn add_counts(&mut self, run: Counts) {
        let all = &mut self.counts;
        all.up_to_date = (run.up_to_date + run.reused).saturating_sub(all.executed + all.restored);
        all.executed += run.executed;
        all.restored += run.restored;
        all.failed += run.failed;
    }

    fn ending(&self, built: HashSet<Arc<str>>, failed_status: Option<u8>) -> BuildOutcome {
        let cause = match self.options.max_failures {
            _ if self.counts.failed == 0 => return BuildOutcome::Built(built),
            Some(1) => "subcommand failed",
            Some(most) if self.counts.failed >= most => "subcommands failed",
            _ => "cannot make progress due to previous errors",
        };
        BuildOutcome::Stopped { cause: cause.into(), exit_code: failed_status.unwrap_or(1) }
    }
}

fn modification_times(manifest: &Manifest) -> Vec<Option<SystemTime>> {
    manifest
        .files()
        .map(|name| as_path(name).metadata().and_then(|meta| meta.modified()).ok())
        .collect()
}
