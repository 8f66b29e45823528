//! Spreads system calls on a result's files over the cores, where there are enough of them to repay that.

use std::io;

use rayon::prelude::*;

const FILES_A_THREAD: usize = 256;

pub(super) fn each_of_many<T: Sync>(
    files: &[T],
    call: impl Fn(&T) -> io::Result<()> + Send + Sync,
) -> io::Result<()> {
    if files.len() < 2 * FILES_A_THREAD {
        return files.iter().try_for_each(call);
    }
    files.par_iter().with_min_len(FILES_A_THREAD).try_for_each(call)
}
