//! Why a command ends before it has run anything: what happened, what to do, and the exit code.

use std::io;

use crate::graph::UnknownTask;
use crate::remote::ClaimError;
use crate::runs::{ErrorCode, Failure, LockError, RecordError, RemoteFault, UnknownRun};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    Workspace = 3,
    System = 4,
    Refused = 5,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub exit: Exit,
    pub message: String,
    pub hint: Option<String>,
    /// The code of the failure record that it leaves, if it leaves one.
    pub(super) recorded: Option<ErrorCode>,
}

impl Error {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self {
            exit,
            message: message.into(),
            hint: None,
            recorded: match exit {
                Exit::Workspace => Some(ErrorCode::InvalidWorkspace),
                Exit::System => Some(ErrorCode::Io),
                _ => None,
            },
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn failure(&self) -> Option<Failure> {
        self.recorded.map(|code| Failure::new(code, &self.message))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        let (exit, hint) = match error.kind() {
            _ if RemoteFault::is(&error) => {
                (Exit::System, "run again once it answers; finished work is kept")
            }
            PermissionDenied | ReadOnlyFilesystem => (
                Exit::Workspace,
                "weaver must be able to write there; check the owner and the permissions",
            ),
            AlreadyExists | NotADirectory | IsADirectory => {
                (Exit::Workspace, "something else is in the way; move it")
            }
            StorageFull | QuotaExceeded => {
                (Exit::System, "free some space and run again; finished work is kept")
            }
            _ => (Exit::System, "run again once the cause is mended; finished work is kept"),
        };
        let own = Self::new(exit, error.to_string()).hint(hint);
        Self {
            recorded: if exit == Exit::System {
                Some(Failure::from(error).error_code)
            } else {
                own.recorded
            },
            ..own
        }
    }
}

impl From<RecordError> for Error {
    fn from(error: RecordError) -> Self {
        let hint = match error {
            RecordError::Io(error) => return error.into(),
            RecordError::Damaged { .. } => "`weaver fsck --repair` sets damaged files aside",
            RecordError::Newer { .. } => "upgrade weaver, or start afresh with --no-resume",
        };
        Self::new(Exit::Workspace, error.to_string()).hint(hint)
    }
}

impl From<LockError> for Error {
    fn from(error: LockError) -> Self {
        match error {
            LockError::Io(error) => error.into(),
            held => Self::new(Exit::Workspace, held.to_string())
                .hint("queue for it with --wait, or stop it with `weaver abort`"),
        }
    }
}

impl From<ClaimError> for Error {
    fn from(error: ClaimError) -> Self {
        let hint = match error {
            ClaimError::Held { .. } => {
                "queue for it with --wait; jobs that run side by side need a key each"
            }
            ClaimError::Record(RecordError::Io(error)) => return error.into(),
            ClaimError::Record(RecordError::Newer { .. }) => {
                "upgrade weaver, or use another --run-key"
            }
            ClaimError::Record(RecordError::Damaged { .. }) => {
                "it may be the only sign of a task that must not run twice; check those, then use another --run-key"
            }
        };
        Self { recorded: None, ..Self::new(Exit::Workspace, error.to_string()).hint(hint) }
    }
}

impl From<UnknownTask> for Error {
    fn from(error: UnknownTask) -> Self {
        let hint = error.nearest.as_ref().map_or("`weaver list` shows the tasks".into(), |name| {
            format!("did you mean `{name}`?")
        });
        Self::new(Exit::Usage, error.to_string()).hint(hint)
    }
}

impl From<UnknownRun> for Error {
    fn from(error: UnknownRun) -> Self {
        let hint = match &error {
            UnknownRun::NoMatch { nearest: Some(id), .. } => format!("did you mean `{id}`?"),
            UnknownRun::NoRuns => "start with `weaver run`".into(),
            _ => "`weaver runs` lists the runs".into(),
        };
        Self::new(Exit::Usage, error.to_string()).hint(hint)
    }
}

/// The first lines of a long list, and how many more there are.
pub fn abridge(mut lines: Vec<String>, most: usize) -> Vec<String> {
    if lines.len() > most {
        lines.splice(most.., [format!("and {} more", lines.len() - most)]);
    }
    lines
}
