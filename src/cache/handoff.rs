//! The value that a task hands to its dependents. It is checked to be JSON when it is made or read,
//! and never serialized again, so dependents get the text that the task wrote.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::graph::Size;

/// One JSON value, kept as the text that the task wrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Handoff(Arc<str>);

impl Handoff {
    pub const LIMIT: Size = Size(4 << 20);

    pub fn json(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Handoff {
    type Error = serde_json::Error;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self(serde_json::from_str::<&RawValue>(&text)?.get().into()))
    }
}
