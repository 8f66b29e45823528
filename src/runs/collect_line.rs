//! One line of a collect file: `{"id": …, "item": …, "output": …}`.

use std::fmt;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::digest::Digest;
use crate::graph::batch::Item;

/// Every line that weaver writes begins like this, so its id is at a fixed offset.
const START: &str = r#"{"id":""#;

#[derive(Deserialize)]
struct Line<'a> {
    id: &'a str,
    #[serde(borrow)]
    item: &'a RawValue,
    #[serde(borrow)]
    output: &'a RawValue,
}

/// The first 16 hex digits of an item's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ItemId(u64);

impl ItemId {
    pub fn of(key: Digest) -> Self {
        Self(key.0.iter().take(8).fold(0, |id, &byte| id << 8 | u64::from(byte)))
    }

    /// The id and the item's JSON; `None` for a line that is torn or bad.
    pub fn of_line(line: &[u8]) -> Option<(Self, &str)> {
        let Line { id, item, .. } = serde_json::from_slice(line).ok()?;
        // Serde would also take an array for the struct.
        if !line.starts_with(b"{") || id.len() != 16 {
            return None;
        }
        Some((Self(u64::from_str_radix(id, 16).ok()?), item.get()))
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// An item's line, without the line break. Output that is not JSON becomes a string, less its last
/// line break.
pub fn collect_line(key: Digest, item: &Item, stdout: &[u8]) -> Vec<u8> {
    let mut line =
        format!(r#"{START}{}","item":{},"output":"#, ItemId::of(key), item.line).into_bytes();
    match serde_json::from_slice::<&RawValue>(stdout) {
        Ok(json) => push_compact(json.get(), &mut line),
        Err(_) => {
            let text = String::from_utf8_lossy(stdout.strip_suffix(b"\n").unwrap_or(stdout));
            let _ = serde_json::to_writer(&mut line, &text);
        }
    }
    line.push(b'}');
    line
}

/// The JSON of a line's `output`.
pub fn collected_output(line: &[u8]) -> Option<&str> {
    serde_json::from_slice::<Line>(line).ok().map(|line| line.output.get())
}

/// Drops the white space between tokens and changes nothing else, so numbers keep their digits.
fn push_compact(json: &str, out: &mut Vec<u8>) {
    let mut in_string = false;
    let mut escaped = false;
    for byte in json.bytes() {
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        if in_string || !byte.is_ascii_whitespace() {
            out.push(byte);
        }
    }
}

/// Gives a line an id that no item has, so that no later run takes it for done.
pub fn forget_id(line: &mut [u8], unique: Digest) {
    if let Some(id) = line.get_mut(START.len()..START.len() + 16) {
        id.copy_from_slice(&unique.hex()[..16]);
    }
}
