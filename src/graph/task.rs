//! A task as the rest of weaver sees it: defaults applied, paths interned, lists sorted. Groups,
//! commands, services, batches and items are all a `Task`, and [`Task::kind`] tells them apart.

use std::sync::Arc;

use super::batch::{Batch, Collect, Item, ItemRef, PathField, Selector};
use super::command::Command;
use super::glob::{Glob, Reach};
use super::input::{Excludes, Input, Tree, TreeKind, is_excluded};
use super::ninja::NinjaEdge;
use super::options::Options;
use super::output::{Output, OutputRules};
use super::paths::{PathId, Paths};
use super::task_id::{TaskId, TaskName};

pub struct Task {
    /// For an item of a batch, the id of the batch.
    pub id: TaskId,
    pub name: TaskName,
    /// `None` for a task that only groups its dependencies.
    pub command: Option<Command>,
    /// The declared dependencies, sorted by name. Inferred edges are in the graph's `dag`.
    pub deps: Box<[TaskId]>,
    /// The entries of `deps` that name items. A batch has templates in their place.
    pub item_deps: Box<[Selector]>,
    /// These include the entries of `modifies`.
    pub inputs: Box<[Input]>,
    pub excludes: Excludes,
    pub outputs: Box<[Output]>,
    /// `None` if it has no optional output and no `!` among its outputs, which is usual.
    pub output_rules: Option<Arc<OutputRules>>,
    pub options: Arc<Options>,
    /// Whether a fresh run may use an earlier result.
    pub cacheable: bool,
    pub batch: Option<Box<Batch>>,
    pub item: Option<Box<Item>>,
    /// Set if it is a `build` statement of a Ninja manifest.
    pub edge: Option<Box<NinjaEdge>>,
}

/// What a [`Task`] stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    /// Has no command, and only groups its dependencies. `load::former_item` makes such a task too.
    Group,
    /// Runs one command.
    Command,
    /// Runs one command for as long as other tasks need it, and has no result.
    Service,
    /// Runs nothing itself, and expands into items.
    Batch,
    /// Runs a batch's command for one combination of values.
    Item,
}

impl Task {
    pub fn kind(&self) -> TaskKind {
        if self.batch.is_some() {
            TaskKind::Batch
        } else if self.item.is_some() {
            TaskKind::Item
        } else if self.options.service {
            TaskKind::Service
        } else if self.command.is_some() {
            TaskKind::Command
        } else {
            TaskKind::Group
        }
    }

    /// A group and a service have none: nothing of them is cached or checkpointed, and they pass on
    /// their key.
    pub fn has_result(&self) -> bool {
        self.command.is_some() && !self.options.service
    }

    /// Whether it is an edge that regenerates a manifest, or is marked as if it did.
    pub fn is_generator(&self) -> bool {
        self.edge.as_ref().is_some_and(|edge| edge.generator)
    }

    /// Whether it is an edge that has weaver's own standard streams.
    pub fn is_console(&self) -> bool {
        self.edge.as_ref().is_some_and(|edge| edge.console)
    }

    /// Its inputs, and for a batch all that its items may read.
    pub fn reads(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().chain(self.batch.iter().flat_map(|batch| batch.reads()))
    }

    pub fn reads_mut(&mut self) -> impl Iterator<Item = &mut Input> {
        let of_items = self.batch.iter_mut().flat_map(|batch| batch.reads_mut());
        self.inputs.iter_mut().chain(of_items)
    }

    /// The entries of its `modifies`.
    pub fn modified(&self) -> impl Iterator<Item = &Tree> {
        self.inputs.iter().filter_map(Input::modified)
    }

    /// Whether it has `modifies`; for a batch, whether its items have.
    pub fn edits_files(&self) -> bool {
        self.reads().any(|input| input.modified().is_some())
    }

    /// Whether it may edit the path in place; for a batch, whether any item may.
    pub fn modifies(&self, path: &[u8]) -> bool {
        let mut modified = self.reads().filter_map(Input::modified);
        modified.any(|tree| tree.glob.covers(path) && !tree.is_excluded(path))
    }

    /// Whether a `!` among its inputs or its outputs covers the path.
    pub fn is_excluded(&self, path: &[u8]) -> bool {
        is_excluded(&self.excludes, path) || self.excludes_output(path)
    }

    /// Whether the results of all tasks upstream through `deps` are in its key. That is the default
    /// for a task with no outputs, such as a test: it runs what its dependencies made, and that may
    /// in turn run what theirs did. So does a service.
    pub fn is_transitive(&self) -> bool {
        let is_check = || self.cacheable && self.is_idempotent_command() && self.outputs.is_empty();
        self.options.transitive.unwrap_or_else(|| self.options.service || is_check())
    }

    /// `None` for any task but an item.
    pub fn item_ref(&self) -> Option<ItemRef> {
        self.item.as_ref().map(|item| ItemRef { batch: self.id, position: item.position })
    }

    /// The batches of which its `deps` name items. One may repeat, or be the task itself.
    pub fn batches_in_item_deps(&self) -> impl Iterator<Item = TaskId> {
        let templates = self.batch.iter().flat_map(|batch| &batch.item_deps);
        self.item_deps.iter().map(|it| it.batch).chain(templates.map(|it| it.batch))
    }

    /// Whether it is a batch of which one item may name another's output as an input.
    pub fn may_read_own_items(&self) -> bool {
        let Some(batch) = &self.batch else { return false };
        batch.inputs.iter().filter_map(|input| input.stand_in.as_ref()).any(|input| {
            let Input::Tree(tree) = input else { return false };
            tree.kind == TreeKind::Plain
                && batch.output_globs().any(|output| output.overlap(&tree.glob) != Reach::No)
        })
    }

    /// The variables through which its script gets the values of its placeholders.
    pub fn script_variables(&self) -> impl Iterator<Item = (&str, &str)> {
        let of_item = self.item.iter().flat_map(|item| &item.variables);
        let params = self.options.used_params().iter();
        let of_params = params.filter_map(|it| Some((it.variable.as_deref()?, &*it.text)));
        of_item.map(|(name, value)| (&**name, &**value)).chain(of_params)
    }

    /// Whether only git can tell a resume that something it reads has been edited.
    pub fn declares_no_files(&self) -> bool {
        !self.cacheable
            && self.is_idempotent_command()
            && self.inputs.is_empty()
            && self.outputs.is_empty()
    }

    /// Whether the graph leaves it to a trace or a depfile to say what the task reads.
    pub fn may_read_undeclared(&self) -> bool {
        self.options.observe == Some(true) || self.options.depfile.is_some() || self.edge.is_some()
    }

    fn is_idempotent_command(&self) -> bool {
        self.kind() == TaskKind::Command && self.options.idempotent
    }

    /// A batch's collect file, if it has one.
    /// Whether it is an item that a persistent worker is given.
    pub fn runs_in_worker(&self) -> bool {
        self.item.is_some() && self.options.persistent
    }

    /// The outputs that are no globs.
    pub fn output_paths(&self) -> impl Iterator<Item = PathId> {
        self.outputs.iter().filter_map(Output::path)
    }

    pub fn collect(&self) -> Option<&Collect> {
        self.batch.as_ref()?.collect.as_ref()
    }

    pub fn output_excludes(&self) -> &[Glob] {
        self.output_rules.as_ref().map_or(&[], |rules| &rules.excludes)
    }

    pub fn optional_outputs(&self) -> &[Output] {
        self.output_rules.as_ref().map_or(&[], |rules| &rules.optional)
    }

    /// For a batch, whether its items have.
    pub fn has_optional_outputs(&self) -> bool {
        let of_items = |batch: &Batch| !batch.templates(PathField::OptionalOutputs).is_empty();
        !self.optional_outputs().is_empty() || self.batch.as_deref().is_some_and(of_items)
    }

    pub fn is_optional(&self, output: &Output) -> bool {
        self.optional_outputs().contains(output)
    }

    /// Whether a `!` among its outputs covers the path.
    pub fn excludes_output(&self, path: &[u8]) -> bool {
        self.output_excludes().iter().any(|glob| glob.covers(path))
    }

    /// Whether the path is one of its outputs, or lies inside one.
    pub fn writes(&self, paths: &Paths, path: &[u8]) -> bool {
        self.outputs.iter().any(|output| output.covers(paths, path)) && !self.excludes_output(path)
    }

    /// For an edge of a manifest: whether exactly this path is one of its outputs.
    pub fn names_output(&self, paths: &Paths, path: PathId) -> bool {
        let bytes = |output: &Output| output.path().map(|path| paths.bytes(path));
        self.outputs.binary_search_by_key(&Some(paths.bytes(path)), bytes).is_ok()
    }

    /// For a batch, with the stand-ins for its items' outputs.
    pub fn outputs_as_globs(&self, paths: &Paths) -> impl Iterator<Item = Arc<Glob>> {
        let of_items = self.batch.iter().flat_map(|batch| batch.outputs_as_globs(paths));
        self.outputs.iter().map(|output| output.as_glob(paths)).chain(of_items)
    }

    /// Whether its outputs cover all that the glob does.
    pub fn writes_all_of(&self, paths: &Paths, glob: &Glob) -> bool {
        let outputs: Vec<Arc<Glob>> = self.outputs.iter().map(|it| it.as_glob(paths)).collect();
        glob.is_within(outputs.iter().map(|output| &**output))
            && self.output_excludes().iter().all(|exclude| exclude.overlap(glob) == Reach::No)
    }

    /// Whether an item of this batch, with some values or other, might write the path.
    pub fn items_may_write(&self, path: &[u8]) -> bool {
        self.batch.iter().flat_map(|batch| batch.output_globs()).any(|glob| glob.covers(path))
            && !self.excludes_output(path)
    }
}
