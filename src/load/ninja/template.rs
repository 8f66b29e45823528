//! A path or a value as it is written, with its `$` escapes and its variables.

use std::borrow::Cow;

use super::error::ManifestError;
use super::limits::MAX_VALUE;

/// An expanded path or value. One without a `$` is a slice of the manifest.
pub type Text = Cow<'static, [u8]>;

/// The lexer has checked its escapes.
#[derive(Clone, Copy, Default)]
pub struct Template(pub &'static [u8]);

pub enum Piece {
    Text(&'static [u8]),
    Variable(&'static [u8]),
}

pub fn is_in_name(byte: u8) -> bool {
    is_in_short_name(byte) || byte == b'.'
}

/// Without braces, a dot ends a variable's name, as in `$out.d`.
fn is_in_short_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')
}

/// What follows a `$`: the piece that it stands for, and how many bytes that takes. `None` if it is no
/// escape.
pub fn escape(after: &'static [u8]) -> Option<(Piece, usize)> {
    let run = |from: usize, is_in: fn(u8) -> bool| {
        from + after[from..].iter().take_while(|&&byte| is_in(byte)).count()
    };
    match after {
        [b'$' | b' ' | b':', ..] => Some((Piece::Text(&after[..1]), 1)),
        [b'\n', ..] => Some((Piece::Text(b""), run(1, |byte| byte == b' '))),
        [b'\r', b'\n', ..] => Some((Piece::Text(b""), run(2, |byte| byte == b' '))),
        [b'{', ..] => {
            let end = run(1, is_in_name);
            (end > 1 && after.get(end) == Some(&b'}'))
                .then(|| (Piece::Variable(&after[1..end]), end + 1))
        }
        _ => {
            let end = run(0, is_in_short_name);
            (end > 0).then(|| (Piece::Variable(&after[..end]), end))
        }
    }
}

impl Template {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn pieces(self) -> impl Iterator<Item = Piece> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (piece, length) = match memchr::memchr(b'$', rest) {
                _ if rest.is_empty() => return None,
                Some(0) => escape(&rest[1..]).map(|(piece, length)| (piece, length + 1))?,
                Some(end) => (Piece::Text(&rest[..end]), end),
                None => (Piece::Text(rest), rest.len()),
            };
            rest = &rest[length..];
            Some(piece)
        })
    }

    /// For variables whose values are expanded already.
    pub fn expand<'v>(self, value_of: impl Fn(&[u8]) -> &'v [u8]) -> Result<Text, ManifestError> {
        if memchr::memchr(b'$', self.0).is_none() {
            return Ok(Cow::Borrowed(self.0));
        }
        let mut text = Vec::with_capacity(self.0.len());
        for piece in self.pieces() {
            text.extend_from_slice(match piece {
                Piece::Text(bytes) => bytes,
                Piece::Variable(name) => value_of(name),
            });
            check_length(text.len())?;
        }
        Ok(Cow::Owned(text))
    }

    /// Without its escapes, and with each variable as `${name}`.
    pub fn unexpanded(self) -> Vec<u8> {
        let text = |piece| match piece {
            Piece::Text(bytes) => bytes.to_vec(),
            Piece::Variable(name) => [b"${", name, b"}"].concat(),
        };
        self.pieces().flat_map(text).collect()
    }
}

pub fn check_length(length: usize) -> Result<(), ManifestError> {
    if length as u64 > MAX_VALUE.0 {
        return Err(ManifestError::new(format!(
            "a value expands to more than the limit of {MAX_VALUE}"
        )));
    }
    Ok(())
}
