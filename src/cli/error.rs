//! Why a command did not do its work. The engine's errors bring their own exit code and hint; those
//! that only a command can meet, such as a bad flag or a held lock, are given theirs here.

use std::io;

use crate::engine::{EngineError, Exit};
use crate::graph::UnknownTask;
use crate::load::LoadError;
use crate::remote::RemoteError;
use crate::runner::RunnerError;
use crate::runs::{LockError, RecordError, UnknownRun};

pub enum CliError {
    /// The graph file cannot be read, or is invalid.
    Graph(LoadError),
    Engine(EngineError),
    /// An error that the command line words itself. It leaves no record of a run.
    Command {
        exit: Exit,
        message: String,
        hint: Option<String>,
    },
    /// The reader of standard output has gone away, as `head` does. The command ends with code 0.
    StdoutClosed,
}

impl CliError {
    pub fn new(exit: Exit, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::Command { exit, message: message.into(), hint: Some(hint.into()) }
    }

    pub fn without_hint(exit: Exit, message: impl Into<String>) -> Self {
        Self::Command { exit, message: message.into(), hint: None }
    }

    pub fn usage(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(Exit::Usage, message, hint)
    }
}

impl From<LockError> for CliError {
    fn from(error: LockError) -> Self {
        match error {
            LockError::Io(error) => error.into(),
            LockError::Held(_) => {
                let hint = "queue for it with --wait, or stop it with `weaver abort`";
                Self::new(Exit::Workspace, error.to_string(), hint)
            }
        }
    }
}

/// Only a command claims a run key, and reads that key's records from the remote.
impl From<RemoteError> for CliError {
    fn from(error: RemoteError) -> Self {
        let hint = match error {
            RemoteError::Unfit(cause) => {
                let hint = "use a store with create-only writes, such as S3, MinIO or a file:// folder; without a key this one still serves as a cache";
                return Self::usage(format!("--run-key cannot be used: {cause}"), hint);
            }
            RemoteError::KeyHeld { .. } => {
                "queue for it with --wait; jobs that run side by side need a key each"
            }
            RemoteError::Record(RecordError::Newer { .. }) => {
                "upgrade weaver, or use another --run-key"
            }
            RemoteError::Record(RecordError::Damaged { .. }) => {
                "it may be the only sign of a task that must not run twice; check those, then use another --run-key"
            }
            _ => return Self::Engine(error.into()),
        };
        Self::new(Exit::Workspace, error.to_string(), hint)
    }
}

impl From<UnknownRun> for CliError {
    fn from(error: UnknownRun) -> Self {
        let hint = match &error {
            UnknownRun::NoMatch { nearest: Some(id), .. } => format!("did you mean `{id}`?"),
            UnknownRun::NoRuns => "start with `weaver run`".into(),
            _ => "`weaver runs` lists the runs".into(),
        };
        Self::usage(error.to_string(), hint)
    }
}

impl From<LoadError> for CliError {
    fn from(error: LoadError) -> Self {
        Self::Graph(error)
    }
}

impl From<EngineError> for CliError {
    fn from(error: EngineError) -> Self {
        Self::Engine(error)
    }
}

impl From<io::Error> for CliError {
    fn from(error: io::Error) -> Self {
        Self::Engine(error.into())
    }
}

impl From<RecordError> for CliError {
    fn from(error: RecordError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<RunnerError> for CliError {
    fn from(error: RunnerError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<UnknownTask> for CliError {
    fn from(error: UnknownTask) -> Self {
        Self::Engine(error.into())
    }
}
