//! When a file may be taken as unchanged without reading it: its size, times and inode are the
//! same, and they were already old when it was read. A write within the same clock tick as the
//! last one leaves the times as they were, so a newer stamp is "racy", as git calls it.

use std::io;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::Stat;

const SECOND: i64 = 1_000_000_000;

/// Twice the longest kernel tick.
const MARGIN: i64 = 20_000_000;

/// Half the shortest.
const WITHIN_A_TICK: i64 = 500_000;

/// For file systems that keep whole seconds; FAT keeps only every other one.
const COARSE_MARGIN: i64 = 2 * SECOND + MARGIN;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: i64,
    pub ctime: i64,
    pub inode: u64,
}

impl Stamp {
    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    pub fn of(stat: &Stat) -> Self {
        let nanos = |seconds: i64, nanos: i64| seconds.saturating_mul(SECOND).saturating_add(nanos);
        Self {
            size: stat.st_size as u64,
            mtime: nanos(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            ctime: nanos(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
            inode: stat.st_ino as u64,
        }
    }
}

/// Whether what is at a path, or what that leads to, has changed since a time on its file system's
/// clock.
pub fn changed_after(path: &Path, time: jiff::Timestamp) -> bool {
    let is_newer = |stat: &Stat| i128::from(Stamp::of(stat).ctime) > time.as_nanosecond();
    let itself = rustix::fs::lstat(path);
    let target = rustix::fs::stat(path);
    itself.as_ref().is_ok_and(is_newer) || target.as_ref().is_ok_and(is_newer)
}

/// What is kept of a file's stat besides its stamp. The index does not store it.
#[derive(Clone, Copy, Default)]
pub(super) struct ModeAndLinks {
    pub mode: u16,
    pub links: u16,
}

impl ModeAndLinks {
    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    pub fn of(stat: &Stat) -> Self {
        Self { mode: stat.st_mode as u16 & 0o777, links: stat.st_nlink as u16 }
    }
}

/// The file system's clock, which on a network mount is not this machine's.
#[derive(Clone, Copy, Default)]
pub struct Clock {
    /// How many nanoseconds it is ahead of this machine's.
    ahead: i64,
    /// The device of a file system on which a write after a stat always changes the stamp, as ext4, XFS and
    /// Btrfs do since Linux 6.13.
    exact_on: Option<u64>,
}

impl Clock {
    /// `write` writes to one file, and stats it.
    #[allow(clippy::unnecessary_cast, reason = "the field's type differs between systems")]
    pub fn calibrated(mut write: impl FnMut() -> io::Result<Stat>) -> io::Result<Self> {
        let first = write()?;
        let ahead = Stamp::of(&first).mtime - nanos(SystemTime::now());
        // The first stamp may be a tick old, so the steps are counted from the second.
        let mut last = Stamp::of(&write()?).ctime;
        for _ in 0..3 {
            let next = Stamp::of(&write()?).ctime;
            if !(1..WITHIN_A_TICK).contains(&(next - std::mem::replace(&mut last, next))) {
                return Ok(Self { ahead, exact_on: None });
            }
        }
        Ok(Self { ahead, exact_on: Some(first.st_dev as u64) })
    }

    /// Whether any write that begins after this stat will change the stamp, however soon.
    #[allow(clippy::unnecessary_cast, reason = "the field's type differs between systems")]
    pub(super) fn is_exact_for(self, stat: &Stat) -> bool {
        self.exact_on == Some(stat.st_dev as u64)
    }

    pub fn now(self) -> i64 {
        nanos(SystemTime::now()) + self.ahead
    }

    /// No earlier than the stamp of any file that has been written. On a local disk `now` may be up to a
    /// tick behind such a stamp.
    pub fn after_all_writes(self) -> i64 {
        nanos(SystemTime::now()) + if self.ahead > 0 { self.ahead + MARGIN } else { 0 }
    }

    /// What it showed at a time on this machine's clock.
    pub fn at(self, time: jiff::Timestamp) -> i64 {
        time.as_nanosecond() as i64 + self.ahead
    }

    pub fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_nanosecond(self.now().into()).unwrap_or_default()
    }

    /// How long until any further write must change this stamp.
    pub fn time_until_trusted(self, stamp: &Stamp) -> Duration {
        let now = self.now();
        let margin = if stamp.ctime % SECOND == 0 { COARSE_MARGIN } else { MARGIN };
        // A date set far in the future says nothing about when the file was written.
        let mtime = if stamp.mtime <= now + margin { stamp.mtime } else { 0 };
        Duration::from_nanos(stamp.ctime.max(mtime).saturating_add(margin - now).max(0) as u64)
    }
}

fn nanos(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64)
}

/// A point in this process's life. What was statted at or after a moment reflects every change
/// made before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    /// Before any stat. As a `since`, it accepts whatever this process has seen; as the
    /// time of a stat, it says that there has been none.
    pub const START: Self = Self(0);

    /// The earliest moment that a stat can have.
    pub(super) const FIRST: Self = Self(1);

    pub fn now() -> Self {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self(ORIGIN.elapsed().as_nanos() as u64 + 1)
    }

    pub fn earlier_by(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_nanos() as u64))
    }

    /// Whether a stat was made at this moment, and no earlier than `since`.
    pub fn is_fresh_for(self, since: Self) -> bool {
        self != Self::START && self >= since
    }
}

/// The latest moment as of which something was found to be so. Threads share it without a lock.
#[derive(Default)]
pub(super) struct KnownAsOf(AtomicU64);

impl KnownAsOf {
    pub fn set(&self, since: Moment) {
        self.0.fetch_max(since.0 + 1, Ordering::Relaxed);
    }

    pub fn covers(&self, since: Moment) -> bool {
        self.0.load(Ordering::Relaxed) > since.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_stamp_is_trusted() {
        let clock = Clock::default();
        let trusted = |mtime, ctime| {
            clock.time_until_trusted(&Stamp { mtime, ctime, ..Stamp::default() }).is_zero()
        };
        let now = clock.now() | 1;
        let hour = 3600 * SECOND;
        assert!(trusted(now - hour, now - hour));
        assert!(trusted(now + hour, now - hour));
        assert!(!trusted(now - hour, now + SECOND), "the modification time was set back");
        let whole_second = now / SECOND * SECOND;
        assert!(!trusted(whole_second, whole_second));
    }

    #[test]
    fn a_clock_is_exact_only_if_each_write_moves_the_stamp_by_less_than_a_tick() {
        let is_exact = |microseconds: [u16; 5]| {
            let mut stat = rustix::fs::stat(".").unwrap();
            let mut times = microseconds.into_iter();
            let write = || {
                stat.st_ctime_nsec = (u32::from(times.next().unwrap()) * 1000).into();
                Ok(stat)
            };
            Clock::calibrated(write).unwrap().is_exact_for(&stat)
        };
        assert!(is_exact([0, 3000, 3005, 3009, 3020]));
        assert!(!is_exact([0, 0, 0, 0, 0]));
        assert!(!is_exact([0, 0, 100, 100, 200]));
        assert!(!is_exact([0, 1000, 2000, 3000, 4000]), "a slow disk, with ticks of a millisecond");
    }
}
