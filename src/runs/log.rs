//! A task's output on its way to its log file. The file is the only buffer: whoever shows the
//! output reads it from there at their own pace, so a slow terminal never holds up a task.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::durable::Appender;
use crate::fingerprint::Secrets;

/// A service may print for days. When its log is longer than the first, only the second is kept.
const LONGEST_SERVICE_LOG: u64 = 8 << 20;
const KEPT_OF_SERVICE_LOG: u64 = 1 << 20;

/// Is told that a log has grown, or is complete. It must not block.
pub type LogObserver = Box<dyn Fn(&Arc<Log>) + Send + Sync>;

pub struct Log {
    pub name: Arc<str>,
    /// The command prints to a pseudo-terminal.
    pub is_from_terminal: bool,
    store: Mutex<Store>,
    /// All that has been written, whether it is kept or not.
    length: AtomicU64,
    closed: AtomicBool,
    /// The reader has been notified, and has not called [`Log::catch_up`] since.
    notified: AtomicBool,
}

struct Store {
    path: PathBuf,
    /// Set for a service, whose run's folder may be removed while it still prints.
    file: Option<File>,
    /// How many bytes have been cut from the file's beginning.
    dropped: u64,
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

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }

    /// Reads at most `most` bytes from `offset` on, or from the first that is still kept, and none from
    /// `end` on. Returns where they begin.
    pub fn read(&self, offset: u64, end: u64, most: usize) -> io::Result<(u64, Vec<u8>)> {
        let store = self.store.lock();
        let start = offset.max(store.dropped);
        let mut bytes = vec![0; end.saturating_sub(start).min(most as u64) as usize];
        match &store.file {
            Some(file) => file.read_exact_at(&mut bytes, start - store.dropped)?,
            None => File::open(&store.path)?.read_exact_at(&mut bytes, start)?,
        }
        Ok((start, bytes))
    }

    /// Its last lines; none if it cannot be read.
    pub fn tail(&self, lines: usize) -> Vec<String> {
        let end = self.length.load(Ordering::SeqCst);
        let read = self.read(end.saturating_sub(TAIL_BYTES), end, TAIL_BYTES as usize);
        last_lines(&read.unwrap_or_default().1, lines)
    }

    /// Gives the file a further name, in the folder of a later run. Returns whether that has worked.
    pub fn link(&self, path: PathBuf) -> bool {
        let mut store = self.store.lock();
        let is_linked = std::fs::hard_link(&store.path, &path).is_ok();
        if is_linked {
            store.path = path;
        }
        is_linked
    }

    fn cut_if_long(&self) -> io::Result<()> {
        let Store { file: Some(file), dropped, .. } = &mut *self.store.lock() else {
            return Ok(());
        };
        let size = self.length.load(Ordering::SeqCst) - *dropped;
        if size > LONGEST_SERVICE_LOG {
            let mut end = vec![0; KEPT_OF_SERVICE_LOG as usize];
            file.read_exact_at(&mut end, size - KEPT_OF_SERVICE_LOG)?;
            let kept = &end[memchr::memchr(b'\n', &end).map_or(0, |at| at + 1)..];
            file.write_all_at(kept, 0)?;
            file.set_len(kept.len() as u64)?;
            *dropped += size - kept.len() as u64;
        }
        Ok(())
    }
}

/// The file is created by the first write, so a silent task costs none.
pub struct LogWriter {
    log: Arc<Log>,
    file: Option<Appender>,
    error: Option<io::Error>,
    secrets: Secrets,
    observer: LogObserver,
}

impl LogWriter {
    pub fn new(
        name: Arc<str>,
        path: PathBuf,
        is_from_terminal: bool,
        secrets: Secrets,
        observer: LogObserver,
    ) -> Self {
        let log = Log {
            name,
            is_from_terminal,
            store: Mutex::new(Store { path, file: None, dropped: 0 }),
            length: AtomicU64::new(0),
            closed: AtomicBool::new(false),
            notified: AtomicBool::new(false),
        };
        Self { log: Arc::new(log), file: None, error: None, secrets, observer }
    }

    /// Creates the file now, keeps it open, and bounds its length.
    pub fn for_service(mut self) -> io::Result<Self> {
        let mut store = self.log.store.lock();
        self.file = Some(Appender::open(&store.path)?);
        store.file = Some(File::options().read(true).write(true).open(&store.path)?);
        drop(store);
        Ok(self)
    }

    pub fn log(&self) -> &Arc<Log> {
        &self.log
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
                self.error = self.log.cut_if_long().err();
                self.notify_reader();
            }
            Err(error) => self.error = Some(error),
        }
    }

    fn append_to_file(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Appender::open(&self.log.store.lock().path)?),
        };
        file.append(bytes)
    }

    fn notify_reader(&self) {
        if !self.log.notified.swap(true, Ordering::SeqCst) {
            (self.observer)(&self.log);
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
    let mut file = File::open(path)?;
    let length = file.metadata()?.len();
    file.seek(SeekFrom::Start(length.saturating_sub(TAIL_BYTES)))?;
    let mut bytes = Vec::new();
    file.take(TAIL_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The last lines of a log; none if it cannot be read.
pub fn tail(path: &Path, lines: usize) -> Vec<String> {
    last_lines(&read_tail(path).unwrap_or_default(), lines)
}

fn last_lines(bytes: &[u8], lines: usize) -> Vec<String> {
    let text = String::from_utf8_lossy(bytes);
    let all: Vec<&str> = text.trim_end().lines().collect();
    all[all.len().saturating_sub(lines)..].iter().map(|&line| line.to_owned()).collect()
}
