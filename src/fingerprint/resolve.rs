//! Resolves one declared input to the file or the listing that goes into a key. An input that
//! reaches another task's output is refused unless the graph orders the two tasks.

use std::sync::Arc;

use super::error::InputError;
use super::inputs::Inputs;
use super::key_schema::KeySchema;
use super::listing::Listing;
use super::path_state::PathState;
use super::stamp::Moment;
use crate::git::GitError;
use crate::graph::{Graph, Input, PathId, Task, TaskId, TreeKind};

/// An input as it was when a key was computed.
#[derive(Clone)]
pub enum InputState {
    File(PathId, PathState),
    Tree(Arc<Listing>),
}

pub(super) fn resolve_input(
    inputs: &Inputs,
    task: &Task,
    input: &Input,
    schema: KeySchema,
    since: Moment,
) -> Result<InputState, InputError> {
    let graph = inputs.graph;
    let paths = &graph.paths;
    let named = match input {
        Input::Path(path) => Some(*path),
        Input::Tree(tree) => tree.glob.is_literal().then(|| paths.intern(tree.glob.base())),
    };
    if let Some(path) = named {
        match hash_named(inputs, task, path, since)? {
            PathState::Folder => {}
            // A folder that weaver will create for outputs is as good as empty.
            PathState::Missing if graph.holds_outputs(path) && hides_all_outputs(input) => {}
            PathState::Missing if graph.is_optional_output(path) => {
                return Ok(InputState::File(path, PathState::Missing));
            }
            PathState::Missing | PathState::Link(_) => {
                return Err(InputError::Missing(paths.text(path).into_owned()));
            }
            state @ (PathState::File(_) | PathState::Special) => {
                return Ok(InputState::File(path, state));
            }
        }
    }

    let mut tree = inputs.tree_of(task, input);
    if tree.kind == TreeKind::Plain && schema == KeySchema::First {
        tree = Arc::new(tree.with_bytecode());
    }
    let mut listing = inputs.listing(&tree, since).map_err(|error| {
        let cause = error.get_ref().and_then(|inner| inner.downcast_ref::<GitError>()).cloned();
        cause.map_or(error.into(), |cause| InputError::Git {
            folder: tree.glob.base().into(),
            cause,
        })
    })?;
    if !listing.hidden.folders.is_empty() && tree.kind != TreeKind::Modified {
        listing =
            inputs.listing(&listing.hidden.tree_for(graph, &listing.tree, task.id)?, since)?;
    }
    for alias in &listing.aliases {
        check_order(graph, task, &paths.text(alias.link), alias.target)?;
    }
    let may_be_absent = |&producer: &TaskId| graph.task(producer).has_optional_outputs();
    let is_pattern = named.is_none() || tree.kind == TreeKind::Git;
    if listing.files.is_empty() && is_pattern && !listing.tree.visible.iter().any(may_be_absent) {
        inputs.warn(format!("the input `{}` matches no file", listing.tree.glob.text()));
    }
    Ok(InputState::Tree(listing))
}

/// What a path that the task names leads to, or what a dry run assumes to be there.
fn hash_named(
    inputs: &Inputs,
    task: &Task,
    path: PathId,
    since: Moment,
) -> Result<PathState, InputError> {
    if matches!(inputs.files.stat(path, since), Ok(PathState::Link(_)))
        && let Some(target) = inputs.files.target(path)
    {
        check_order(inputs.graph, task, &inputs.graph.paths.text(path), target)?;
    }
    match inputs.assumed(path) {
        Some(state) => Ok(state),
        None => Ok(inputs.files.follow(path, since)?),
    }
}

fn hides_all_outputs(input: &Input) -> bool {
    matches!(input, Input::Tree(tree) if tree.visible.is_empty())
}

/// Fails if `real`, which the task reaches through `path`, is the output of a task that is neither
/// upstream nor downstream of it.
///
/// Edges are inferred from how paths are written, so a symlink or `PATH` can reach an output that
/// the task does not wait for. Its key would then race with the producer.
pub(super) fn check_order(
    graph: &Graph,
    task: &Task,
    path: &str,
    real: PathId,
) -> Result<(), InputError> {
    let Some((producer, output)) = graph.owner_of_absolute(real) else { return Ok(()) };
    if task.deps.contains(&producer)
        || graph.dag.upstream_of(&[task.id])[producer.index()]
        || graph.dag.downstream_of(&[task.id])[producer.index()]
    {
        return Ok(());
    }
    Err(InputError::Unordered {
        path: path.into(),
        real: graph.paths.text(output).into(),
        producer: graph.task(producer).name.to_string(),
    })
}
