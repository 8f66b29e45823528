//! What all items of a batch have in common: the axes, and a template for each part of a task that
//! may have placeholders.

use std::borrow::Cow;
use std::sync::Arc;

use super::axis::Axis;
use super::selector::SelectorTemplate;
use super::template::{Placeholder, Template};
use crate::graph::glob::{Glob, escape};
use crate::graph::input::Input;
use crate::graph::output::Output;
use crate::graph::paths::{PathId, Paths, path_in};

pub struct Batch {
    pub axes: Vec<Axis>,
    /// The folder of the included file that declares it. The paths among its values start there.
    pub folder: Option<String>,
    pub collect: Option<Collect>,
    /// Each placeholder once, however many templates use it.
    pub placeholders: Vec<Placeholder>,
    pub command: CommandTemplate,
    pub env: Vec<(String, Template)>,
    pub dir: Option<Template>,
    pub depfile: Option<Template>,
    /// For each of the task's keyed inputs, its file.
    pub keyed_files: Vec<Template>,
    /// The entries of `deps` that name items.
    pub item_deps: Vec<SelectorTemplate>,
    /// Those with placeholders. The others are inputs of the batch's task.
    pub inputs: Vec<InputTemplate>,
    pub outputs: Vec<OutputTemplate>,
    /// The `!` entries among the outputs that have placeholders.
    pub output_excludes: Vec<PathTemplate>,
}

/// The file that gathers the items' standard output, and the manifest beside it.
pub struct Collect {
    pub file: PathId,
    pub manifest: PathId,
}

pub enum CommandTemplate {
    /// The text is the same for every item: the values are passed in variables.
    Script {
        text: Arc<str>,
        /// The placeholders that the script refers to.
        variables: Vec<usize>,
        /// Those of them that stand in arithmetic, and so must be whole numbers.
        arithmetic: Vec<usize>,
    },
    Args(Vec<Template>),
}

/// The lists of paths that a task declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathField {
    Inputs,
    /// The `{ git }` entries of `inputs`.
    GitInputs,
    Modifies,
    Outputs,
    OptionalOutputs,
}

impl PathField {
    /// It is part of the graph hash.
    pub fn name(self) -> &'static str {
        match self {
            Self::Inputs | Self::GitInputs => "inputs",
            Self::Modifies => "modifies",
            Self::Outputs => "outputs",
            Self::OptionalOutputs => "optional_outputs",
        }
    }
}

pub struct PathTemplate {
    pub field: PathField,
    /// As written, with the `!` of an exclusion.
    pub text: String,
    pub template: Template,
}

impl PathTemplate {
    /// Escapes the values, so that an item called `a*` is not read as a glob.
    pub fn fill<'v>(&self, value: impl Fn(usize) -> &'v str) -> String {
        self.template.fill(|index| escape(value(index)))
    }
}

pub struct InputTemplate {
    pub path: PathTemplate,
    /// `None` for an exclusion.
    pub stand_in: Option<Input>,
    /// The stand-in covers only what the item file had when the graph was loaded.
    pub is_narrowed: bool,
}

pub struct OutputTemplate {
    pub path: PathTemplate,
    pub stand_in: Arc<Glob>,
    /// Like `stand_in`, but it also covers the values that have been taken out of an axis's list.
    pub of_any_list: Glob,
}

impl Batch {
    /// The entries of a field that have placeholders, as written.
    pub fn templates(&self, field: PathField) -> Vec<&str> {
        let inputs = self.inputs.iter().map(|input| &input.path);
        let outputs = self.outputs.iter().map(|output| &output.path);
        let all = inputs.chain(outputs).chain(&self.output_excludes);
        all.filter(|path| path.field == field).map(|path| path.text.as_str()).collect()
    }

    /// The path in the workspace of one that is among its values.
    pub fn path_of_value<'v>(&self, value: &'v str) -> Cow<'v, str> {
        match &self.folder {
            Some(folder) => path_in(folder, value).into(),
            None => value.into(),
        }
    }

    /// The fields of an axis's values that placeholders or its `id` name.
    pub fn fields_of(&self, axis: usize) -> Vec<String> {
        let own = self.placeholders.iter().filter(|it| it.axis == axis && !it.fields.is_empty());
        let named = own.map(|placeholder| placeholder.path().into_owned());
        named.chain(self.axes[axis].id.clone()).collect()
    }

    pub fn command_has_placeholders(&self) -> bool {
        match &self.command {
            CommandTemplate::Script { variables, .. } => !variables.is_empty(),
            CommandTemplate::Args(args) => args.iter().any(|arg| arg.fixed().is_none()),
        }
    }

    /// Whether `env`, `dir` or `depfile` differs between items.
    pub fn options_have_placeholders(&self) -> bool {
        let mut templates =
            self.env.iter().map(|(_, value)| value).chain(&self.dir).chain(&self.depfile);
        templates.any(|template| template.fixed().is_none())
    }

    /// What the axes read, and the stand-ins for what the items read.
    pub fn reads(&self) -> impl Iterator<Item = &Input> {
        let axes = self.axes.iter().filter_map(|axis| axis.input.as_ref());
        axes.chain(self.inputs.iter().filter_map(|input| input.stand_in.as_ref()))
    }

    pub fn reads_mut(&mut self) -> impl Iterator<Item = &mut Input> {
        let axes = self.axes.iter_mut().filter_map(|axis| axis.input.as_mut());
        axes.chain(self.inputs.iter_mut().filter_map(|input| input.stand_in.as_mut()))
    }

    /// The stand-ins for its items' outputs, and its collect file and manifest.
    pub fn outputs_as_globs(&self, paths: &Paths) -> impl Iterator<Item = Arc<Glob>> {
        let collected = self.collect.iter().flat_map(|collect| [collect.file, collect.manifest]);
        let collected = collected.map(|file| Output::Path(file).as_glob(paths));
        self.outputs.iter().map(|output| output.stand_in.clone()).chain(collected)
    }

    pub fn has_outputs(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// For each output, a glob that covers it whatever an item's values are.
    pub fn output_globs(&self) -> impl Iterator<Item = &Glob> {
        self.outputs.iter().map(|output| &*output.stand_in)
    }

    /// The same for the items that it has, and those that it may have had.
    pub fn former_output_globs(&self) -> impl Iterator<Item = &Glob> {
        self.outputs.iter().map(|output| &output.of_any_list)
    }

    pub fn is_optional_output(&self, path: &[u8]) -> bool {
        self.outputs.iter().any(|output| {
            output.path.field == PathField::OptionalOutputs && output.stand_in.covers(path)
        })
    }
}
