//! The order in time of a result's files. Tools compare their times, as samtools does those of a
//! file and its index, so a restore leaves no file newer than one that the task wrote after it.

use std::collections::BTreeMap;
use std::io;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};
use rustix::io::Errno;

use super::content::{Content, Produced};
use super::spread::each_of_many;
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::PathId;

/// Numbers the files by their modification times, which come in the same order; `None` for what is
/// no regular file.
pub(super) fn record_order(files: &mut [Produced], times: &[Option<i64>]) {
    let mut distinct: Vec<i64> = times.iter().flatten().copied().collect();
    distinct.sort_unstable();
    distinct.dedup();
    for (file, time) in files.iter_mut().zip(times) {
        file.order = time.map_or(0, |time| distinct.partition_point(|&it| it < time) as u32);
    }
}

/// A file of the result that was right already.
pub(super) struct Unchanged<'e> {
    pub file: &'e Produced,
    pub path: PathId,
    pub state: PathState,
}

/// Which times the files that a restore writes get.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dating {
    /// They are dated back to fit between the unchanged files. For the result that was the task's
    /// last success in this workspace.
    Backdate,
    /// They get the present time, and the unchanged files after them move forward. For any other
    /// result, since make, downstream, must see that they are new.
    Now,
}

/// Gives the files that were `written` their times, a nanosecond apart for each step of the order.
pub(super) fn restore_order(
    inputs: &Inputs,
    written: &[(&Produced, PathId)],
    unchanged: &[Unchanged],
    dating: Dating,
) -> io::Result<()> {
    let is_file = |file: &Produced| matches!(file.content, Content::File { .. });
    let written = Vec::from_iter(written.iter().copied().filter(|(file, _)| is_file(file)));
    let Some(&(first, first_path)) = written.iter().min_by_key(|(file, _)| file.order) else {
        return Ok(());
    };
    let later: Vec<&Unchanged> =
        unchanged.iter().filter(|it| is_file(it.file) && it.file.order >= first.order).collect();
    if written.len() + later.len() == 1 {
        return Ok(());
    }
    // The file system's own clock, which on a network mount is not this machine's.
    set_time(inputs, first_path, Timespec { tv_sec: 0, tv_nsec: UTIME_NOW })?;
    let PathState::File(touched) = inputs.files.stat(first_path, Moment::now())? else {
        return Ok(());
    };
    let now = |order: u32| touched.modified() + i64::from(order - first.order);

    // By place in the order: the earliest time of the unchanged files that keep theirs.
    let mut fixed: BTreeMap<u32, i64> = BTreeMap::new();
    for Unchanged { file, path, state } in later {
        let PathState::File(on_disk) = state else { continue };
        if dating == Dating::Backdate {
            let time = fixed.entry(file.order).or_insert(on_disk.modified());
            *time = on_disk.modified().min(*time);
        } else if inputs.files.stat(*path, Moment::now())?.has_stamp_of(state) {
            set_time(inputs, *path, timespec(now(file.order)))?;
            inputs.files.assume_digest(*path, on_disk.digest)?;
        }
    }
    each_of_many(&written, |&(file, path)| {
        let time = match fixed.range(file.order..).next() {
            Some((&order, &time)) => time - i64::from(order - file.order),
            None => now(file.order),
        };
        set_time(inputs, path, timespec(time))
    })
}

fn timespec(nanos: i64) -> Timespec {
    const SECOND: i64 = 1_000_000_000;
    Timespec { tv_sec: nanos.div_euclid(SECOND), tv_nsec: nanos.rem_euclid(SECOND) as _ }
}

fn set_time(inputs: &Inputs, path: PathId, time: Timespec) -> io::Result<()> {
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
    let times = Timestamps { last_access, last_modification: time };
    match rustix::fs::utimensat(
        CWD,
        inputs.graph.paths.path(path),
        &times,
        AtFlags::SYMLINK_NOFOLLOW,
    ) {
        // Another user's file, or a file system that keeps its own times.
        Ok(()) | Err(Errno::PERM | Errno::ACCESS | Errno::NOTSUP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
