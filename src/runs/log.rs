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
    /// The reader has been notified, and has not called [`Log::catch_up`] since.
    notified: AtomicBool,
}

/// How much of a log has been written.
pub struct LogExtent {
    pub length: u64,
    /// Nothing more will be written.
    pub is_closed: bool,
}

impl Log {
    /// How much there is to read. Any later write notifies the reader again.
    pub fn catch_up(&self) -> LogExtent {
        self.notified.store(false, Ordering::SeqCst);
        // `closed` is read first: if it is set, the length that follows is final.
        let is_closed = self.closed.load(Ordering::SeqCst);
        LogExtent { length: self.length.load(Ordering::SeqCst), is_closed }
    }
}

/// The file is created by the first write, so a silent task costs none.
pub struct LogWriter<'a> {
    log: Arc<Log>,
    file: Option<Appender>,
    error: Option<io::Error>,
    secrets: Secrets,
    on_output: &'a (dyn Fn(&Arc<Log>) + Sync),
}

impl<'a> LogWriter<'a> {
    pub fn new(
        name: Arc<str>,
        path: PathBuf,
        secrets: Secrets,
        on_output: &'a (dyn Fn(&Arc<Log>) + Sync),
    ) -> Self {
        let log = Log {
            name,
            path,
            length: AtomicU64::new(0),
            closed: AtomicBool::new(false),
            notified: AtomicBool::new(false),
        };
        Self { log: Arc::new(log), file: None, error: None, secrets, on_output }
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
        match self.append_to_file(bytes) {
            Ok(()) => {
                self.log.length.fetch_add(bytes.len() as u64, Ordering::SeqCst);
                self.notify_reader();
            }
            Err(error) => self.error = Some(error),
        }
    }

    fn append_to_file(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Appender::open(&self.log.path)?),
        };
        file.append(bytes)
    }

    fn notify_reader(&self) {
        if !self.log.notified.swap(true, Ordering::SeqCst) {
            (self.on_output)(&self.log);
        }
    }

    /// Returns whether anything was written.
    pub fn close(mut self) -> io::Result<bool> {
        let rest = self.secrets.finish();
        self.append(&rest);
        self.log.closed.store(true, Ordering::SeqCst);
        if self.file.is_some() {
            self.notify_reader();
        }
        match self.error {
            Some(error) => Err(error),
            None => Ok(self.file.is_some()),
        }
    }
}

/// How far back from a log's end [`tail`] reads.
const TAIL_BYTES: u64 = 8 << 10;

fn read_tail(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = std::fs::File::open(path)?;
    let length = file.metadata()?.len();
    file.seek(SeekFrom::Start(length.saturating_sub(TAIL_BYTES)))?;
    let mut bytes = Vec::new();
    file.take(TAIL_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The last lines of a log; none if it cannot be read.
pub fn tail(path: &Path, lines: usize) -> Vec<String> {
    let bytes = read_tail(path).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let all: Vec<&str> = text.trim_end().lines().collect();
    all[all.len().saturating_sub(lines)..].iter().map(|&line| line.to_owned()).collect()
}
