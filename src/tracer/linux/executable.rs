//! What the kernel does by itself when it executes a file, and so shows in no system call: it opens
//! the interpreter, and it grants privileges.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use elf::ElfStream;
use elf::endian::AnyEndian;
use rustix::process::{getegid, geteuid};

/// How much of a file Linux searches for the end of its `#!` line.
const HEAD: usize = 256;

/// The program that a script's `#!` line names, or the loader of a dynamically linked program.
pub fn interpreter(path: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let file = File::open(OsStr::from_bytes(path))?;
    let mut head = [0; HEAD];
    let length = file.read_at(&mut head, 0)?;
    let Some(line) = head[..length].strip_prefix(b"#!") else { return Ok(loader(&file)) };
    let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words = line.split(|byte| b" \t\0".contains(byte));
    Ok(words.find(|word| !word.is_empty()).map(<[u8]>::to_vec))
}

fn loader(file: &File) -> Option<Vec<u8>> {
    let elf = ElfStream::<AnyEndian, _>::open_stream(file).ok()?;
    let segment = elf.segments().iter().find(|segment| segment.p_type == elf::abi::PT_INTERP)?;
    let mut name = vec![0; segment.p_filesz.min(libc::PATH_MAX as u64) as usize];
    file.read_exact_at(&mut name, segment.p_offset).ok()?;
    name.truncate(memchr::memchr(0, &name)?);
    Some(name)
}

/// Whether executing the file would change this user's ids or capabilities, which it does not under
/// a filter.
pub fn grants_privileges(path: &[u8]) -> bool {
    let path = OsStr::from_bytes(path);
    let Ok(meta) = std::fs::metadata(path) else { return false };
    let has_capabilities =
        || rustix::fs::getxattr(path, "security.capability", &mut [0; 64]).is_ok();
    (meta.mode() & libc::S_ISUID != 0 && meta.uid() != geteuid().as_raw())
        || (meta.mode() & libc::S_ISGID != 0 && meta.gid() != getegid().as_raw())
        || (!geteuid().is_root() && has_capabilities())
}
