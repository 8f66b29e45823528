//! The earlier shapes of functions whose callers have not been switched yet.

use std::io;

use super::{Cache, EvictOptions, Evicted, OutputError, TallyUpdate, Usage};
use crate::fingerprint::Inputs;
use crate::graph::{Graph, PathId, Size, Task};

pub fn make_room(inputs: &Inputs, task: &Task, create: bool) -> Result<(), OutputError> {
    if create {
        super::create_output_folders(inputs.graph, task)
    } else {
        super::check_output_folders(inputs.graph, task)
    }
}

/// Its one caller passes `true`.
pub fn make_folders(
    graph: &Graph,
    mut folders: impl Iterator<Item = PathId>,
    _create: bool,
) -> Result<(), OutputError> {
    folders.try_for_each(|folder| super::create_folder(graph, folder))
}

impl Cache {
    pub fn evict(
        &self,
        limit: Size,
        usage: impl FnOnce() -> io::Result<Usage>,
        (wait, dry_run): (bool, bool),
    ) -> io::Result<Option<Evicted>> {
        super::evict(self, EvictOptions { limit, wait, dry_run }, usage)
    }

    pub fn update_tally(&self) -> io::Result<Option<Size>> {
        Ok(match self.tally.update()? {
            TallyUpdate::NothingAdded => None,
            TallyUpdate::Unknown => Some(Size(u64::MAX)),
            TallyUpdate::Total(total) => Some(total),
        })
    }

    pub fn forget_tally(&self) -> io::Result<()> {
        self.tally.forget()
    }
}
