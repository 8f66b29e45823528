//! Why a task's outputs cannot be written or captured. Each message is written for the author of
//! the graph.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error("the output `{0}` was not produced")]
    Missing(String),
    #[error("the output `{0}` is a pipe, a socket or a device, which cannot be stored")]
    Special(String),
    #[error(
        "`{0}` is a symlink that leads the task's outputs out of the workspace; if they belong there, list it in `external_dirs` at the top of the graph, and otherwise remove it"
    )]
    Escapes(String),
    #[error("`{0}` is a symlink that leads nowhere; create or mount the folder that it names")]
    LeadsNowhere(String),
    #[error(
        "`{0}` is a symlink that leads the task's outputs over the workspace, `.git` or `.weaver`"
    )]
    LeadsToState(String),
    /// Why a file is not the item's alone.
    #[error("{0}")]
    Shared(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    /// The task has to execute.
    #[error("{0}")]
    Unusable(String),
    #[error(transparent)]
    Output(#[from] OutputError),
}

impl From<io::Error> for RestoreError {
    fn from(error: io::Error) -> Self {
        Self::Output(error.into())
    }
}
