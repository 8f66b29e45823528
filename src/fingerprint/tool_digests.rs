//! The digests of large files outside the workspace, by their stamps. They lie beside a cache, so that a
//! new build folder, which has no index, need not read the compiler and its libraries before it can restore.
//!
//! The file has a header, a CRC-32, and file records as the index has them. It is never synced, and losing
//! it costs only time.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::files::{Files, SaveScope};
use super::index::MAY_BE_UNWRITTEN;
use super::index_records::{FILE, FileRecord, Reader, encode_file};
use super::open_folders::OpenFolders;
use crate::durable::{self, Staged};

const HEADER: &[u8] = b"weaver-digests 1\n";
const SMALLEST: u64 = 256 << 10;

pub struct ToolDigests(PathBuf);

impl ToolDigests {
    pub fn in_cache(folder: &Path) -> Self {
        Self(folder.join("digests"))
    }

    /// Gives the digests to a process that knows none yet.
    pub fn load(&self, files: &Files) {
        for FileRecord { path, stamp, digest } in records(&self.read()) {
            files.insert_known(files.paths.intern(path), stamp, digest);
        }
    }

    /// Adds those that this process has taken, and drops those of files that have changed.
    pub fn save(&self, files: &Files) -> io::Result<()> {
        if !files.has_hashed() {
            return Ok(());
        }
        let before = self.read();
        let mut by_path: BTreeMap<&[u8], FileRecord> =
            records(&before).map(|it| (it.path, it)).collect();
        let long_ago = files.clock.now().saturating_sub(MAY_BE_UNWRITTEN);
        let mut has_news = false;
        for (id, file) in files.trusted(SaveScope::Changes) {
            let path = files.paths.bytes(id);
            if path.starts_with(b"/")
                && file.size() >= SMALLEST
                && !file.has_changed_after(long_ago)
            {
                let known = by_path
                    .insert(path, FileRecord { path, stamp: file.stamp, digest: file.digest });
                has_news |= known.is_none_or(|it| it.stamp != file.stamp);
            }
        }
        if !has_news {
            return Ok(());
        }
        let mut content = Vec::new();
        let mut folders = OpenFolders::default();
        for record in by_path.values().filter(|record| record.confirm(&mut folders).is_some()) {
            encode_file(&mut content, record);
        }
        let bytes = [HEADER, &crc32fast::hash(&content).to_le_bytes(), &content].concat();
        let mut staged = Staged::with_content(self.0.parent().unwrap_or(&self.0), &bytes)?;
        // A rename over an existing file would make ext4 write the new one out at once.
        durable::remove(&self.0)?;
        staged.rename_to(&self.0)
    }

    /// The records' bytes. Empty if the file is missing or damaged.
    fn read(&self) -> Vec<u8> {
        let bytes = std::fs::read(&self.0).unwrap_or_default();
        let parts = bytes.strip_prefix(HEADER).and_then(|rest| rest.split_first_chunk());
        let intact = parts
            .filter(|(checksum, content)| crc32fast::hash(content).to_le_bytes() == **checksum);
        intact.map(|(_, content)| content.to_vec()).unwrap_or_default()
    }
}

fn records(bytes: &[u8]) -> impl Iterator<Item = FileRecord<'_>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(move || if reader.take() == Some([FILE]) { reader.file() } else { None })
}
