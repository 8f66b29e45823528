//! What is wrong with a declaration, and in which part of it. A front end turns that into a
//! position in its own text, so a valid graph pays nothing for positions.

use crate::graph::TaskId;
use crate::graph::batch::PathField;
use crate::load::diagnostic::Diagnostic;

#[derive(Debug)]
pub struct BuildError {
    pub task: TaskId,
    pub field: TaskField,
    /// In a list, the entry's text, which may have been normalized. For `Env` and `Axes`, its name.
    /// `None` if the field is wrong as a whole.
    pub entry: Option<String>,
    pub diagnostic: Diagnostic,
}

/// The parts of a task's declaration that the builder may refuse.
#[derive(Clone, Copy, Debug)]
pub enum TaskField {
    Name,
    Command,
    Args,
    Deps,
    Paths(PathField),
    Dir,
    Depfile,
    Env,
    EnvFile,
    Tools,
    Axes,
    Collect,
    Persistent,
}

impl From<PathField> for TaskField {
    fn from(field: PathField) -> Self {
        Self::Paths(field)
    }
}

impl BuildError {
    pub fn in_field(task: TaskId, field: impl Into<TaskField>, diagnostic: Diagnostic) -> Self {
        Self { task, field: field.into(), entry: None, diagnostic }
    }

    pub fn in_entry(
        task: TaskId,
        field: impl Into<TaskField>,
        entry: &str,
        diagnostic: Diagnostic,
    ) -> Self {
        Self { task, field: field.into(), entry: Some(entry.to_owned()), diagnostic }
    }
}
