//! A receipt: the record of one attempt that failed or was interrupted. An attempt that succeeds
//! leaves a checkpoint instead.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::failure::ErrorCode;
use super::record::{Record, Version};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    pub schema_version: Version,
    pub node_id: String,
    pub attempt: u32,
    pub status: AttemptStatus,
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    pub start_time: Timestamp,
    pub end_time: Timestamp,
    /// Relative to the run's folder; `None` if the task printed nothing.
    pub log: Option<String>,
    pub error_code: ErrorCode,
    pub error_message: String,
}

impl Record for Receipt {}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AttemptStatus {
    Failed,
    Interrupted,
}
