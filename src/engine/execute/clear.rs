//! Makes way for the outputs of a command that is about to start.

use std::io;

use hashbrown::HashMap;

use super::active_run::ActiveRun;
use crate::cache::{self, BracketedOutputs, OutputError};
use crate::engine::journal::Topic;
use crate::engine::ownership::{OutputOwnership, check_links, is_from_attempt};
use crate::fingerprint::{Moment, PathState};
use crate::graph::{Input, PathId, Task, below};
use crate::runs::{Failure, file_failure};

/// What lies at a task's outputs as its command starts.
pub type Kept = HashMap<PathId, PathState>;

/// Empties a task's outputs, and makes their folders.
pub fn clear_outputs(active: &ActiveRun, task: &Task) -> Result<Kept, Failure> {
    let context = active.context;
    let inputs = &context.inputs;
    let since = Moment::now();
    check_links(context, task, None, since)?;
    cache::create_output_folders(context.graph, task)?;
    let on_disk = cache::hash_outputs(inputs, task, since).map_err(file_failure)?;
    if on_disk.files.is_empty() {
        return Ok(Kept::new());
    }
    let paths = on_disk.files.iter().map(|&(path, _)| path);
    context.graph.check_outputs_unshared(task, paths).map_err(OutputError::Shared)?;
    let displaced = OutputOwnership::of(context, task, &on_disk)
        .with_clearing(Some(&context.run_dir().displaced()), |it| it.clear(inputs, &on_disk.files))
        .map_err(file_failure)?;
    active.journal.events.displaced(task, &displaced)?;
    // One output's folder may have been another output.
    cache::create_output_folders(context.graph, task)?;
    let bracketed = BracketedOutputs::of(inputs, task);
    let files = on_disk.files.into_iter();
    Ok(files.filter(|&(path, _)| bracketed.is_accidental_match(inputs, path)).collect())
}

/// For `keep_outputs`: only makes the folders.
pub fn keep_outputs(active: &ActiveRun, task: &Task) -> Result<Kept, Failure> {
    let context = active.context;
    check_links(context, task, None, Moment::now())?;
    cache::create_output_folders(context.graph, task)?;
    cache::stat_outputs(&context.inputs, task).map_err(file_failure)
}

/// Warns of a file that looks like a source, among those that a task finds at its outputs the first
/// time: both a glob of its outputs and one of its inputs cover it.
pub fn warn_of_source_among(active: &ActiveRun, task: &Task, kept: &Kept) -> io::Result<()> {
    let context = active.context;
    let paths = &context.graph.paths;
    if kept.is_empty() || context.memos.get(&task.name).is_some() {
        return Ok(());
    }
    let is_source = |path: &[u8]| {
        let covers = |input: &Input| match input {
            Input::Path(folder) => below(path, paths.bytes(*folder)).is_some(),
            Input::Tree(tree) => input.modified().is_none() && tree.glob.covers(path),
        };
        task.outputs.iter().any(|it| it.path().is_none() && it.covers(paths, path))
            && task.inputs.iter().any(covers)
            && !task.is_excluded(path)
    };
    let files =
        kept.iter().filter(|(_, state)| matches!(state, PathState::File(_))).map(|(&path, _)| path);
    let first = files.filter(|&it| is_source(paths.bytes(it))).min_by_key(|&it| paths.bytes(it));
    let Some(source) = first.filter(|&path| !is_from_attempt(context, task, path)) else {
        return Ok(());
    };
    let name = context.declared_name(task);
    let message = format!(
        "`{}` matches both the inputs and the outputs of `{name}`, and counts only as an output, which a restore may revert; if the task edits it in place, declare it under `modifies` alone",
        paths.text(source)
    );
    active.journal.events.warn_once(name, Topic::SourceAmongOutputs, message)
}
