//! Writes and removes the files under `markers/`. A marker's folder is durable before the marker.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::durable::{self, Commit};
use crate::runs::Record;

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
}

pub fn remove_all(markers: &[PathBuf]) -> io::Result<()> {
    let mut commit = Commit::default();
    for path in markers {
        commit.remove(path.clone());
    }
    commit.finish()
}
