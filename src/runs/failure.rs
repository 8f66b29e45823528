//! `failure.json`: why a run did not complete, and whether it can be resumed.

use serde::{Deserialize, Serialize};

use super::record::{Record, Version};
use crate::cache::OutputError;
use crate::fingerprint::InputError;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Failure {
    pub schema_version: Version,
    pub failure_class: FailureClass,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_id: Option<String>,
    pub error_code: ErrorCode,
    pub error_message: String,
    pub resumable: bool,
    /// The failed attempt's log, relative to the run's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<String>,
}

impl Record for Failure {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailureClass {
    Execution,
    Graph,
    Workspace,
    System,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    TaskFailed,
    Timeout,
    MissingInput,
    MissingOutput,
    /// An input or an output is there, but cannot be used.
    BadFile,
    BadHandoff,
    BadItems,
    InDoubt,
    /// Nothing failed, but the run was asked to leave tasks for later.
    Incomplete,
    InvalidGraph,
    InvalidWorkspace,
    Io,
    DiskFull,
    /// The store of a run key, or an executor, failed or was lost to another run.
    Remote,
    Panic,
    Crashed,
    Signal,
    Aborted,
}

impl ErrorCode {
    /// For an error in weaver's own reading or writing.
    pub fn of_io(error: &std::io::Error) -> Self {
        use std::io::ErrorKind::{Interrupted, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded => Self::DiskFull,
            Interrupted => Self::Signal,
            _ => Self::Io,
        }
    }

    pub fn class(self) -> FailureClass {
        match self {
            Self::TaskFailed
            | Self::Timeout
            | Self::MissingInput
            | Self::MissingOutput
            | Self::BadFile
            | Self::BadHandoff
            | Self::BadItems
            | Self::InDoubt
            | Self::Incomplete => FailureClass::Execution,
            Self::InvalidGraph => FailureClass::Graph,
            Self::InvalidWorkspace => FailureClass::Workspace,
            Self::Io
            | Self::DiskFull
            | Self::Remote
            | Self::Panic
            | Self::Crashed
            | Self::Signal
            | Self::Aborted => FailureClass::System,
        }
    }

    pub fn exit_code(self) -> u8 {
        match (self, self.class()) {
            (Self::Incomplete, _) => 0,
            (Self::InDoubt, _) => 5,
            (_, FailureClass::Execution) => 1,
            (_, FailureClass::Graph) => 2,
            (_, FailureClass::Workspace) => 3,
            (_, FailureClass::System) => 4,
        }
    }
}

impl Failure {
    pub fn new(error_code: ErrorCode, message: impl Into<String>) -> Self {
        let failure_class = error_code.class();
        Self {
            schema_version: Version,
            failure_class,
            node_id: None,
            error_code,
            error_message: message.into(),
            resumable: matches!(failure_class, FailureClass::Execution | FailureClass::System)
                && error_code != ErrorCode::Aborted,
            log: None,
        }
    }
}

/// An error in weaver's own reading or writing.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new(ErrorCode::of_io(&error), error.to_string())
    }
}

/// Trouble with a task's own files fails the task. Any other error is the system's.
pub fn file_failure(error: std::io::Error) -> Failure {
    use std::io::ErrorKind::*;
    match error.kind() {
        NotFound | PermissionDenied | NotADirectory | IsADirectory | AlreadyExists
        | InvalidFilename | InvalidInput | DirectoryNotEmpty | ResourceBusy => {
            Failure::new(ErrorCode::BadFile, error.to_string())
        }
        _ => error.into(),
    }
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        match error {
            InputError::Io(error) => file_failure(error),
            InputError::Unordered { .. }
            | InputError::UnorderedFolder { .. }
            | InputError::BadEnvFile(_)
            | InputError::BadKeyedFile(_) => Self::new(ErrorCode::BadFile, error.to_string()),
            missing => Self::new(ErrorCode::MissingInput, missing.to_string()),
        }
    }
}

impl From<OutputError> for Failure {
    fn from(error: OutputError) -> Self {
        match error {
            OutputError::Io(error) => file_failure(error),
            OutputError::Missing(_) => Self::new(ErrorCode::MissingOutput, error.to_string()),
            _ => Self::new(ErrorCode::BadFile, error.to_string()),
        }
    }
}
