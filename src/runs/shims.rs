//! Old shapes, kept until their callers have been switched.

use std::io;
use std::path::PathBuf;

use super::workspace::Workspace;

impl Workspace {
    /// Replaced by [`Workspace::stray_entries`].
    pub fn unknown_entries(&self) -> io::Result<(Vec<PathBuf>, Vec<PathBuf>)> {
        let stray = self.stray_entries()?;
        Ok((stray.unknown, stray.temporary))
    }
}
