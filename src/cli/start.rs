//! The way from a command's options to the engine: the lock, the remote, the graph, the run and the console.
//! `run`, `resume`, `retry` and `audit` differ only in the [`RunSpec`] that each chooses under the lock.

use std::time::Instant;

use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::read_only;
use super::run_options::RunOptions;
use super::run_spec::RunSpec;
use super::serve::serve;
use super::stdout::print;
use crate::cache::Cache;
use crate::engine::{self, Exit, Mirror, Stores};
use crate::fingerprint::Index;
use crate::load::graph_file::LoadedGraph;
use crate::remote::{Remote, RemoteCache};
use crate::report::{self, Console, Settings};
use crate::runs::{ErrorCode, Failure, History, Mode, Run, Session, Shard, Workspace};

/// Runs what `choose` makes of the history, and returns the exit code. `choose` returns `None`
/// if there is nothing to run.
pub fn start(
    options: &RunOptions,
    location: &Location,
    global: &Global,
    shard: Option<Shard>,
    choose: impl FnOnce(&History) -> Result<Option<RunSpec>, CliError>,
) -> Result<u8, CliError> {
    options.remote.validate()?;
    let run_key = options.remote.run_key(shard);
    let run_key = run_key.as_deref();
    if options.dry_run {
        let history = location.history()?;
        if let Some(spec) = choose(&history)? {
            dry_run(options, location, global, &history, spec, run_key)?;
        }
        return Ok(0);
    }

    let mut session = location.lock_for_run(IfLocked::from_flag(options.wait))?;
    let remote = options.remote.open(
        &|text| global.say(text),
        run_key,
        &mut session,
        &location.cache(None),
        options.wait,
    );
    if let Err(CliError::Engine(error)) = &remote
        && let Ok(graph_file) = location.graph_file(None)
        && let Some(failure) = error.failure()
    {
        let run = Run::new(session.run_id, &graph_file, &[], Mode::default());
        record_refusal(&session, run, &failure);
    }
    let remote = remote?;

    let started = Instant::now();
    let Some(mut spec) = choose(&session.history)? else { return Ok(0) };
    spec.request = options.apply(location, spec.request, spec.earlier.as_ref())?;
    // A key's results have been imported into the cache that is named.
    let cache = location.cache(spec.earlier.as_ref().filter(|_| remote.claim.is_none()));
    let (index, loaded) = read_index_during(session.workspace(), || {
        spec.load(location, &options.set, &session.history)
    });
    let RunSpec { graph_file, request, .. } = spec;
    if let Err(CliError::Graph(error)) = &loaded {
        let run = Run::new(session.run_id, &graph_file, &request.targets, request.mode);
        record_refusal(&session, run, &Failure::new(ErrorCode::InvalidGraph, error.to_string()));
    }
    let (LoadedGraph { graph, warnings }, source) = loaded?;
    session.warnings.extend(warnings);
    source.save(&graph, &Workspace::current().saved_graph());

    let mut settings = options.console_settings(location, global, run_key, &cache);
    if request.audit.is_some() {
        settings = Settings { json: false, reserves_stdout: true, ..settings };
    }
    let console = Console::start(settings)?;
    let code = engine::run(
        &session,
        Box::leak(Box::new(graph)),
        &request,
        stores(&session.history, &cache, &remote, run_key),
        index,
        &console,
        started,
    );
    // The console may wait long for its reader, and the next run need not.
    drop(remote);
    drop(session);
    let code = code.map_err(CliError::from).and_then(|code| serve(&request, &console, code));
    // Kills any service that an error has left.
    drop(request);
    let was_interrupted = code.as_ref().is_ok_and(|&code| Exit::is_by_signal(code));
    console.finish(was_interrupted);
    code
}

fn dry_run(
    options: &RunOptions,
    location: &Location,
    global: &Global,
    history: &History,
    mut spec: RunSpec,
    run_key: Option<&str>,
) -> Result<(), CliError> {
    spec.request = options.apply(location, spec.request, spec.earlier.as_ref())?;
    let cache = location.cache(spec.earlier.as_ref());
    let remote = options.remote.open_for_dry_run(global, run_key)?;
    let (LoadedGraph { graph, warnings }, _) = spec.load(location, &options.set, history)?;
    let prepared =
        read_only::prepare(&graph, &spec.request, stores(history, &cache, &remote, run_key))?;
    let plan = engine::dry_run(prepared);
    let refusal =
        engine::check_request(prepared).and_then(|()| engine::check_plan(prepared, &plan)).err();
    let of_inputs = prepared.context.inputs.take_warnings();
    let of_remote = remote.cache.as_ref().map(RemoteCache::take_warnings).unwrap_or_default();
    for warning in warnings.iter().chain(&prepared.warnings).chain(&of_inputs).chain(&of_remote) {
        global.warn(warning);
    }
    if global.json {
        print(format!("{:#}\n", report::plan::json(prepared, &plan, refusal.as_ref())))
    } else {
        print(report::plan::text(prepared, &plan, refusal.as_ref(), global.paint()))
    }
}

/// Reads the index, and begins to stat its files, on another core while `load` runs.
pub fn read_index_during<T>(workspace: &Workspace, load: impl FnOnce() -> T) -> (Index, T) {
    let path = workspace.index();
    let mut index = None;
    let graph = rayon::in_place_scope(|scope| {
        scope.spawn(|_| index.insert(Index::read(&path)).stat_ahead());
        load()
    });
    (index.unwrap_or_else(|| Index::read(&path)), graph)
}

pub fn stores<'a>(
    history: &'a History,
    cache: &'a Cache,
    remote: &'a Remote,
    run_key: Option<&'a str>,
) -> Stores<'a> {
    let mirror = Mirror { run_key, claim: remote.claim.as_ref() };
    Stores { history, cache, remote_cache: remote.cache.as_ref(), mirror }
}

/// Records a run that ends before the engine has started. The user needs the error itself, so a
/// record that cannot be written is passed over.
fn record_refusal(session: &Session, run: Run, failure: &Failure) {
    let _ = session.record_refusal(run, failure);
}
