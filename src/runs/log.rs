//! A task's output on its way to its log file. The file is the only buffer: whoever shows the
//! output reads it from there at their own pace, so a slow terminal never holds up a task.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::durable::Appender;
use crate::fingerprint::Secrets;

pub struct Log {
    pub name: Arc<str>,
    pub path: PathBuf,
    length: AtomicU64,
    closed: AtomicBool,
    /// The reader has been told of news that it has not fetched yet.
    announced: AtomicBool,
}

impl Log {
    /// The length so far, and whether that is all. Anything later is announced anew.
    pub fn catch_up(&self) -> (u64, bool) {
        self.announced.store(false, Ordering::SeqCst);
        let closed = self.closed.load(Ordering::SeqCst);
        (self.length.load(Ordering::SeqCst), closed)
    }
}

/// The file is created by the first write, so a silent task costs none.
pub struct LogWriter<'a> {
    log: Arc<Log>,
    file: Option<Appender>,
    error: Option<io::Error>,
    secrets: Secrets,
    announce: &'a (dyn Fn(&Arc<Log>) + Sync),
}

impl<'a> LogWriter<'a> {
    pub fn new(
        name: Arc<str>,
        path: PathBuf,
        secrets: Secrets,
        announce: &'a (dyn Fn(&Arc<Log>) + Sync),
    ) -> Self {
        let (length, closed, announced) = Default::default();
        Self {
            log: Arc::new(Log { name, path, length, closed, announced }),
            file: None,
            error: None,
            secrets,
            announce,
        }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        let masked = self.secrets.filter(bytes);
        self.append(&masked);
    }

    /// After an error the rest is dropped, so that the task can still end in its own way.
    fn append(&mut self, bytes: &[u8]) {
        if bytes.is_empty() || self.error.is_some() {
            return;
        }
        let file = self.file.take().map_or_else(|| Appender::open(&self.log.path), Ok);
        match file.and_then(|file| self.file.insert(file).append(bytes)) {
            Ok(()) => {
                self.log.length.fetch_add(bytes.len() as u64, Ordering::SeqCst);
                self.tell();
            }
            Err(error) => self.error = Some(error),
        }
    }

    fn tell(&self) {
        if !self.log.announced.swap(true, Ordering::SeqCst) {
            (self.announce)(&self.log);
        }
    }

    /// Returns whether anything was written.
    pub fn close(mut self) -> io::Result<bool> {
        let rest = self.secrets.finish();
        self.append(&rest);
        self.log.closed.store(true, Ordering::SeqCst);
        if self.file.is_some() {
            self.tell();
        }
        self.error.take().map_or(Ok(self.file.is_some()), Err)
    }
}

/// The last lines of a log.
pub fn tail(path: &Path, lines: usize) -> Vec<String> {
    let read = || {
        let mut file = std::fs::File::open(path)?;
        let length = file.metadata()?.len();
        file.seek(SeekFrom::Start(length.saturating_sub(8 << 10)))?;
        let mut bytes = Vec::new();
        file.take(8 << 10).read_to_end(&mut bytes).map(|_| bytes)
    };
    let bytes = read().unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let all: Vec<&str> = text.trim_end().lines().collect();
    all[all.len().saturating_sub(lines)..].iter().map(|&line| line.to_owned()).collect()
}
