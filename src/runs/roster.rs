//! A roster: a batch's items as they were when it last began. It is durable before any of them
//! starts, so a later run knows which have left the list and what they may have written, however
//! they ended.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::record::{Record, RecordError, Version};
use super::workspace::Workspace;
use crate::graph::{Paths, Task};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roster {
    pub schema_version: Version,
    pub node_id: String,
    /// Each item's declared outputs and their `!` entries, by its name.
    pub items: BTreeMap<String, Vec<String>>,
}

impl Record for Roster {}

impl Roster {
    pub fn new(batch: &str, items: impl IntoIterator<Item = (String, Vec<String>)>) -> Self {
        let items = items.into_iter().collect();
        Self { schema_version: Version, node_id: batch.to_owned(), items }
    }

    pub fn of(batch: &Task, items: &[Task], paths: &Paths) -> Self {
        let declared = |item: &Task| {
            let outputs = item.outputs.iter().map(|output| {
                let text = String::from_utf8_lossy(&output.declaration(paths)).into_owned();
                if text.starts_with('!') { format!("./{text}") } else { text }
            });
            let excludes = item.output_excludes().iter().map(|glob| format!("!{}", glob.text()));
            outputs.chain(excludes).collect()
        };
        Self::new(&batch.name, items.iter().map(|item| (item.name.to_string(), declared(item))))
    }

    /// Only a batch whose items leave something behind needs one.
    pub fn is_kept_for(batch: &Task) -> bool {
        !batch.options.idempotent || batch.batch.as_ref().is_some_and(|batch| batch.has_outputs())
    }

    /// One that is damaged counts as none, and is replaced when the batch next begins.
    pub fn last(workspace: &Workspace, batch: &Task) -> io::Result<Option<Self>> {
        if !Self::is_kept_for(batch) {
            return Ok(None);
        }
        match Self::read(&workspace.roster_path(&batch.name)) {
            Ok(roster) => Ok(roster),
            Err(RecordError::Damaged { .. }) => Ok(None),
            Err(RecordError::Io(error)) => Err(error),
            Err(newer @ RecordError::Newer { .. }) => Err(io::Error::other(newer)),
        }
    }
}
