//! The text of one manifest or dyndep file, with the name by which errors refer to it.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::error::{ManifestError, quoted};
use super::limits::MAX_FILE;

#[derive(Clone, Copy)]
pub struct Source {
    pub name: &'static [u8],
    pub text: &'static [u8],
}

/// A byte of a file.
#[derive(Clone, Copy)]
pub struct Position {
    pub source: &'static Source,
    pub offset: usize,
}

impl Source {
    pub fn new(name: &[u8], text: Vec<u8>) -> &'static Self {
        Box::leak(Box::new(Self { name: name.to_vec().leak(), text: text.leak() }))
    }

    pub fn read(name: &[u8]) -> Result<&'static Self, ManifestError> {
        let refuse = |cause: &str| ManifestError::new(format!("loading {}: {cause}", quoted(name)));
        match read_at_most(name, MAX_FILE.0 + 1) {
            Ok(Some(text)) => Ok(Self::new(name, text)),
            Ok(None) => Err(refuse(&format!("it is larger than the limit of {MAX_FILE}"))),
            Err(error) => {
                Err(refuse(error.to_string().split(" (os error").next().unwrap_or_default()))
            }
        }
    }
}

/// `None` if the file has `limit` bytes or more.
fn read_at_most(name: &[u8], limit: u64) -> io::Result<Option<Vec<u8>>> {
    let file = std::fs::File::open(OsStr::from_bytes(name))?;
    let length = file.metadata()?.len();
    if length >= limit {
        return Ok(None);
    }
    let mut text = Vec::with_capacity(length as usize + 1);
    file.take(limit).read_to_end(&mut text)?;
    Ok(((text.len() as u64) < limit).then_some(text))
}

impl Position {
    pub fn error(self, message: impl Into<String>) -> ManifestError {
        self.place(ManifestError::new(message))
    }

    pub fn place(self, error: ManifestError) -> ManifestError {
        error.at(&String::from_utf8_lossy(self.source.name), self.source.text, self.offset)
    }
}
