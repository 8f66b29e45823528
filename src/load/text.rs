//! Text files as people save them. A byte-order mark picks the encoding, and UTF-16 is known
//! without one; anything else must be UTF-8 or be named, because a legacy code page can only be
//! guessed.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::graph::Size;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the file is larger than the limit of {0}")]
    TooLarge(Size),
    #[error(
        "the text is not valid {encoding}; it may be in a legacy code page such as Windows-1252"
    )]
    Malformed { encoding: &'static str, line: usize },
    #[error("the file holds NUL bytes: it is binary, or UTF-32")]
    Binary { line: usize },
}

impl TextError {
    pub fn line(&self) -> Option<usize> {
        match self {
            Self::Malformed { line, .. } | Self::Binary { line } => Some(*line),
            Self::Io(_) | Self::TooLarge(_) => None,
        }
    }
}

/// Reads a file as UTF-8 with `\n` for every line break.
pub fn read(path: &Path, limit: Size) -> Result<String, TextError> {
    decode(read_bytes(path, limit)?, None)
}

pub fn read_bytes(path: &Path, limit: Size) -> Result<Vec<u8>, TextError> {
    let file = fs_err::File::open(path)?;
    let length = file.metadata()?.len();
    if length > limit.0 {
        return Err(TextError::TooLarge(limit));
    }
    let mut bytes = Vec::with_capacity(length as usize + 1);
    file.file().take(limit.0 + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit.0 { Err(TextError::TooLarge(limit)) } else { Ok(bytes) }
}

/// A byte-order mark wins over the encoding that is `named`.
pub fn decode(bytes: Vec<u8>, named: Option<&'static Encoding>) -> Result<String, TextError> {
    let text = if let Some((encoding, mark_length)) = Encoding::for_bom(&bytes) {
        transcode(encoding, &bytes[mark_length..])?
    } else if let Some(encoding) = named.or_else(|| unmarked_utf16(&bytes)) {
        transcode(encoding, &bytes)?
    } else {
        // Invalid UTF-8 is decoded again only to find the line for the error.
        String::from_utf8(bytes).or_else(|error| transcode(UTF_8, error.as_bytes()))?
    };
    if memchr::memchr2(0, b'\r', text.as_bytes()).is_none() {
        return Ok(text);
    }
    if let Some(nul) = text.find('\0') {
        return Err(TextError::Binary { line: line_at(&text, nul) });
    }
    // A lone CR ends a line only in a file that has no other line break, but for one in quotes.
    let unquoted = |end: char| text.split('"').step_by(2).any(|piece| piece.contains(end));
    let ends_lines = !text.contains('\n') || (unquoted('\r') && !unquoted('\n'));
    let text = text.replace("\r\n", "\n");
    Ok(if ends_lines { text.replace('\r', "\n") } else { text })
}

/// Knows UTF-16 with no byte-order mark by the NUL in its first character. If it has the byte `\n`
/// at all, it must have a UTF-16 line feed, or else it is a few lines of 8-bit text with a NUL in them.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let (encoding, line_feed) = match bytes {
        [1..=255, 0, ..] => (UTF_16LE, b"\n\0"),
        [0, 1..=255, ..] => (UTF_16BE, b"\0\n"),
        _ => return None,
    };
    (!bytes.contains(&b'\n') || bytes.chunks(2).any(|unit| unit == line_feed)).then_some(encoding)
}

fn transcode(encoding: &'static Encoding, bytes: &[u8]) -> Result<String, TextError> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let capacity = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(capacity.unwrap_or(0));
    match decoder.decode_to_string_without_replacement(bytes, &mut text, true).0 {
        DecoderResult::InputEmpty => Ok(text),
        _ => Err(TextError::Malformed {
            encoding: encoding.name(),
            line: line_at(&text, text.len()),
        }),
    }
}

/// The number, from 1, of the line that holds a byte offset.
pub fn line_at(text: &str, offset: usize) -> usize {
    memchr::memchr_iter(b'\n', &text.as_bytes()[..offset.min(text.len())]).count() + 1
}

/// A character that looks like a space or a quote, and is none to a parser. Such ones come with text
/// that is copied from a web page or a word processor. What is in quotes is passed over.
pub fn lookalike_in(line: &str) -> Option<&'static str> {
    unquoted(line).chars().find_map(|c| match c {
        '\u{a0}' | '\u{202f}' => Some("a no-break space"),
        '\u{2000}'..='\u{200a}' | '\u{3000}' => Some("a typographic space"),
        '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        '\u{2018}'..='\u{201f}' => Some("a curly quote"),
        _ => None,
    })
}

/// The text without its strings; a `"` or `'` stands where each was.
pub fn unquoted(text: &str) -> String {
    let mut rest = String::new();
    let mut quote = None;
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match quote {
            Some('"') if c == '\\' => _ = chars.next(),
            Some(open) if c == open => quote = None,
            Some(_) => {}
            None => {
                rest.push(c);
                quote = matches!(c, '"' | '\'').then_some(c);
            }
        }
    }
    rest
}
