//! Why a task's key cannot be computed. Each message is written for the author of the graph.

use std::io;

use crate::git::GitError;

#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error("the input `{0}` does not exist")]
    Missing(String),
    #[error("the tool `{0}` is not on PATH{hint}", hint = if .0.contains(' ') { "; write a command as `{ run = \"…\" }`" } else { "" })]
    NoTool(String),
    #[error("the tool command `{command}` failed: {cause}")]
    ToolFailed { command: String, cause: String },
    #[error("the `env_file` `{0}` does not exist, or is no file; create it, be it empty")]
    NoEnvFile(String),
    #[error("{0}")]
    BadEnvFile(String),
    #[error("{0}")]
    BadKeyedFile(String),
    #[error("the input {{ git = \"{folder}\" }} cannot be listed: {cause}")]
    Git { folder: String, cause: GitError },
    #[error(
        "`{path}` leads to `{real}`, an output of `{producer}`, but nothing orders the two tasks; add `{producer}` to `deps`"
    )]
    Unordered { path: String, real: String, producer: String },
    #[error(
        "`{glob}` would look into `{folder}`, an output of `{producer}`, but nothing orders the two tasks; add `{producer}` to `deps`, or `!{folder}` to `inputs`"
    )]
    UnorderedFolder { glob: String, folder: String, producer: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}
