//! A submission: the record of a job that an executor has been, or is about to be, given. It is
//! durable before the job can exist, and stays until the job's end is on record, so that a run after
//! a crash reattaches to the job.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use hashbrown::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::markers::read_all;
use super::{FileStem, Record, RecordError, RunId, Version, Workspace};
use crate::digest::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Submission {
    pub schema_version: Version,
    pub node_id: String,
    /// The task itself, or an item's batch.
    pub task: String,
    pub key: Digest,
    /// The run that submitted it, or last reattached to it.
    pub run_id: RunId,
    pub timestamp: Timestamp,
    pub executor: Executor,
    pub job: Handle,
}

impl Record for Submission {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handle {
    pub ticket: Ticket,
    /// The executor's own name for the job, once it has answered.
    pub id: Option<String>,
    /// The name that it was submitted under, where an id alone proves nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl From<Ticket> for Handle {
    fn from(ticket: Ticket) -> Self {
        Self { ticket, id: None, name: None }
    }
}

/// What weaver knows a job by before it has been submitted. It is safe as a file's name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Ticket(String);

impl Ticket {
    pub fn fresh() -> Self {
        Self(ulid::Ulid::generate().to_string())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Ticket {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        (is_plain && (1..200).contains(&text.len())).then_some(Self(text)).ok_or("not a ticket")
    }
}

/// Where tasks run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Executor {
    #[default]
    Local,
    Slurm,
    Reapi {
        tls: bool,
        host: String,
        instance: String,
    },
}

impl Executor {
    pub fn is_local(&self) -> bool {
        *self == Self::Local
    }
}

impl FromStr for Executor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.split_once("://")) {
            ("local", _) => Ok(Self::Local),
            ("slurm", _) => Ok(Self::Slurm),
            (_, Some((_, rest))) if rest.contains('@') => {
                Err("credentials go in --executor-header")
            }
            (_, Some((scheme @ ("grpc" | "grpcs"), rest)))
                if !matches!(rest.get(..1), None | Some("/")) =>
            {
                let (host, instance) = rest.split_once('/').unwrap_or((rest, ""));
                let (host, instance) = (host.to_owned(), instance.trim_end_matches('/').to_owned());
                Ok(Self::Reapi { tls: scheme == "grpcs", host, instance })
            }
            _ => Err("it is not `local`, `slurm`, or grpc(s)://HOST[:PORT][/INSTANCE]"),
        }
    }
}

impl fmt::Display for Executor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Local => f.write_str("local"),
            Self::Slurm => f.write_str("slurm"),
            Self::Reapi { tls, host, instance } => {
                let (s, slash) =
                    (if *tls { "s" } else { "" }, if instance.is_empty() { "" } else { "/" });
                write!(f, "grpc{s}://{host}{slash}{instance}")
            }
        }
    }
}

impl TryFrom<String> for Executor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Executor> for String {
    fn from(executor: Executor) -> String {
        executor.to_string()
    }
}

/// The submissions that earlier runs left, until this run has dealt with each. While there is none,
/// which is usual, asking takes no lock.
#[derive(Default)]
pub struct Submissions(Option<Mutex<HashMap<FileStem, Submission>>>);

impl Submissions {
    /// A job whose task has its checkpoint is over, and a damaged record names no job.
    pub fn read(workspace: &Workspace) -> Result<Self, RecordError> {
        let all = read_all::<Submission>(&workspace.submissions())?.into_iter();
        let open: HashMap<_, _> = all
            .filter_map(|(stem, submission)| Some((stem, submission?)))
            .filter(|(stem, submission)| !workspace.has_finished(stem, submission.run_id))
            .collect();
        Ok(Self((!open.is_empty()).then(|| open.into())))
    }

    pub fn get(&self, name: &str) -> Option<Submission> {
        self.0.as_ref()?.lock().get(&FileStem::of(name)).cloned()
    }

    /// In memory only.
    pub fn remove(&self, name: &str) {
        self.0.iter().for_each(|all| _ = all.lock().remove(&FileStem::of(name)));
    }

    /// Sorted by name.
    pub fn all(&self) -> Vec<Submission> {
        let mut all: Vec<_> =
            self.0.iter().flat_map(|all| all.lock().clone().into_values()).collect();
        all.sort_by(|a, b| a.node_id.cmp(&b.node_id));
        all
    }
}

impl Workspace {
    pub fn submission_path(&self, name: &str) -> PathBuf {
        self.submissions().join(FileStem::of(name).json())
    }

    /// The files through which weaver and a job on a shared file system speak.
    pub fn job_folder(&self, ticket: &Ticket) -> PathBuf {
        self.job_folders().join(ticket.as_str())
    }
}
