//! The escape sequences in what a program has printed for a terminal.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::bytes::{Captures, Regex};

/// A control sequence, a string such as a title or a link, or any other escape. None spans lines.
static ESCAPE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"(?-u)\x1b(?:\[[0-?]*[ -/]*[@-~]|[\]PX^_][^\x07\x1b\n]*(?:\x07|\x1b\\)?|[ -/]*[0-~])",
    )
    .expect("the expression is valid")
});

#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    Nothing,
    Colours,
}

/// A move of the cursor to the first column becomes a carriage return, which means the same.
pub fn strip(text: &[u8], keep: Keep) -> Cow<'_, [u8]> {
    if !text.contains(&0x1b) {
        return text.into();
    }
    ESCAPE.replace_all(text, |found: &Captures| match &found[0] {
        b"\x1b[G" | b"\x1b[0G" | b"\x1b[1G" => b"\r".to_vec(),
        style @ [_, b'[', b'0'..=b';' | b'm', ..]
            if keep == Keep::Colours && style.ends_with(b"m") =>
        {
            style.to_vec()
        }
        _ => Vec::new(),
    })
}

/// Of a line that was drawn again and again after carriage returns, the last version that is not blank.
/// It is returned with its offset.
pub fn last_drawn(line: &[u8]) -> (usize, &[u8]) {
    let mut end = line.len();
    for version in line.rsplit(|&byte| byte == b'\r') {
        let start = end - version.len();
        if !strip(version, Keep::Nothing).trim_ascii().is_empty() || start == 0 {
            return (start, version);
        }
        end = start - 1;
    }
    (0, line)
}

/// A line as a terminal would leave it, without its colours.
pub fn plain_line(line: &[u8]) -> String {
    String::from_utf8_lossy(last_drawn(&strip(line, Keep::Nothing)).1).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_colours_may_stay() {
        let text = b"\x1b]0;title\x07\x1b[2J\x1b[?25l\x1b[1;31mred\x1b[m\x1b(B \x1b]8;;http://x\x1b\\link\x1b]8;;\x1b\\\x1b[>4;2m\xff";
        assert_eq!(*strip(text, Keep::Colours), *b"\x1b[1;31mred\x1b[m link\xff");
        assert_eq!(*strip(text, Keep::Nothing), *b"red link\xff");
        assert_eq!(*strip(b"\x1b]never ended\nnext", Keep::Nothing), *b"\nnext");
    }

    #[test]
    fn a_line_is_what_was_drawn_last() {
        for (line, expected) in [
            ("10%\r20%\r", "20%"),
            ("a\x1b[1G\x1b[0Kb", "b"),
            ("bar\r   \r", "bar"),
            ("\r", ""),
            ("a", "a"),
        ] {
            assert_eq!(plain_line(line.as_bytes()), expected);
        }
    }
}
