//! Writes and removes the files under `markers/`. A marker's folder is durable before the marker.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::durable::{self, Commit};
use crate::engine::ninja::state::NinjaState;
use crate::runs::{Record, Workspace};

#[derive(Default)]
pub struct MarkerWriter {
    /// The folders of markers that are known to be durable.
    durable_folders: Mutex<Vec<PathBuf>>,
}

impl MarkerWriter {
    /// One thread makes a marker's folder, and no other goes on before that is durable.
    pub fn put(&self, path: &Path, marker: &impl Record, commit: &mut Commit) -> io::Result<()> {
        if let Some(folder) = path.parent() {
            let mut durable_folders = self.durable_folders.lock();
            if !durable_folders.iter().any(|it| it == folder) {
                durable::create_dir(folder)?;
                folder.ancestors().skip(1).take(2).try_for_each(durable::sync_path)?;
                durable_folders.push(folder.to_owned());
            }
        }
        commit.put(path, &marker.encode())
    }

    /// No other commit goes on before it is durable, for that may have the result which it is about.
    pub fn save_learned(&self, state: &NinjaState) -> io::Result<()> {
        let mut is_unsaved = state.is_unsaved.lock();
        if *is_unsaved {
            let mut commit = Commit::default();
            let learned = state.learned.lock().clone();
            self.put(&Workspace::current().learned(), &learned, &mut commit)?;
            commit.finish()?;
            *is_unsaved = false;
        }
        Ok(())
    }
}

pub fn remove_all(markers: &[PathBuf]) -> io::Result<()> {
    let mut commit = Commit::default();
    for path in markers {
        commit.remove(path.clone());
    }
    commit.finish()
}
