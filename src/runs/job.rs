//! What identifies a job: the executor that has it, weaver's ticket for it, and the executor's own
//! id. The ticket exists before the job does, so a crash during submission cannot lose the job.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JobHandle {
    pub ticket: Ticket,
    /// The executor's own name for the job, once it has answered.
    pub id: Option<String>,
    /// The name that it was submitted under, where an id alone proves nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl From<Ticket> for JobHandle {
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

    /// When it was made, if it is a [fresh](Self::fresh) one.
    pub fn issued_at(&self) -> Option<jiff::Timestamp> {
        let millis = ulid::Ulid::from_string(&self.0).ok()?.timestamp_ms();
        jiff::Timestamp::from_millisecond(millis as i64).ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Ticket {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if is_plain && (1..200).contains(&text.len()) {
            Ok(Self(text))
        } else {
            Err("not a ticket")
        }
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
                Ok(Self::Reapi {
                    tls: scheme == "grpcs",
                    host: host.to_owned(),
                    instance: instance.trim_end_matches('/').to_owned(),
                })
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
                let scheme = if *tls { "grpcs" } else { "grpc" };
                let slash = if instance.is_empty() { "" } else { "/" };
                write!(f, "{scheme}://{host}{slash}{instance}")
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
