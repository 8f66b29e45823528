//! Which edges from a batch wait for only some of its items. The graph's `dag` has them like any other
//! edge; here it is decided which of them a run may replace with edges between items.
//!
//! The rest of weaver takes all that is upstream in the `dag` as finished. So a task that may read
//! more than it names has every batch upstream of it finish whole.

use hashbrown::HashMap;

use super::batch::{Batch, OutputTemplate, PathTemplate, Piece};
use super::glob::{Glob, Reach, has_extension};
use super::input::{Input, TreeKind};
use super::model::Graph;
use super::paths::below;
use super::selection::Selection;
use super::task::Task;
use super::task_id::TaskId;

/// What a task, or each item of a batch, waits for of a batch that it runs after.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Whole,
    /// The items that it names in `deps`, or whose outputs it reads.
    Items,
    /// The same for each of its items. The batch itself ends after the whole of the other, so that
    /// what follows it comes after both.
    ItemsThenWhole,
}

#[derive(Default)]
pub struct ItemEdges {
    /// By task: the batches of which it does not wait for the whole.
    partial_waits: HashMap<TaskId, Vec<(TaskId, Wait)>>,
    /// By batch: whether an edge may begin at one of its items.
    has_edges_from_items: Vec<bool>,
}

impl ItemEdges {
    /// With `are_all_whole`, only the items of one batch wait for each other.
    pub fn of(graph: &Graph, selection: &Selection, are_all_whole: bool) -> Self {
        let batches: Vec<&Task> = graph.tasks.iter().filter(|it| it.batch.is_some()).collect();
        if batches.is_empty() {
            return Self::default();
        }
        let mut edges =
            Self { has_edges_from_items: vec![false; graph.tasks.len()], ..Self::default() };
        for batch in graph.tasks.iter().flat_map(Task::batches_in_item_deps) {
            edges.has_edges_from_items[batch.index()] = true;
        }
        for batch in batches.iter().filter(|it| it.may_read_own_items()) {
            edges.has_edges_from_items[batch.id.index()] = true;
        }
        if are_all_whole {
            return edges;
        }

        let folders: Vec<_> =
            batches.iter().filter_map(|it| UnseenFolders::of(graph, it)).collect();
        let is_strict = |task: &Task| needs_all_upstream(task, &folders);
        let strict: Vec<TaskId> =
            selection.tasks(graph).filter(|&id| is_strict(graph.task(id))).collect();
        let is_before_strict = graph.dag.upstream_of(&strict);
        for batch in &batches {
            let mut readers: Vec<TaskId> =
                graph.dag.successors(batch.id).filter_map(|it| graph.dag.task(it)).collect();
            readers.sort_unstable();
            readers.dedup();
            for reader in readers.into_iter().map(|id| graph.task(id)) {
                let wait = match declared_wait(graph, reader, batch) {
                    Wait::Whole => continue,
                    wait if !is_before_strict[reader.id.index()] => wait,
                    _ if reader.batch.is_none() || is_strict(reader) => continue,
                    _ => Wait::ItemsThenWhole,
                };
                edges.partial_waits.entry(reader.id).or_default().push((batch.id, wait));
                edges.has_edges_from_items[batch.id.index()] = true;
            }
        }
        edges
    }

    /// For a task that runs after the batch.
    pub fn wait(&self, task: TaskId, batch: TaskId) -> Wait {
        let found = self.partial_waits(task).iter().find(|(other, _)| *other == batch);
        found.map_or(Wait::Whole, |&(_, wait)| wait)
    }

    /// The batches of which the task does not wait for the whole.
    pub fn partial_waits(&self, task: TaskId) -> &[(TaskId, Wait)] {
        self.partial_waits.get(&task).map_or(&[], Vec::as_slice)
    }

    /// The batches whose lists are needed to find the items that a task waits for. That of a batch
    /// itself is among them.
    pub fn batches_to_list(&self, task: &Task) -> impl Iterator<Item = TaskId> {
        let read = self.partial_waits(task.id).iter().map(|&(batch, _)| batch);
        read.chain(task.batches_in_item_deps()).chain(task.batch.is_some().then_some(task.id))
    }

    pub fn has_edges_from_items(&self, batch: TaskId) -> bool {
        self.has_edges_from_items.get(batch.index()) == Some(&true)
    }

    /// Whether the task, or an item of this batch, may have an edge from an item.
    pub fn has_edges_to(&self, task: &Task) -> bool {
        self.partial_waits.contains_key(&task.id)
            || task.batches_in_item_deps().next().is_some()
            || task.may_read_own_items()
    }
}

/// Whether a task relies on all that is upstream of it, and not only on what it names. An editor must
/// not run beside a reader, and the origin of a task with `once` has the results of whole batches.
fn needs_all_upstream(task: &Task, folders: &[UnseenFolders]) -> bool {
    (task.command.is_some() && (task.may_read_undeclared() || task.options.once))
        || task.edits_files()
        || folders.iter().any(|it| it.may_be_entered_by(task))
}

/// An output such as `out/{{n}}.zarr` is taken for a file, and may turn out to be a folder that an input
/// enters. That folder is then read because its batch is upstream, and for no other reason.
struct UnseenFolders {
    batch: TaskId,
    /// All that would lie in each.
    insides: Vec<Glob>,
    /// By node.
    is_downstream: Vec<bool>,
}

impl UnseenFolders {
    fn of(graph: &Graph, batch: &Task) -> Option<Self> {
        let outputs = batch.batch.iter().flat_map(|batch| &batch.outputs);
        let like_files = outputs.filter(|it| has_extension(it.stand_in.text().as_bytes()));
        let inside = |output: &OutputTemplate| Glob::parse(&(as_glob(&output.path) + "/**")).ok();
        let insides: Vec<Glob> = like_files.filter_map(inside).collect();
        let is_downstream = (!insides.is_empty()).then(|| graph.dag.downstream_of(&[batch.id]))?;
        Some(Self { batch: batch.id, insides, is_downstream })
    }

    fn may_be_entered_by(&self, task: &Task) -> bool {
        let is_unseen =
            |input: &Input| matches!(input, Input::Tree(tree) if !tree.shows(self.batch));
        let enters = |glob: &Glob| {
            let depth = |glob: &Glob| glob.text().matches('/').count();
            let is_deep = glob.text().contains("**") && !glob.is_catch_all();
            let mut insides = self.insides.iter();
            insides.any(|it| (is_deep || depth(glob) >= depth(it)) && glob.overlap(it) != Reach::No)
        };
        let mut shared = task.inputs.iter().filter(|input| is_unseen(input));
        let templates = task.batch.iter().flat_map(|batch| &batch.inputs);
        let mut templates = templates.filter(|it| it.stand_in.as_ref().is_some_and(is_unseen));
        task.id != self.batch
            && self.is_downstream[task.id.index()]
            && (shared.any(|input| matches!(input, Input::Tree(tree) if enters(&tree.glob)))
                || templates
                    .any(|it| Glob::parse(&as_glob(&it.path)).is_ok_and(|glob| enters(&glob))))
    }
}

/// With a `*` for each placeholder.
fn as_glob(path: &PathTemplate) -> String {
    path.template.fill(|_| "*")
}

/// What the reader's own fields ask of a batch that it runs after.
fn declared_wait(graph: &Graph, reader: &Task, producer: &Task) -> Wait {
    let Some(batch) = &producer.batch else { return Wait::Whole };
    let paths = &graph.paths;
    let sees = |input: &&Input| {
        let is_writer = |path| graph.owners.writer(paths, path) == Some(producer.id);
        match input {
            Input::Path(path) => is_writer(*path),
            Input::Tree(tree) => {
                tree.shows(producer.id) || is_writer(paths.intern(tree.glob.base()))
            }
        }
    };
    let own = reader.batch.as_deref();
    let mut lists = own.into_iter().flat_map(|it| &it.axes).filter_map(|axis| axis.input.as_ref());
    let mut env_files = reader.options.env_file.iter().map(|file| paths.intern(file));
    if reader.deps.contains(&producer.id)
        || producer.edits_files()
        || lists.any(|it| sees(&it))
        || env_files.any(|file| graph.owner(file, None) == Some(producer.id))
    {
        return Wait::Whole;
    }

    let shared =
        reader.inputs.iter().filter(sees).map(|input| (input, names_part_of(input, batch)));
    let templates = own.into_iter().flat_map(|it| &it.inputs).filter_map(|template| {
        Some((template.stand_in.as_ref().filter(sees)?, begins_with_values(&template.path)))
    });
    let mut reads_items = false;
    for (input, names_items) in shared.chain(templates) {
        if !names_items || reaches_collect_file(graph, input, batch) {
            return Wait::Whole;
        }
        reads_items = true;
    }
    if !reads_items {
        let names_items = reader.batches_in_item_deps().any(|it| it == producer.id);
        return if names_items { Wait::Items } else { Wait::Whole };
    }
    match own {
        _ if !batch.outputs.iter().all(|output| begins_with_values(&output.path)) => Wait::Whole,
        Some(_) => Wait::ItemsThenWhole,
        None => Wait::Items,
    }
}

/// Whether an input is one path, and not the folder that holds an output of every item.
fn names_part_of(input: &Input, batch: &Batch) -> bool {
    let Input::Tree(tree) = input else { return false };
    let holds = |base: &str| below(base.as_bytes(), tree.glob.base().as_bytes()).is_some();
    tree.glob.is_literal()
        && tree.kind != TreeKind::Modified
        && !batch.output_globs().any(|output| holds(output.base()))
}

fn reaches_collect_file(graph: &Graph, input: &Input, batch: &Batch) -> bool {
    let Input::Tree(tree) = input else { return true };
    let mut files = batch.collect.iter().flat_map(|collect| [collect.file, collect.manifest]);
    files.any(|file| tree.glob.covers(graph.paths.bytes(file)))
}

/// Whether no wildcard stands before a placeholder. Items are found by the beginnings of their paths,
/// so with `out/*_{{n}}` each would have to be compared with every other.
fn begins_with_values(path: &PathTemplate) -> bool {
    let has_wildcard = |piece: &Piece| {
        let Piece::Text(text) = piece else { return false };
        let mut is_escaped = false;
        text.chars().any(|c| {
            let was_escaped = std::mem::replace(&mut is_escaped, false);
            is_escaped = c == '\\' && !was_escaped;
            !was_escaped && "*?[{".contains(c)
        })
    };
    !path.template.0.iter().rev().skip(1).any(has_wildcard)
}
