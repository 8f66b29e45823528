//! Writes that leave a hole for each block of zeros, so that a copy of a sparse file is sparse too.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use fs_err::File;

use super::disk;

const BLOCK: usize = 4096;

/// Adds `bytes` to a new file that has only been written in order.
pub fn write_sparse(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    if bytes.len() < BLOCK {
        return disk::write(file, bytes);
    }
    let start = file.stream_position()?;
    let next_block = |at: usize| {
        let into_block = ((start + at as u64) % BLOCK as u64) as usize;
        &bytes[at..bytes.len().min(at + BLOCK - into_block)]
    };
    let is_zero = |block: &[u8]| block == &[0; BLOCK][..block.len()];
    let mut done = 0;
    while done < bytes.len() {
        // The longest run of blocks that are all zeros, or all not.
        let is_hole = is_zero(next_block(done));
        let mut end = done;
        while end < bytes.len() && is_zero(next_block(end)) == is_hole {
            end += next_block(end).len();
        }
        if is_hole {
            file.seek(SeekFrom::Start(start + end as u64))?;
            // A seek alone does not make the file longer.
            if end == bytes.len() {
                file.set_len(start + end as u64)?;
            }
        } else {
            disk::write(file, &bytes[done..end])?;
        }
        done = end;
    }
    Ok(())
}

/// Fills a new file with the content of `source`.
pub fn copy_sparse(source: &Path, target: &File) -> io::Result<()> {
    let mut source = File::open(source)?;
    let mut buffer = vec![0; 256 << 10];
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok(()),
            length => write_sparse(target, &buffer[..length])?,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;

    #[test]
    fn fuzz_what_is_read_back_is_what_was_written() {
        let runs = vec((0..2u8, 0..3 * BLOCK), 0..6);
        crate::fuzz::check(200, (runs, BLOCK - 1..4 * BLOCK), |(runs, piece)| {
            let bytes =
                Vec::from_iter(runs.into_iter().flat_map(|(byte, count)| vec![byte; count]));
            let temporary = tempfile::NamedTempFile::new().unwrap();
            let file = File::create(temporary.path()).unwrap();
            bytes.chunks(piece).for_each(|piece| write_sparse(&file, piece).unwrap());
            assert!(std::fs::read(temporary.path()).unwrap() == bytes);
        });
    }
}
