//! Prepares a run that will not be started, for a dry run and for the commands that only ask what a
//! run would find. It needs no lock, and writes no record.

use super::error::CliError;
use crate::cache::Cache;
use crate::engine::{EngineError, Mirror, Prepared, Request, Startup, Stores};
use crate::fingerprint::{Clock, Index};
use crate::graph::Graph;
use crate::runs::{History, RunId};

/// With the local cache alone, and no run key.
pub fn prepare_local<'g>(
    graph: &'g Graph,
    request: &'g Request,
    cache: &'g Cache,
    history: &'g History,
) -> Result<&'g Prepared<'g>, CliError> {
    let stores = Stores { cache, history, remote_cache: None, mirror: Mirror::default() };
    prepare(graph, request, stores)
}

/// The result is never freed: the process ends first, and a large graph's takes a while to free.
pub fn prepare<'g>(
    graph: &'g Graph,
    request: &'g Request,
    stores: Stores<'g>,
) -> Result<&'g Prepared<'g>, CliError> {
    let index = Index::read(&stores.history.workspace.index());
    Ok(prepare_with(graph, request, stores, index)?)
}

pub fn prepare_with<'g>(
    graph: &'g Graph,
    request: &'g Request,
    stores: Stores<'g>,
    index: Index,
) -> Result<&'g Prepared<'g>, EngineError> {
    let startup =
        Startup { run_id: RunId::after(stores.history.newest()), clock: Clock::default(), index };
    Ok(Box::leak(Box::new(Prepared::new(graph, request, stores, startup)?)))
}
