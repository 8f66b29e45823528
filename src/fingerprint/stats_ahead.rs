//! Stats the files of the index on a core that would otherwise idle while the graph and the index are
//! loaded. A run need not stat those files again.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, channel};

use super::index_frames::FrameReader;
use super::index_records::{Reader, Record};
use super::open_folders::OpenFolders;
use super::stamp::ModeAndLinks;

pub(super) struct StatsAhead {
    stop: Arc<AtomicBool>,
    /// Behind a lock only so that an index can be shared among threads.
    found: parking_lot::Mutex<Receiver<Vec<Option<ModeAndLinks>>>>,
}

impl StatsAhead {
    /// `records` is where in the file those of a frame are.
    pub fn start(file: Arc<File>, records: Range<u64>) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let (sender, found) = channel();
        let is_stopped = stop.clone();
        rayon::spawn(move || {
            let mut frame = FrameReader::new(&file, records);
            let mut folders = OpenFolders::default();
            let mut confirm = |reader: &mut Reader| match reader.record()? {
                Record::File(file) => Some(file.confirm(&mut folders)),
                Record::Memo(..) | Record::Forgotten(_) => None,
            };
            let next =
                || (!is_stopped.load(Ordering::Relaxed)).then(|| frame.record(&mut confirm))?;
            let _ = sender.send(std::iter::from_fn(next).collect());
        });
        Self { stop, found: found.into() }
    }

    /// For the first files of the frame: what a stat found, if the stamp still holds.
    pub fn stop(self) -> Vec<Option<ModeAndLinks>> {
        self.stop.store(true, Ordering::Relaxed);
        self.found.lock().recv().unwrap_or_default()
    }
}

impl Drop for StatsAhead {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
