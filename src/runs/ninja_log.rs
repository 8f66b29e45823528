//! Ninja's own two files in a build folder. weaver decides nothing by them. It keeps them so that Ninja,
//! if that is run here later, trusts nothing that weaver may have changed, and so that either knows
//! which outputs there have been. Meson also looks whether they exist.
//!
//! A line of `.ninja_log` has the start and the end of a command, its output's modification time, that
//! output, and a hash of the command. weaver's lines have the hash 0, which Ninja takes for another command.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use crate::durable::{self, Appender, if_present};

const HEADER: &[u8] = b"# ninja log v7\n";
/// A `.ninja_deps` of version 4, with no records.
const NO_DEPS: &[u8] = b"# ninjadeps\n\x04\0\0\0";
const NO_HASH: &[u8] = b"0";

#[derive(Clone)]
pub struct NinjaLog {
    folder: PathBuf,
}

struct Line<'t> {
    start: &'t [u8],
    end: &'t [u8],
    modified: std::borrow::Cow<'t, [u8]>,
    output: &'t [u8],
    hash: &'t [u8],
}

impl NinjaLog {
    /// `builddir` is the manifest's variable.
    pub fn in_folder(builddir: &[u8]) -> Self {
        Self { folder: Path::new(".").join(OsStr::from_bytes(builddir)) }
    }

    fn path(&self) -> PathBuf {
        self.folder.join(".ninja_log")
    }

    fn read(&self) -> io::Result<Option<Vec<u8>>> {
        if_present(fs_err::read(self.path()))
    }

    /// Before weaver writes any output: makes Ninja's lines void, durably, and sees that both files exist.
    pub fn take_over(&self) -> io::Result<()> {
        fs_err::create_dir_all(&self.folder)?;
        let deps = self.folder.join(".ninja_deps");
        if !deps.exists() {
            fs_err::write(deps, NO_DEPS)?;
        }
        let Some(text) = self.read()? else { return fs_err::write(self.path(), HEADER) };
        // Each build adds lines, and only the last for an output counts.
        let (count, mut lines) = (all_lines(&text).count(), last_lines(&text));
        let is_tidy =
            text.starts_with(HEADER) && text.ends_with(b"\n") && count <= 3 * lines.len() + 100;
        if is_tidy && lines.iter().all(|line| line.hash == NO_HASH) {
            return Ok(());
        }
        for line in &mut lines {
            line.hash = NO_HASH;
        }
        self.replace(HEADER, &lines)
    }

    /// Adds the outputs of an edge that has finished. The times are milliseconds since the build began.
    pub fn add<'o>(
        &self,
        start: u128,
        end: u128,
        outputs: impl Iterator<Item = &'o [u8]>,
    ) -> io::Result<()> {
        let (start, end) = (start.to_string(), end.to_string());
        let mut text = Vec::new();
        for output in outputs.filter(|output| !output.contains(&b'\t')) {
            let (start, end) = (start.as_bytes(), end.as_bytes());
            Line { start, end, modified: modified(output).into(), output, hash: NO_HASH }
                .write(&mut text);
        }
        // A command may have replaced the file meanwhile, as CMake does through `-t recompact`.
        Appender::open(&self.path())?.append(&text)
    }

    /// Every output that weaver or Ninja has made here.
    pub fn outputs(&self) -> io::Result<Vec<Vec<u8>>> {
        let text = self.read()?.unwrap_or_default();
        Ok(last_lines(&text).iter().map(|line| line.output.to_vec()).collect())
    }

    /// Leaves one line for each output, and none for one that `is_dead` and gone.
    pub fn recompact(&self, is_dead: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        self.edit(|lines| {
            lines.retain(|line| !is_dead(line.output) || modified(line.output) != b"0")
        })
    }

    /// Gives the chosen outputs' lines the times that those have now.
    pub fn restat(&self, is_chosen: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        self.edit(|lines| {
            for line in lines.iter_mut().filter(|line| is_chosen(line.output)) {
                line.modified = modified(line.output).into();
            }
        })
    }

    /// The header stays, because it says how the hashes were made.
    fn edit(&self, edit: impl FnOnce(&mut Vec<Line>)) -> io::Result<()> {
        let Some(text) = self.read()? else { return Ok(()) };
        let mut lines = last_lines(&text);
        edit(&mut lines);
        self.replace(text.split_inclusive(|&byte| byte == b'\n').next().unwrap_or(HEADER), &lines)
    }

    fn replace(&self, header: &[u8], lines: &[Line]) -> io::Result<()> {
        let mut text = header.to_vec();
        for line in lines {
            line.write(&mut text);
        }
        durable::write(&self.path(), &text)
    }
}

impl Line<'_> {
    fn write(&self, text: &mut Vec<u8>) {
        text.extend([self.start, self.end, &self.modified, self.output, self.hash].join(&b'\t'));
        text.push(b'\n');
    }
}

fn all_lines(text: &[u8]) -> impl Iterator<Item = Line<'_>> {
    text.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.splitn(5, |&byte| byte == b'\t');
        let mut next = || fields.next();
        Some(Line {
            start: next()?,
            end: next()?,
            modified: next()?.into(),
            output: next()?,
            hash: next()?,
        })
    })
}

/// The last line for each output, in the order in which the outputs first appear.
fn last_lines(text: &[u8]) -> Vec<Line<'_>> {
    let mut lines = Vec::new();
    let mut positions = HashMap::new();
    for line in all_lines(text) {
        match *positions.entry(line.output).or_insert(lines.len()) {
            at if at == lines.len() => lines.push(line),
            at => lines[at] = line,
        }
    }
    lines
}

/// In nanoseconds; 0 for a path that is not there.
fn modified(path: &[u8]) -> Vec<u8> {
    let nanos = |meta: std::fs::Metadata| {
        i128::from(meta.mtime()) * 1_000_000_000 + i128::from(meta.mtime_nsec())
    };
    std::fs::metadata(OsStr::from_bytes(path)).map_or(0, nanos).to_string().into_bytes()
}
