//! Why a run ends before it has a record: what happened, what to do about it, and the exit code.

use std::io::{self, ErrorKind};

use crate::graph::{TaskId, UnknownTask};
use crate::remote::RemoteError;
use crate::runner::RunnerError;
use crate::runs::{ErrorCode, Failure, RecordError};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    Workspace = 3,
    System = 4,
    Refused = 5,
}

impl Exit {
    /// Whether a run that ends with this code was stopped by a signal.
    pub fn is_by_signal(code: u8) -> bool {
        code > 128
    }
}

#[derive(Debug, thiserror::Error)]
pub enum EngineError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Record(#[from] RecordError),
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error(transparent)]
    Runner(#[from] RunnerError),
    #[error(transparent)]
    UnknownTask(#[from] UnknownTask),
    /// The request names something that cannot be used, such as a task outside the resumed run.
    #[error("{message}")]
    Usage { message: String, hint: Option<String> },
    #[error("{message}")]
    InvalidWorkspace { message: String, hint: &'static str },
    /// An input of an edge of a manifest, by its position, that no edge makes and that is not there.
    #[error("{message}")]
    MissingSource { edge: TaskId, input: usize, message: String },
    /// A resume is not allowed, or a task is in doubt.
    #[error("{message}")]
    Refused { message: String, hint: String },
    /// Only under `weaver watch`, which starts the run again.
    #[error("files have changed while the run was prepared")]
    Superseded,
    #[error("{0}")]
    Panic(String),
}

impl EngineError {
    pub(super) fn refused(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::Refused { message: message.into(), hint: hint.into() }
    }

    pub fn exit_code(&self) -> Exit {
        match self.error_code() {
            Some(ErrorCode::InvalidWorkspace) => Exit::Workspace,
            Some(_) => Exit::System,
            None if matches!(self, Self::Refused { .. }) => Exit::Refused,
            None => Exit::Usage,
        }
    }

    /// The failure to record. A bad request and a refusal leave no record.
    pub fn failure(&self) -> Option<Failure> {
        self.error_code().map(|code| Failure::new(code, self.to_string()))
    }

    pub fn hint(&self) -> Option<String> {
        let hint = match self {
            Self::Io(_) | Self::Record(RecordError::Io(_)) | Self::Remote(_) | Self::Runner(_) => {
                self.workspace_hint().unwrap_or(system_hint(self.error_code()?))
            }
            Self::Record(RecordError::Newer { .. }) => {
                "upgrade weaver, or start afresh with --no-resume"
            }
            Self::Record(_) => "`weaver fsck --repair` sets damaged files aside",
            Self::UnknownTask(UnknownTask { nearest: Some(name), .. }) => {
                return Some(format!("did you mean `{name}`?"));
            }
            Self::UnknownTask(_) => "`weaver list` shows the tasks",
            Self::Usage { hint, .. } => hint.as_ref()?,
            Self::InvalidWorkspace { hint, .. } => hint,
            Self::Refused { hint, .. } => hint,
            Self::MissingSource { .. } | Self::Superseded | Self::Panic(_) => return None,
        };
        Some(hint.into())
    }

    fn error_code(&self) -> Option<ErrorCode> {
        Some(match self {
            _ if self.workspace_hint().is_some() => ErrorCode::InvalidWorkspace,
            Self::Io(error) | Self::Record(RecordError::Io(error)) => ErrorCode::of_io(error),
            Self::Remote(error) => error.error_code(),
            Self::Runner(error) => error.error_code(),
            Self::Record(_) | Self::InvalidWorkspace { .. } => ErrorCode::InvalidWorkspace,
            Self::Panic(_) => ErrorCode::Panic,
            Self::UnknownTask(_)
            | Self::Usage { .. }
            | Self::MissingSource { .. }
            | Self::Superseded
            | Self::Refused { .. } => return None,
        })
    }

    /// What to do about a local I/O error that the state of the workspace causes, whichever layer it
    /// came through. `None` for any other error.
    fn workspace_hint(&self) -> Option<&'static str> {
        let kind = match self {
            Self::Io(error)
            | Self::Record(RecordError::Io(error))
            | Self::Remote(RemoteError::Io(error))
            | Self::Runner(RunnerError::Io(error)) => error.kind(),
            _ => return None,
        };
        match kind {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                Some("weaver must be able to write there; check the owner and the permissions")
            }
            ErrorKind::AlreadyExists | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
                Some("something else is in the way; move it")
            }
            _ => None,
        }
    }
}

fn system_hint(code: ErrorCode) -> &'static str {
    match code {
        ErrorCode::Remote => {
            "run again once it answers, or what it refused is mended; finished work is kept"
        }
        ErrorCode::DiskFull => "free some space and run again; finished work is kept",
        _ => "run again once the cause is mended; finished work is kept",
    }
}
