//! A client of GNU make's jobserver, by which nested builds share one limit on jobs. A process has one
//! job for free. For each further one it takes a byte from a named pipe, and puts that back afterwards.

use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};

use parking_lot::Mutex;

pub struct Jobserver {
    /// Open for reading and for writing, neither of which blocks.
    pipe: fs_err::File,
    tokens: Mutex<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub enum JobserverError {
    #[error("it is a pair of descriptors, and only a named pipe (make 4.4 or later) can be joined")]
    Descriptors,
    #[error("`{0}` is no named pipe")]
    NoPipe(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Jobserver {
    /// Joins the one that a value of `MAKEFLAGS` names. `None` if it names none, or make is in a dry run.
    pub fn join(makeflags: &str) -> Result<Option<Self>, JobserverError> {
        let words = || makeflags.split_ascii_whitespace();
        let letters =
            words().next().filter(|first| !first.starts_with('-') && !first.contains('='));
        let address = |word: &str| {
            let option =
                word.strip_prefix("--jobserver-auth=").or(word.strip_prefix("--jobserver-fds="));
            option.map(str::to_owned)
        };
        let Some(address) = words().filter_map(address).next_back() else { return Ok(None) };
        // make gives negative descriptors to a command that it does not mean to share with.
        if letters.is_some_and(|letters| letters.contains('n')) || address.starts_with('-') {
            return Ok(None);
        }
        let path = address.strip_prefix("fifo:").ok_or(JobserverError::Descriptors)?;
        if !fs_err::metadata(path)?.file_type().is_fifo() {
            return Err(JobserverError::NoPipe(path.to_owned()));
        }
        let mut options = std::fs::OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let pipe = fs_err::OpenOptions::from_options(options).open(path)?;
        Ok(Some(Self { pipe, tokens: Mutex::default() }))
    }

    /// Takes or returns tokens, to hold just enough for this many jobs. `false` if too few are free.
    pub fn hold_for(&self, jobs: usize) -> bool {
        let mut tokens = self.tokens.lock();
        let wanted = jobs.saturating_sub(1);
        if tokens.len() > wanted {
            // The pipe had room for them before.
            let _ = (&self.pipe).write_all(&tokens.split_off(wanted));
        }
        let mut token = [0];
        while tokens.len() < wanted && matches!((&self.pipe).read(&mut token), Ok(1)) {
            tokens.push(token[0]);
        }
        tokens.len() == wanted
    }
}
