//! How every record is read and written: strictly, and with its schema version. A record from a
//! newer weaver is told apart from a damaged one, because it must be left untouched.

use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::durable::if_present;

const CURRENT: u64 = 1;

/// The `schema_version` that this weaver writes, and the only one that it reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct Version;

impl From<Version> for u64 {
    fn from(_: Version) -> u64 {
        CURRENT
    }
}

impl TryFrom<u64> for Version {
    type Error = String;

    fn try_from(version: u64) -> Result<Self, String> {
        if version == CURRENT { Ok(Self) } else { Err(format!("unknown schema version {version}")) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error("{} is damaged: {cause}", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("{} has schema version {version}, from a newer weaver than this one", path.display())]
    Newer { path: PathBuf, version: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub trait Record: Serialize + DeserializeOwned {
    /// Validates a record that has parsed, and returns what is wrong with it, such as its checksum.
    fn validation_error(&self) -> Option<&'static str> {
        None
    }

    fn encode(&self) -> Vec<u8> {
        // Every map in a record has strings for keys, so this cannot fail.
        let mut bytes = serde_json::to_vec_pretty(self).unwrap_or_default();
        bytes.push(b'\n');
        bytes
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self, RecordError> {
        #[derive(Deserialize)]
        struct Versioned {
            schema_version: u64,
        }
        let cause = match serde_json::from_slice::<Self>(bytes) {
            Ok(record) => match record.validation_error() {
                None => return Ok(record),
                Some(problem) => problem.to_owned(),
            },
            Err(error) => error.to_string(),
        };
        Err(match serde_json::from_slice(bytes) {
            Ok(Versioned { schema_version: version }) if version > CURRENT => {
                RecordError::Newer { path: path.to_owned(), version }
            }
            _ => RecordError::Damaged { path: path.to_owned(), cause },
        })
    }

    /// `None` if there is no such file.
    fn read(path: &Path) -> Result<Option<Self>, RecordError> {
        match if_present(fs_err::read(path)) {
            Ok(Some(bytes)) => Self::decode(path, &bytes).map(Some),
            Ok(None) => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                Err(RecordError::Damaged { path: path.to_owned(), cause: "it is a folder".into() })
            }
            Err(error) => Err(error.into()),
        }
    }
}
