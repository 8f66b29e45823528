//! A task as a front end hands it to the builder. Paths are still text, which may borrow from the
//! front end's source, so that a large graph is not copied on its way in.

use std::borrow::Cow;
use std::sync::Arc;

use crate::graph::batch::{AxisSource, PathField};
use crate::graph::{Command, Options, TaskId};

pub struct TaskDeclaration<'a> {
    /// `None` for a group.
    pub command: Option<Command>,
    /// In any order, and may repeat.
    pub deps: Vec<TaskId>,
    pub paths: PathLists<'a>,
    /// With the front end's defaults applied.
    pub options: Arc<Options>,
    /// If set, the command, `env`, `dir` and the paths may have placeholders.
    pub batch: Option<BatchDeclaration<'a>>,
}

pub struct BatchDeclaration<'a> {
    /// Each with its name. The first varies slowest.
    pub axes: Vec<(String, AxisSource)>,
    pub collect: Option<Cow<'a, str>>,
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

impl PathLists<'_> {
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
