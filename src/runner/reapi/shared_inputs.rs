//! The files that all items of a batch read. They are encoded once, and the server is asked about them
//! once in a while, not for each item.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::cas::{BlobSources, Cas};
use super::merkle::Folder;
use crate::graph::TaskId;
use crate::runner::error::RunnerError;
use crate::runner::invocation::{FileList, Invocation};
use crate::runner::stop::Stop;

/// To ask for a blob also keeps the server from evicting it.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// By batch: the inputs of the item that came last.
#[derive(Default)]
pub struct SharedInputsCache(Mutex<HashMap<TaskId, Arc<SharedInputs>>>);

#[derive(Default)]
pub struct SharedInputs {
    lists: Vec<FileList>,
    pub root: Folder,
    sources: BlobSources,
    /// When the last upload that succeeded ended.
    uploaded_at: Mutex<Option<Instant>>,
}

impl SharedInputsCache {
    /// The inner error names a file that the API cannot express.
    pub fn get(
        &self,
        invocation: &Invocation,
        lists: Vec<FileList>,
    ) -> io::Result<Result<Arc<SharedInputs>, String>> {
        if lists.is_empty() {
            return Ok(Ok(Arc::default()));
        }
        let mut by_batch = self.0.lock();
        if let Some(known) = by_batch.get(&invocation.task.id)
            && known.lists.len() == lists.len()
            && known.lists.iter().zip(&lists).all(|(a, b)| std::ptr::eq(a.files(), b.files()))
        {
            return Ok(Ok(known.clone()));
        }
        let mut new = SharedInputs { lists, ..SharedInputs::default() };
        for list in &new.lists {
            let paths = &invocation.inputs.graph.paths;
            if let Err(reason) = new.root.add_files(paths, list.files(), &mut new.sources)? {
                return Ok(Err(reason));
            }
        }
        new.root.encode(&mut new.sources);
        let new = Arc::new(new);
        by_batch.insert(invocation.task.id, new.clone());
        Ok(Ok(new))
    }
}

impl SharedInputs {
    /// Uploads what the server lacks, unless that was done lately. The inner error says which blob it refused.
    pub fn upload(&self, cas: &Cas, stop: &Stop) -> Result<Result<(), String>, RunnerError> {
        let mut uploaded_at = self.uploaded_at.lock();
        if self.lists.is_empty() || uploaded_at.is_some_and(|at| at.elapsed() < ASK_AGAIN_AFTER) {
            return Ok(Ok(()));
        }
        let uploaded = cas.upload(&self.sources, stop)?;
        *uploaded_at = uploaded.is_ok().then(Instant::now);
        Ok(uploaded)
    }

    /// The server may have lost some of them.
    pub fn forget_upload(&self) {
        *self.uploaded_at.lock() = None;
    }
}
