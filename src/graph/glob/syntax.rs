//! The text of a glob: its escapes and its braces.

use std::borrow::Cow;

const MAX_ALTERNATIVES: usize = 1024;

pub fn has_wildcards(text: &str) -> bool {
    has_wildcard_byte(text.as_bytes())
}

fn has_wildcard_byte(text: &[u8]) -> bool {
    text.iter().any(|byte| matches!(byte, b'*' | b'?' | b'[' | b'{' | b'\\'))
}

/// The glob that matches exactly `text`.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if matches!(c, '*' | '?' | '[' | ']' | '{' | '}' | ',' | '\\' | '!') {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

/// A path as a graph would declare it: escaped only if it would otherwise be read as a glob.
pub fn escape_path(path: &[u8]) -> Cow<'_, [u8]> {
    match has_wildcard_byte(path).then(|| str::from_utf8(path)) {
        Some(Ok(text)) => escape(text).into_bytes().into(),
        _ => path.into(),
    }
}

/// The unescaped text before the first wildcard, and that wildcard's offset.
pub fn literal_prefix(text: &str) -> (String, Option<usize>) {
    let mut literal = String::new();
    let mut chars = text.char_indices();
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => literal.push(chars.next().map_or('\\', |(_, escaped)| escaped)),
            '*' | '?' | '[' => return (literal, Some(at)),
            '{' if brace_group(&text[at..]).is_some() => return (literal, Some(at)),
            c => literal.push(c),
        }
    }
    (literal, None)
}

/// The offsets of the commas and the closing brace of the `{a,b}` at the start of `text`. As in a
/// shell, braces without a comma are plain text.
fn brace_group(text: &str) -> Option<Vec<usize>> {
    let mut depth = 0;
    let mut marks = Vec::new();
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'{' => depth += 1,
            b',' if depth == 1 => marks.push(at),
            b'}' if depth > 1 => depth -= 1,
            b'}' if marks.is_empty() => return None,
            b'}' => return Some([marks, vec![at]].concat()),
            _ => {}
        }
    }
    None
}

/// The offset of the first `{a,b}` in `text`, and its [`brace_group`].
fn first_brace_group(text: &str) -> Option<(usize, Vec<usize>)> {
    let mut is_escaped = false;
    for (at, byte) in text.bytes().enumerate() {
        if byte == b'{'
            && !is_escaped
            && let Some(marks) = brace_group(&text[at..])
        {
            return Some((at, marks));
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    None
}

/// Expands the braces: `x.{c,h}` is `x.c` and `x.h`.
pub fn alternatives(text: &str) -> Result<Vec<String>, String> {
    let mut pending = vec![text.to_owned()];
    let mut done = Vec::new();
    while let Some(text) = pending.pop() {
        let Some((open, marks)) = first_brace_group(&text) else {
            done.push(text);
            continue;
        };
        let (head, group) = text.split_at(open);
        let tail = &group[marks.last().map_or(0, |close| close + 1)..];
        let starts = std::iter::once(0).chain(marks.iter().copied());
        pending.extend(starts.zip(&marks).map(|(a, &b)| [head, &group[a + 1..b], tail].concat()));
        if pending.len() + done.len() > MAX_ALTERNATIVES {
            return Err(format!("its braces make more than {MAX_ALTERNATIVES} patterns"));
        }
    }
    Ok(done)
}
