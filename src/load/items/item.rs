//! Makes the `Task` of one item, by filling its batch's templates with the item's values. A value
//! may come from any file, so one that leads an output or `dir` elsewhere, as `..` does, is refused.

use std::sync::Arc;

use super::axis_value::AxisValue;
use super::item_deps::selectors_of;
use crate::graph::batch::{Batch, CommandTemplate, Item, PathField, PathTemplate, Piece, Template};
use crate::graph::{
    Command, Excludes, Glob, Graph, Input, Options, Output, OutputRules, Task, TaskName, Tree,
    TreeKind, escape, is_excluded, is_outside, normalize, sort_inputs, sort_outputs,
};
use crate::load::builder::{input_within_outputs, variable_name};
use crate::load::diagnostic::USE_MODIFIES;
use crate::load::resolver::{GlobCache, Resolver, sort_excludes};

/// What tells an item from the others of its batch. See [`Item`].
pub struct ItemIdentity {
    pub name: TaskName,
    pub line: Box<str>,
    pub ordinal: u32,
    pub position: u32,
}

pub struct ItemBuilder<'a> {
    graph: &'a Graph,
    /// The batch's own task.
    task: &'a Task,
    batch: &'a Batch,
    resolver: Resolver<'a>,
    /// By placeholder.
    variable_names: Vec<Arc<str>>,
    /// The batch's inputs without placeholders, as its items see them.
    shared_inputs: Vec<Input>,
    /// The options, if no placeholder is in them.
    shared_options: Option<Arc<Options>>,
}

/// One value of each axis.
#[derive(Clone, Copy)]
struct Values<'v> {
    batch: &'v Batch,
    by_axis: &'v [&'v AxisValue],
}

impl<'v> Values<'v> {
    fn text(self, placeholder: usize) -> &'v str {
        &self.by_axis[self.batch.placeholders[placeholder].axis].texts[placeholder]
    }

    fn fill(self, path: &PathTemplate) -> String {
        let filled = path.fill(|placeholder| self.text(placeholder));
        match &self.batch.folder {
            Some(folder) => unless_absolute(filled, &escape(folder)),
            None => filled,
        }
    }

    /// Without its `!`.
    fn fill_exclusion(self, path: &PathTemplate) -> String {
        self.fill(path)[1..].to_owned()
    }
}

impl<'a> ItemBuilder<'a> {
    pub fn new(
        graph: &'a Graph,
        task: &'a Task,
        batch: &'a Batch,
        globs: &'a mut GlobCache,
    ) -> Self {
        let for_items = |input: &Input| match input {
            Input::Tree(tree) => Input::Tree(Arc::new(tree.for_item_of(task.id))),
            path => path.clone(),
        };
        let has_own_keys = batch.keyed_files.iter().any(|file| file.fixed().is_none());
        let shared_options = if batch.options_have_placeholders() || has_own_keys {
            None
        } else {
            fill_options(task, batch, |_| "").ok()
        };
        Self {
            graph,
            task,
            batch,
            resolver: Resolver::for_graph(graph, globs),
            variable_names: (0..batch.placeholders.len())
                .map(|n| variable_name(n).into())
                .collect(),
            shared_inputs: task.inputs.iter().map(for_items).collect(),
            shared_options,
        }
    }

    /// `by_axis` has one value of each axis.
    pub fn build(
        &mut self,
        identity: ItemIdentity,
        by_axis: &[&AxisValue],
    ) -> Result<Task, String> {
        let ItemIdentity { name, line, ordinal, position } = identity;
        let values = Values { batch: self.batch, by_axis };
        let text = |placeholder| values.text(placeholder);
        let (command, variables) = match &self.batch.command {
            CommandTemplate::Script { text: script, variables, .. } => {
                let variable =
                    |&index: &usize| (self.variable_names[index].clone(), text(index).into());
                (Command::Shell(script.clone()), variables.iter().map(variable).collect())
            }
            CommandTemplate::Args(args) => {
                (Command::Args(args.iter().map(|arg| arg.fill(text)).collect()), Box::default())
            }
        };
        let options = match &self.shared_options {
            Some(shared) => shared.clone(),
            None => fill_options(self.task, self.batch, text)?,
        };
        let mut item = Task {
            id: self.task.id,
            name,
            command: Some(command),
            deps: self.task.deps.clone(),
            item_deps: selectors_of(self.batch, by_axis),
            inputs: Box::default(),
            excludes: None,
            outputs: Box::default(),
            output_rules: None,
            options,
            cacheable: self.task.cacheable,
            batch: None,
            item: Some(Box::new(Item { line, ordinal, position, variables })),
            edge: None,
        };
        self.add_outputs(&mut item, values)?;
        self.add_inputs(&mut item, values)?;
        Ok(item)
    }

    fn glob(&self, pattern: &str) -> Result<Glob, String> {
        self.resolver.glob(pattern).map_err(|error| error.message)
    }

    fn add_outputs(&mut self, item: &mut Task, values: Values) -> Result<(), String> {
        let paths = &self.graph.paths;
        let mut outputs = Vec::with_capacity(self.batch.outputs.len());
        let mut optional = Vec::new();
        for declared in &self.batch.outputs {
            let filled = values.fill(&declared.path);
            let output = self.resolver.output(&filled).map_err(|error| error.message)?;
            let mut texts = declared.path.template.placeholders().map(|index| values.text(index));
            let leaves_stand_in =
                output.path().is_some_and(|path| !declared.stand_in.covers(paths.bytes(path)));
            if texts.any(has_dot_dot) || leaves_stand_in {
                let written = &declared.path.text;
                return Err(format!(
                    "its values lead the output `{written}` elsewhere, to `{filled}`"
                ));
            }
            if declared.path.field == PathField::OptionalOutputs {
                optional.push(output.clone());
            }
            outputs.push(output);
        }
        let mut excludes = Vec::new();
        for shared in self.task.output_excludes() {
            excludes.push(self.glob(shared.text())?);
        }
        for own in &self.batch.output_excludes {
            excludes.push(self.glob(&values.fill_exclusion(own))?);
        }
        item.outputs = sort_outputs(outputs, paths);
        item.output_rules = OutputRules::new(optional, excludes);
        Ok(())
    }

    /// `item` has its outputs already.
    fn add_inputs(&mut self, item: &mut Task, values: Values) -> Result<(), String> {
        let paths = &self.graph.paths;
        // The graph does not know an item's own globs, so its inputs have to leave them out.
        let mut unread = self.output_globs(item, values);
        let mut unmodified = unread.clone();
        for exclusion in self.batch.inputs.iter().filter(|input| input.stand_in.is_none()) {
            let pattern = values.fill_exclusion(&exclusion.path);
            if exclusion.path.field == PathField::Modifies {
                unmodified.push(pattern);
            } else {
                unread.push(pattern);
            }
        }
        let unmodified = unmodified.iter().map(|pattern| self.glob(pattern));
        let unmodified = sort_excludes(unmodified.collect::<Result<_, _>>()?);
        let mut inputs;
        if unread.is_empty() {
            item.excludes = self.task.excludes.clone();
            inputs = self.shared_inputs.clone();
        } else {
            item.excludes = self.shared_excludes_and(&unread)?;
            inputs = self.shared_inputs_without(&item.excludes);
        }

        for file in values.by_axis.iter().filter_map(|value| value.file) {
            let path = paths.bytes(file);
            if !is_excluded(&item.excludes, path) && !item.writes(paths, path) {
                inputs.push(Input::Path(file));
            }
        }
        for declared in &self.batch.inputs {
            let Some(Input::Tree(stand_in)) = &declared.stand_in else { continue };
            let is_modified = stand_in.kind == TreeKind::Modified;
            let excludes = if is_modified { &unmodified } else { &item.excludes };
            let filled = values.fill(&declared.path);
            if let Some(input) = self.resolve_input(item, &filled, stand_in, excludes)? {
                if declared.is_narrowed {
                    self.check_is_foreseen(&input, stand_in)?;
                }
                inputs.push(input);
            }
        }
        item.inputs = sort_inputs(inputs, paths);
        if let Some(input) = input_within_outputs(item, paths) {
            return Err(format!(
                "all that the input `{input}` matches is an output; {USE_MODIFIES}"
            ));
        }
        Ok(())
    }

    /// The text of the item's outputs that are globs, in the order of the batch's templates.
    fn output_globs(&mut self, item: &Task, values: Values) -> Vec<String> {
        let mut globs = Vec::new();
        if item.outputs.iter().any(|output| output.path().is_none()) {
            for declared in &self.batch.outputs {
                if let Ok(Output::Glob(glob)) = self.resolver.output(&values.fill(&declared.path)) {
                    globs.push(glob.text().to_owned());
                }
            }
        }
        globs
    }

    fn shared_excludes_and(&self, further: &[String]) -> Result<Excludes, String> {
        let shared = self.task.excludes.iter().flat_map(|globs| globs.iter().map(Glob::text));
        let patterns = shared.chain(further.iter().map(String::as_str));
        Ok(Some(patterns.map(|pattern| self.glob(pattern)).collect::<Result<_, _>>()?))
    }

    fn shared_inputs_without(&self, excludes: &Excludes) -> Vec<Input> {
        let narrow = |input: &Input| match input {
            Input::Path(path) if is_excluded(excludes, self.graph.paths.bytes(*path)) => None,
            Input::Path(path) => Some(Input::Path(*path)),
            Input::Tree(tree) => {
                let tree = tree.narrowed(tree.glob.clone(), excludes.clone(), self.task.id);
                Some(Input::Tree(Arc::new(tree)))
            }
        };
        self.shared_inputs.iter().filter_map(narrow).collect()
    }

    /// An input whose placeholders are filled in. If it is a tree, it shows the outputs that its
    /// stand-in does. `None` for a named file that is excluded.
    fn resolve_input(
        &mut self,
        item: &Task,
        text: &str,
        stand_in: &Tree,
        excludes: &Excludes,
    ) -> Result<Option<Input>, String> {
        let paths = &self.graph.paths;
        let tree = |glob| Input::Tree(Arc::new(stand_in.narrowed(glob, excludes.clone(), item.id)));
        if stand_in.kind != TreeKind::Plain {
            let glob = self.resolver.as_glob(text).map_err(|error| error.message)?;
            if stand_in.kind == TreeKind::Modified {
                self.check_modified(item, &glob)?;
            }
            return Ok(Some(tree(glob)));
        }
        match self.resolver.input(text, excludes).map_err(|error| error.message)? {
            Some(Input::Path(path)) if item.writes(paths, paths.bytes(path)) => {
                let path = paths.text(path);
                Err(format!("`{path}` is both an input and an output; {USE_MODIFIES}"))
            }
            Some(Input::Path(path)) if self.graph.owners.may_hold_output(paths, path) => {
                Ok(Some(tree(Arc::new(Glob::literal(&paths.text(path))))))
            }
            Some(Input::Tree(own)) => Ok(Some(tree(own.glob.clone()))),
            other => Ok(other),
        }
    }

    /// The task that writes an input is waited for only if the input's stand-in covers it.
    fn check_is_foreseen(&self, input: &Input, stand_in: &Tree) -> Result<(), String> {
        let Graph { paths, owners, .. } = self.graph;
        let (path, may_be_output) = match input {
            Input::Path(path) => (*path, owners.writer(paths, *path).is_some()),
            Input::Tree(tree) => (paths.intern(tree.glob.base()), true),
        };
        let text = paths.bytes(path);
        if may_be_output && !is_outside(text) && !stand_in.glob.covers(text) {
            let path = paths.text(path);
            return Err(format!(
                "its input `{path}` was put on the list during the run; run again"
            ));
        }
        Ok(())
    }

    fn check_modified(&self, item: &Task, glob: &Glob) -> Result<(), String> {
        let paths = &self.graph.paths;
        let other = self.graph.owner(paths.intern(glob.base()), Some(item.id));
        let producer = if item.writes_all_of(paths, glob) { Some(item.id) } else { other };
        let Some(producer) = producer else { return Ok(()) };
        let text = glob.text();
        let name = &self.graph.task(producer).name;
        Err(format!("it modifies `{text}`, an output of `{name}`, which would undo every edit"))
    }
}

/// The batch's options, with `env`, `dir`, `depfile` and its keyed inputs filled in.
/// `text` gives a placeholder's value.
fn fill_options<'v>(
    task: &Task,
    batch: &Batch,
    text: impl Fn(usize) -> &'v str,
) -> Result<Arc<Options>, String> {
    let dir = match &batch.dir {
        Some(dir) => Some(fill_dir(dir, batch.folder.as_deref(), &text)?).filter(|dir| dir != "."),
        None => None,
    };
    let env = batch.env.iter().map(|(name, value)| (name.clone(), value.fill(&text))).collect();
    let path = |template: &Template| {
        let folder = batch.folder.as_deref().unwrap_or(".");
        normalize(&unless_absolute(template.fill(&text), folder)).into_owned()
    };
    let mut options = Options { env, dir, ..Options::clone(&task.options) };
    options.depfile = batch.depfile.as_ref().map(path);
    for (input, file) in options.keyed_inputs.iter_mut().zip(&batch.keyed_files) {
        input.file = path(file);
    }
    Ok(Arc::new(options))
}

/// The paths of an included file begin with its folder, unless a value that follows that is absolute.
fn unless_absolute(path: String, folder: &str) -> String {
    match path.strip_prefix(folder).and_then(|rest| rest.strip_prefix("//")) {
        Some(absolute) if folder != "." => format!("/{absolute}"),
        _ => path,
    }
}

/// The folder, normalized. It must lie in the folder that the template begins with, which a leading
/// placeholder may name: `{{root}}/x` may be anywhere, and `runs/{{id}}` only in `runs`.
/// `folder` is that of an included file, which stands before what was written.
fn fill_dir<'v>(
    template: &Template,
    folder: Option<&str>,
    text: impl Fn(usize) -> &'v str,
) -> Result<String, String> {
    let filled = template.fill(&text);
    let is_start =
        |lead: &str| lead.is_empty() || lead.strip_suffix('/').is_some_and(|it| Some(it) == folder);
    let below_start = match &template.0[..] {
        [Piece::Text(lead), Piece::Value(first), ..]
            if is_start(lead) && !text(*first).is_empty() =>
        {
            filled[lead.len() + text(*first).len()..].split_once('/').map(|(_, below)| below)
        }
        [Piece::Text(lead), Piece::Value(_), ..] => {
            Some(&filled[lead.rfind('/').map_or(0, |slash| slash + 1)..])
        }
        _ => None,
    };
    if let Some(below) = below_start
        && (below.is_empty() || below.starts_with('/') || has_dot_dot(below))
    {
        return Err(format!("its values lead its `dir` elsewhere, to `{filled}`"));
    }
    Ok(normalize(&unless_absolute(filled, folder.unwrap_or("."))).into_owned())
}

fn has_dot_dot(path: &str) -> bool {
    path.split('/').any(|name| name == "..")
}
