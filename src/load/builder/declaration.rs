//! A task as a front end hands it to the builder. Paths are still text, which may borrow from the
//! front end's source, so that a large graph is not copied on its way in.

use std::borrow::Cow;
use std::sync::Arc;

use crate::graph::batch::{AxisSource, PathField};
use crate::graph::{Command, Input, Options, Output, TaskId};

pub struct TaskDeclaration<'a> {
    /// `None` for a group.
    pub command: Option<Command>,
    /// In any order, and may repeat.
    pub deps: Vec<TaskId>,
    /// The entries of `deps` that name items.
    pub item_deps: Vec<ItemDepDeclaration>,
    pub paths: PathLists<'a>,
    /// With the front end's defaults applied.
    pub options: Arc<Options>,
    /// If set, the command, `env`, `dir` and the paths may have placeholders.
    pub batch: Option<BatchDeclaration<'a>>,
}

/// A task that has only named files. Its lists are as in a `Task`.
pub struct BuiltTask {
    pub command: Option<Command>,
    pub deps: Box<[TaskId]>,
    pub inputs: Box<[Input]>,
    pub outputs: Box<[Output]>,
    pub cacheable: bool,
}

pub struct BatchDeclaration<'a> {
    /// The first varies slowest.
    pub axes: Vec<AxisDeclaration>,
    pub collect: Option<Cow<'a, str>>,
    /// The folder from which the pattern of a glob axis starts, and the paths among its values.
    /// `None` for the workspace.
    pub folder: Option<String>,
}

pub struct AxisDeclaration {
    pub name: String,
    pub source: AxisSource,
    pub id: Option<String>,
}

#[derive(Clone)]
pub struct ItemDepDeclaration {
    pub batch: TaskId,
    /// By the name of the axis, sorted. In a batch, a value may have placeholders.
    pub values: Vec<(String, String)>,
    /// The entry as written.
    pub text: String,
}

/// Each entry is a path, a glob, or a `!` exclusion.
#[derive(Default)]
pub struct PathLists<'a> {
    pub inputs: Vec<Cow<'a, str>>,
    /// Folders, of which the task reads what git tracks or does not ignore.
    pub git_inputs: Vec<Cow<'a, str>>,
    pub modifies: Vec<Cow<'a, str>>,
    pub outputs: Vec<Cow<'a, str>>,
    pub optional_outputs: Vec<Cow<'a, str>>,
}

impl<'a> PathLists<'a> {
    pub fn lists_mut(&mut self) -> [(PathField, &mut Vec<Cow<'a, str>>); 5] {
        [
            (PathField::Inputs, &mut self.inputs),
            (PathField::GitInputs, &mut self.git_inputs),
            (PathField::Modifies, &mut self.modifies),
            (PathField::Outputs, &mut self.outputs),
            (PathField::OptionalOutputs, &mut self.optional_outputs),
        ]
    }

    /// Every entry, with its field.
    pub fn entries(&self) -> impl Iterator<Item = (PathField, &str)> + Clone {
        in_field(PathField::Inputs, &self.inputs)
            .chain(in_field(PathField::GitInputs, &self.git_inputs))
            .chain(in_field(PathField::Modifies, &self.modifies))
            .chain(self.output_entries())
    }

    /// The required outputs and then the optional ones, each with its field.
    pub fn output_entries(&self) -> impl Iterator<Item = (PathField, &str)> + Clone {
        in_field(PathField::Outputs, &self.outputs)
            .chain(in_field(PathField::OptionalOutputs, &self.optional_outputs))
    }

    pub fn is_empty(&self) -> bool {
        self.entries().next().is_none()
    }

    pub fn filter_map(&self, map: impl Fn(&str) -> Option<String>) -> PathLists<'static> {
        let list =
            |texts: &[Cow<str>]| texts.iter().filter_map(|it| map(it)).map(Cow::Owned).collect();
        PathLists {
            inputs: list(&self.inputs),
            git_inputs: list(&self.git_inputs),
            modifies: list(&self.modifies),
            outputs: list(&self.outputs),
            optional_outputs: list(&self.optional_outputs),
        }
    }
}

fn in_field<'t>(
    field: PathField,
    texts: &'t [Cow<'t, str>],
) -> impl Iterator<Item = (PathField, &'t str)> + Clone {
    texts.iter().map(move |text| (field, &**text))
}
