//! From one declaration to a `Task`: its paths are resolved and sorted, and its outputs are entered
//! in the index of owners. What needs all tasks is left to `GraphBuilder::finish`.

use std::borrow::Cow;
use std::sync::Arc;

use super::batch::build_batch;
use super::contradictions::{
    check_arguments, check_exclusions, check_inputs, check_modifies, check_tool_commands,
};
use super::declaration::{BuiltTask, PathLists, TaskDeclaration};
use super::error::{BuildError, TaskField};
use super::item_deps::selectors;
use super::names::Names;
use super::path_templates::shared_paths;
use crate::graph::batch::{Batch, PathField};
use crate::graph::{
    Command, Excludes, Glob, Input, Options, Output, OutputRules, Owners, Task, TaskId, TreeKind,
    sort_inputs, sort_outputs,
};
use crate::load::diagnostic::Diagnostic;
use crate::load::resolver::{Resolver, sort_excludes};

pub struct TaskBuilder<'a> {
    pub resolver: Resolver<'a>,
    pub names: &'a Names,
    pub owners: &'a mut Owners,
}

impl TaskBuilder<'_> {
    pub fn build(&mut self, id: TaskId, declaration: TaskDeclaration) -> Result<Task, BuildError> {
        let TaskDeclaration { command, mut deps, item_deps, paths: declared, options, batch } =
            declaration;
        deps.sort_unstable_by_key(|&dep| self.names.get(dep));
        deps.dedup();
        let mut task = Task { deps: deps.into(), ..self.without_files(id, command, options) };
        if let Some(batch) = batch {
            let batch = build_batch(&task, batch, &declared, &item_deps, &mut self.resolver)?;
            task.batch = Some(Box::new(batch));
        } else {
            task.item_deps = selectors(&item_deps);
        }
        // Of a batch's paths, those with placeholders belong to its items.
        let shared = task.batch.as_ref().map(|batch| shared_paths(batch, &declared));
        let own = shared.as_ref().unwrap_or(&declared);

        check_modifies(&task, &declared)?;
        self.add_inputs(&mut task, own)?;
        self.add_outputs(&mut task, own)?;
        check_exclusions(&task, &declared, self.resolver.paths)?;
        check_inputs(&task, self.resolver.paths)?;
        if let Some(batch) = &task.batch {
            self.claim_batch_outputs(id, batch)?;
        }
        check_tool_commands(&task)?;
        check_arguments(&task)?;

        let collects = task.batch.as_ref().is_some_and(|batch| batch.collect.is_some());
        let declares_files = collects || !declared.is_empty();
        task.cacheable = task.options.cache.unwrap_or(declares_files && task.options.idempotent);
        // Such items are checks, like a task with no outputs: see `Task::is_transitive`.
        if task.batch.as_ref().is_some_and(|it| !it.item_deps.is_empty() && !it.has_outputs())
            && task.cacheable
            && task.options.idempotent
        {
            Arc::make_mut(&mut task.options).transitive.get_or_insert(true);
        }
        Ok(task)
    }

    pub fn take_built(
        &mut self,
        id: TaskId,
        built: BuiltTask,
        options: Arc<Options>,
    ) -> Result<Task, BuildError> {
        let BuiltTask { command, deps, inputs, outputs, cacheable } = built;
        outputs.iter().try_for_each(|output| self.claim(id, output))?;
        Ok(Task { deps, inputs, outputs, cacheable, ..self.without_files(id, command, options) })
    }

    fn without_files(&self, id: TaskId, command: Option<Command>, options: Arc<Options>) -> Task {
        Task {
            id,
            name: self.names.get(id).clone(),
            command,
            deps: [].into(),
            item_deps: [].into(),
            inputs: [].into(),
            excludes: None,
            outputs: [].into(),
            output_rules: None,
            cacheable: false,
            options,
            batch: None,
            item: None,
            edge: None,
        }
    }

    fn add_inputs(&mut self, task: &mut Task, lists: &PathLists) -> Result<(), BuildError> {
        let id = task.id;
        task.excludes = self.excludes(id, PathField::Inputs, &lists.inputs)?;
        let mut inputs = Vec::with_capacity(lists.inputs.len());
        for text in &lists.git_inputs {
            let folder =
                self.resolver.git_folder(text).map_err(at(id, PathField::GitInputs, text))?;
            inputs.push(Input::tree(TreeKind::Git, folder, task.excludes.clone()));
        }
        let unmodified = self.excludes(id, PathField::Modifies, &lists.modifies)?;
        for text in lists.modifies.iter().filter(|text| !text.starts_with('!')) {
            let glob = self.resolver.as_glob(text).map_err(at(id, PathField::Modifies, text))?;
            inputs.push(Input::tree(TreeKind::Modified, glob, unmodified.clone()));
        }
        for text in lists.inputs.iter().filter(|text| !text.starts_with('!')) {
            let input = self.resolver.input(text, &task.excludes);
            if let Some(input) = input.map_err(at(id, PathField::Inputs, text))? {
                inputs.push(input);
            }
        }
        // A tool named by its path is an input like any other, and may be another task's output.
        for tool in task.options.tools.iter().filter(|tool| tool.contains('/')) {
            let path = self.resolver.normalize(tool).map_err(at(id, TaskField::Tools, tool))?;
            inputs.push(Input::Path(self.resolver.paths.intern(path.as_bytes())));
        }
        task.inputs = sort_inputs(inputs, self.resolver.paths);
        Ok(())
    }

    /// The `!` entries of a list.
    fn excludes(
        &self,
        task: TaskId,
        field: PathField,
        texts: &[Cow<str>],
    ) -> Result<Excludes, BuildError> {
        let mut globs = Vec::new();
        for text in texts {
            if let Some(pattern) = text.strip_prefix('!') {
                globs.push(self.resolver.glob(pattern).map_err(at(task, field, text))?);
            }
        }
        Ok(sort_excludes(globs))
    }

    fn add_outputs(&mut self, task: &mut Task, lists: &PathLists) -> Result<(), BuildError> {
        let id = task.id;
        let paths = self.resolver.paths;
        let mut excludes = Vec::new();
        let mut outputs = self.claim_list(id, PathField::Outputs, &lists.outputs, &mut excludes)?;
        let optional = self.claim_list(
            id,
            PathField::OptionalOutputs,
            &lists.optional_outputs,
            &mut excludes,
        )?;
        if let Some(both) = optional.iter().find(|output| outputs.contains(output)) {
            let text = String::from_utf8_lossy(&both.declaration(paths)).into_owned();
            let message = format!("`{text}` is in both `outputs` and `optional_outputs`");
            let diagnostic = Diagnostic::new(message, "keep it in one");
            return Err(BuildError::in_entry(id, PathField::OptionalOutputs, &text, diagnostic));
        }
        outputs.extend_from_slice(&optional);
        task.outputs = sort_outputs(outputs, paths);
        task.output_rules = OutputRules::new(optional, excludes);
        if let Some(rules) = &task.output_rules {
            self.owners.add_rules(id, rules);
        }
        Ok(())
    }

    /// Resolves and claims one list of outputs. Its `!` entries are added to `excludes`.
    fn claim_list(
        &mut self,
        task: TaskId,
        field: PathField,
        texts: &[Cow<str>],
        excludes: &mut Vec<Glob>,
    ) -> Result<Vec<Output>, BuildError> {
        let mut outputs = Vec::with_capacity(texts.len());
        for text in texts {
            if let Some(pattern) = text.strip_prefix('!') {
                excludes.push(self.resolver.glob(pattern).map_err(at(task, field, text))?);
                continue;
            }
            let output = self.resolver.output(text).map_err(at(task, field, text))?;
            self.claim(task, &output)?;
            if let Output::Path(path) = output
                && text.ends_with('/')
            {
                self.owners.mark_as_folder(path);
            }
            outputs.push(output);
        }
        Ok(outputs)
    }

    fn claim_batch_outputs(&mut self, task: TaskId, batch: &Batch) -> Result<(), BuildError> {
        for output in &batch.outputs {
            self.owners.add_stand_in(self.resolver.paths, task, output.stand_in.clone());
        }
        if let Some(collect) = &batch.collect {
            self.claim(task, &Output::Path(collect.file))?;
            self.claim(task, &Output::Path(collect.manifest))?;
        }
        Ok(())
    }

    /// Records the task as the output's owner.
    fn claim(&mut self, task: TaskId, output: &Output) -> Result<(), BuildError> {
        let added = self.owners.add(self.resolver.paths, task, output);
        added.map_err(|overlap| self.names.overlap_error(overlap))
    }
}

/// For `map_err`: places a diagnostic at an entry of the task's declaration.
fn at(
    task: TaskId,
    field: impl Into<TaskField>,
    entry: &str,
) -> impl FnOnce(Diagnostic) -> BuildError {
    move |diagnostic| BuildError::in_entry(task, field, entry, diagnostic)
}
