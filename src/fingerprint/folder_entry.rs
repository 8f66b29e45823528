//! One name in a folder, and how the names are read.

use std::fs::FileType;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use crate::durable::if_present;
use crate::graph::{NameFilter, RESERVED_NAMES};

pub struct FolderEntry {
    pub name: Box<[u8]>,
    pub kind: FileKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    Folder,
    Link,
    Other,
}

impl FileKind {
    fn of(file_type: FileType) -> Self {
        if file_type.is_dir() {
            Self::Folder
        } else if file_type.is_symlink() {
            Self::Link
        } else {
            Self::Other
        }
    }
}

impl FolderEntry {
    pub(super) fn fits(&self, filter: &NameFilter) -> bool {
        match filter {
            NameFilter::AnyFolder => self.kind != FileKind::Other,
            NameFilter::Name { .. } => filter.fits_file(&self.name),
        }
    }
}

pub(super) fn is_reserved(name: &[u8]) -> bool {
    RESERVED_NAMES.iter().any(|reserved| reserved.as_bytes() == name)
}

/// In no order, and without the reserved names. A folder that does not exist is empty.
pub(super) fn read_entries(folder: &Path) -> io::Result<Vec<FolderEntry>> {
    let mut entries = Vec::new();
    let Some(reader) = if_present(fs_err::read_dir(folder))? else { return Ok(entries) };
    for entry in reader {
        let entry = entry?;
        let name = entry.file_name().into_vec().into_boxed_slice();
        let Some(file_type) = if_present(entry.file_type())? else { continue };
        if !is_reserved(&name) {
            entries.push(FolderEntry { name, kind: FileKind::of(file_type) });
        }
    }
    Ok(entries)
}
