//! What is wrong with a manifest or with what is asked of it, in the form in which Ninja says so.

use std::fmt;

/// How much of a line is shown on each side of the caret.
const CONTEXT: usize = 60;

#[derive(Debug)]
pub struct ManifestError {
    pub message: String,
    place: Option<Box<Place>>,
}

#[derive(Debug)]
struct Place {
    file: String,
    line: usize,
    /// The line up to the caret, and from there on.
    before: String,
    after: String,
}

impl ManifestError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), place: None }
    }

    /// Points the error at a byte of a file's text, unless it has a place already.
    pub(super) fn at(mut self, file: &str, text: &[u8], offset: usize) -> Self {
        let (before, after) = text.split_at(offset.min(text.len()));
        let line = 1 + memchr::memchr_iter(b'\n', before).count();
        let before = &before[memchr::memrchr(b'\n', before).map_or(0, |at| at + 1)..];
        let after = &after[..memchr::memchr2(b'\r', b'\n', after).unwrap_or(after.len())];
        let cut = |bytes: &[u8]| if bytes.len() > CONTEXT { "..." } else { "" };
        let before =
            cut(before).to_owned() + &shown(&before[before.len().saturating_sub(CONTEXT)..]);
        let after = shown(&after[..after.len().min(CONTEXT)]) + cut(after);
        self.place.get_or_insert(Box::new(Place { file: file.to_owned(), line, before, after }));
        self
    }
}

/// A control character would move the caret, or worse.
fn shown(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(char::is_control, " ")
}

impl fmt::Display for ManifestError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(Place { file, line, before, after }) = self.place.as_deref() else {
            return f.write_str(&self.message);
        };
        let indent = " ".repeat(console::measure_text_width(before));
        write!(f, "{file}:{line}: {}\n{before}{after}\n{indent}^ near here", self.message)
    }
}

impl std::error::Error for ManifestError {}

/// A name or a path, for a message.
pub(super) fn quoted(bytes: &[u8]) -> String {
    format!("'{}'", shown(bytes))
}
