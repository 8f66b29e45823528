//! Inferred edges: a task runs after the producers of what it reads. A named input always makes an
//! edge. A glob or a folder makes one unless the producer is downstream, in which case it does not
//! show that producer's outputs.

use std::sync::Arc;

use hashbrown::HashMap;

use super::candidate::{Candidate, Confidence};
use super::candidates::{add_acyclic, candidates_of};
use super::edits::order_editors_and_readers;
use super::error::{BuildError, TaskField};
use super::ignored::IgnoredOutputs;
use crate::digest::Digest;
use crate::git::Git;
use crate::graph::batch::PathField;
use crate::graph::{Cycle, Dag, Glob, Input, Owners, Paths, Task, TaskId, Tree, TreeKind};
use crate::load::diagnostic::{Diagnostic, USE_MODIFIES};

struct SharedTree {
    tree: Arc<Tree>,
    /// Sorted.
    readers: Vec<TaskId>,
}

/// Returns the sorted graph, and has each task's trees show the outputs that it runs after.
pub fn infer_edges(
    tasks: &mut [Task],
    paths: &Paths,
    owners: &Owners,
    git: &Git,
) -> Result<Dag, BuildError> {
    let mut dag = Dag::new(tasks.len());
    let mut trees = HashMap::new();
    let mut producers = Vec::new();
    for task in tasks.iter_mut() {
        producers.clear();
        producers.extend_from_slice(&task.deps);
        // The edges among the items of one batch are no part of this graph.
        let is_own_batch = |id: &TaskId| *id == task.id && task.batch.is_some();
        producers.extend(task.batches_in_item_deps().filter(|id| !is_own_batch(id)));
        add_input_producers(task, paths, owners, &mut producers)?;
        add_env_file_producers(task, paths, owners, &mut producers)?;
        producers.sort_unstable();
        producers.dedup();
        for &producer in &producers {
            dag.add_dependency(producer, task.id);
        }
        add_reader(&mut trees, task);
    }
    let as_error = |cycle| cycle_error(tasks, paths, owners, cycle);
    dag.sort().map_err(as_error)?;

    let mut candidates = all_candidates(trees, tasks, paths, owners, git);
    let is_batch: Vec<bool> = tasks.iter().map(|task| task.batch.is_some()).collect();
    let mut accepted = Vec::new();
    if tasks.iter().any(Task::edits_files) {
        // An editor goes before its readers, unless it plainly reads what one of them makes.
        let whole_workspace = Confidence::CatchAll { depth: 0 };
        let plain = candidates.extract_if(.., |it| it.confidence > whole_workspace).collect();
        accepted = add_acyclic(&mut dag, plain, &is_batch).map_err(as_error)?;
        order_editors_and_readers(tasks, paths, &mut dag);
        dag.sort().map_err(as_error)?;
    }
    if !candidates.is_empty() {
        accepted.extend(add_acyclic(&mut dag, candidates, &is_batch).map_err(as_error)?);
    }
    if !accepted.is_empty() {
        show_producers(tasks, &accepted);
    }
    Ok(dag)
}

/// Adds the producers of the task's named inputs. An input that may be a folder with outputs in it
/// becomes a tree, and gets its further edges as a glob does.
fn add_input_producers(
    task: &mut Task,
    paths: &Paths,
    owners: &Owners,
    producers: &mut Vec<TaskId>,
) -> Result<(), BuildError> {
    let id = task.id;
    let excludes = task.excludes.clone();
    for input in task.reads_mut() {
        let Input::Path(path) = *input else { continue };
        let may_hold_outputs = match owners.writer(paths, path) {
            Some(writer) if writer == id => return Err(reads_own_output(id, &paths.text(path))),
            Some(writer) => {
                producers.push(writer);
                // What the writer excludes may be other tasks' outputs.
                !owners.excludes_of(writer).is_empty()
            }
            None => {
                owners.holds_outputs(path)
                    || (owners.has_globs() && owners.may_hold_output(paths, path))
            }
        };
        if may_hold_outputs {
            let glob = Arc::new(Glob::literal(&paths.text(path)));
            *input = Input::tree(TreeKind::Plain, glob, excludes.clone());
        }
    }
    Ok(())
}

fn add_env_file_producers(
    task: &Task,
    paths: &Paths,
    owners: &Owners,
    producers: &mut Vec<TaskId>,
) -> Result<(), BuildError> {
    for file in &task.options.env_file {
        let Some(owner) = owners.owner(paths, paths.intern(file), None) else { continue };
        if owner == task.id {
            let both = "is both an `env_file` and an output of this task";
            let diagnostic = Diagnostic::new(
                format!("dependency cycle: `{file}` {both}"),
                "give this task an `env_file` without it, be that `[]`",
            );
            return Err(BuildError::in_entry(task.id, TaskField::EnvFile, file, diagnostic));
        }
        producers.push(owner);
    }
    Ok(())
}

/// Records the task as a reader of each of its trees. `modifies` shows no outputs, so it is left out.
fn add_reader(trees: &mut HashMap<Digest, SharedTree>, task: &Task) {
    for input in task.reads() {
        if let Input::Tree(tree) = input
            && tree.kind != TreeKind::Modified
        {
            let unread = || SharedTree { tree: tree.clone(), readers: Vec::new() };
            let readers = &mut trees.entry(tree.identity).or_insert_with(unread).readers;
            if readers.last() != Some(&task.id) {
                readers.push(task.id);
            }
        }
    }
}

fn all_candidates(
    trees: HashMap<Digest, SharedTree>,
    tasks: &[Task],
    paths: &Paths,
    owners: &Owners,
    git: &Git,
) -> Vec<Candidate> {
    let mut trees: Vec<SharedTree> = trees.into_values().collect();
    trees.sort_unstable_by_key(|shared| shared.tree.identity);
    let mut ignored = IgnoredOutputs::new(git, paths);
    let mut candidates = Vec::new();
    for SharedTree { tree, readers } in &trees {
        let is_shown = |producer: TaskId| {
            tree.kind != TreeKind::Git || ignored.shows_any(&tree.glob, &tasks[producer.index()])
        };
        candidates.extend(candidates_of(tree, readers, paths, owners, is_shown));
    }
    candidates
}

/// Replaces each tree with one that shows the outputs of the producers that its reader runs after.
fn show_producers(tasks: &mut [Task], accepted: &[Candidate]) {
    // By reader and tree: indices into `accepted`.
    let mut numbers: HashMap<(TaskId, Digest), Vec<usize>> = HashMap::new();
    for (number, candidate) in accepted.iter().enumerate() {
        for &reader in &candidate.readers {
            numbers.entry((reader, candidate.tree)).or_default().push(number);
        }
    }
    let mut replacements: HashMap<&[usize], Arc<Tree>> = HashMap::new();
    for task in tasks {
        let id = task.id;
        for input in task.reads_mut() {
            let Input::Tree(tree) = input else { continue };
            let Some(own) = numbers.get(&(id, tree.identity)) else { continue };
            let replacement = replacements.entry(own).or_insert_with(|| {
                let mut visible: Vec<TaskId> =
                    own.iter().flat_map(|&n| accepted[n].producers.iter().copied()).collect();
                visible.sort_unstable();
                Arc::new(tree.showing(visible.into()))
            });
            *tree = replacement.clone();
        }
    }
}

fn reads_own_output(task: TaskId, path: &str) -> BuildError {
    let message = format!("dependency cycle: `{path}` is both an input and an output of this task");
    BuildError::in_entry(task, PathField::Inputs, path, Diagnostic::new(message, USE_MODIFIES))
}

/// Points at the entry of `deps` or of `inputs` that makes the cycle's first edge.
fn cycle_error(tasks: &[Task], paths: &Paths, owners: &Owners, cycle: Cycle) -> BuildError {
    let name = |id: &TaskId| &*tasks[id.index()].name;
    let message = cycle.text(|id| name(&id));
    let Cycle(cycle) = cycle;
    let first = &tasks[cycle[0].index()];
    let next = cycle[1 % cycle.len()];
    if first.deps.contains(&next) {
        let hint = "each of these tasks waits for the next; remove one of the dependencies";
        let diagnostic = Diagnostic::new(message, hint);
        return BuildError::in_entry(first.id, TaskField::Deps, name(&next), diagnostic);
    }
    if first.batches_in_item_deps().any(|batch| batch == next) {
        let hint = "items may wait for those of their own batch, but two tasks cannot each wait for the other's; remove one of the dependencies";
        return BuildError::in_field(first.id, TaskField::Deps, Diagnostic::new(message, hint));
    }
    let reads_next = |input: &&Input| match input {
        Input::Path(path) => owners.writer(paths, *path) == Some(next),
        Input::Tree(tree) => {
            owners.reached_by(paths, &tree.glob, &[]).any(|(task, _)| task == next)
        }
    };
    let input = first.inputs.iter().find(reads_next).map(|input| input.declaration(paths));
    let input = input.unwrap_or_default();
    let hint = format!(
        "`{}` reads an output of `{}`; leave that out with a `!` entry, or say with `deps` which runs first",
        first.name,
        name(&next)
    );
    let entry = String::from_utf8_lossy(&input);
    BuildError::in_entry(first.id, PathField::Inputs, &entry, Diagnostic::new(message, hint))
}
