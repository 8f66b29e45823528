//! Splits a manifest or a dyndep file into tokens. What a word means depends on where it stands, so
//! the parser asks for the kind that it expects.

use super::error::ManifestError;
use super::source::{Position, Source};
use super::template::{Template, escape, is_in_name};

#[derive(Clone, Copy, PartialEq)]
pub enum Token {
    /// A keyword, or the name of a variable, a rule or a pool.
    Word(&'static [u8]),
    Colon,
    Equals,
    Pipe,
    TwoPipes,
    PipeAt,
    Indent,
    Newline,
    End,
    /// A byte with which no token begins.
    Stray(u8),
}

impl Token {
    pub fn describe(self) -> String {
        match self {
            Self::Word(
                word @ (b"build" | b"default" | b"include" | b"pool" | b"rule" | b"subninja"),
            ) => {
                return format!("'{}'", word.escape_ascii());
            }
            Self::Word(_) => "identifier",
            Self::Colon => "':'",
            Self::Equals => "'='",
            Self::Pipe => "'|'",
            Self::TwoPipes => "'||'",
            Self::PipeAt => "'|@'",
            Self::Indent => "indent",
            Self::Newline => "newline",
            Self::End => "eof",
            Self::Stray(b'\t') => "a tab; tabs are not allowed, use spaces",
            Self::Stray(0) => "a NUL byte; the file is binary, or UTF-16",
            Self::Stray(byte) => return format!("'{}'", byte.escape_ascii()),
        }
        .to_owned()
    }
}

pub struct Lexer {
    source: &'static Source,
    next: usize,
    /// Where the last token, path or value began.
    last: usize,
}

/// By byte: whether it ends a run of plain text in a path.
const ENDS_PATH_TEXT: [bool; 256] = {
    let mut table = [false; 256];
    let (bytes, mut at) = (b"$ :|\r\n\0", 0);
    while at < bytes.len() {
        table[bytes[at] as usize] = true;
        at += 1;
    }
    table
};

impl Lexer {
    pub fn new(source: &'static Source) -> Self {
        const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
        let next = if source.text.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        Self { source, next, last: next }
    }

    pub fn position(&self) -> Position {
        Position { source: self.source, offset: self.last }
    }

    pub fn error(&self, message: impl Into<String>) -> ManifestError {
        self.position().error(message)
    }

    fn rest(&self) -> &'static [u8] {
        &self.source.text[self.next..]
    }

    /// Comments are no tokens, and neither are the line breaks that end them.
    pub fn token(&mut self) -> Token {
        let (token, length) = loop {
            self.last = self.next;
            let rest = self.rest();
            let spaces = rest.iter().take_while(|&&byte| byte == b' ').count();
            break match rest[spaces..] {
                [b'#', ..] => {
                    self.next += memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
                    continue;
                }
                [b'\n', ..] => (Token::Newline, spaces + 1),
                [b'\r', b'\n', ..] => (Token::Newline, spaces + 2),
                _ if spaces > 0 => (Token::Indent, spaces),
                [] => (Token::End, 0),
                [b':', ..] => (Token::Colon, 1),
                [b'=', ..] => (Token::Equals, 1),
                [b'|', b'|', ..] => (Token::TwoPipes, 2),
                [b'|', b'@', ..] => (Token::PipeAt, 2),
                [b'|', ..] => (Token::Pipe, 1),
                [first, ..] => match rest.iter().take_while(|&&byte| is_in_name(byte)).count() {
                    0 => (Token::Stray(first), 1),
                    length => (Token::Word(&rest[..length]), length),
                },
            };
        };
        self.next += length;
        if token != Token::Newline {
            self.skip_spaces();
        }
        token
    }

    /// Takes the next token if it is this one.
    pub fn accept(&mut self, wanted: Token) -> bool {
        let (next, last) = (self.next, self.last);
        let is_next = self.token() == wanted;
        if !is_next {
            (self.next, self.last) = (next, last);
        }
        is_next
    }

    pub fn expect(&mut self, wanted: Token) -> Result<(), ManifestError> {
        let found = self.token();
        if found == wanted {
            return Ok(());
        }
        let hint = if wanted == Token::Colon { " ($ also escapes ':')" } else { "" };
        Err(self.error(format!("expected {}, got {}{hint}", wanted.describe(), found.describe())))
    }

    /// `what` is for the error.
    pub fn word(&mut self, what: &str) -> Result<&'static [u8], ManifestError> {
        match self.token() {
            Token::Word(word) => Ok(word),
            _ => Err(self.error(format!("expected {what}"))),
        }
    }

    /// The `= value` after a variable's name, with the end of its line.
    pub fn assignment(&mut self) -> Result<Template, ManifestError> {
        self.expect(Token::Equals)?;
        let end_of_text = |rest: &[u8]| {
            let end = memchr::memchr3(b'$', b'\n', b'\r', rest).unwrap_or(rest.len());
            memchr::memchr(0, &rest[..end]).unwrap_or(end)
        };
        let value = self.template(end_of_text)?;
        self.next += if self.rest().starts_with(b"\r") { 2 } else { 1 };
        Ok(value)
    }

    /// The next indented `name = value` of a rule, an edge or a pool.
    pub fn binding(&mut self) -> Result<Option<(&'static [u8], Template)>, ManifestError> {
        if !self.accept(Token::Indent) {
            return Ok(None);
        }
        let name = self.word("variable name")?;
        let start = self.last;
        let value = self.assignment()?;
        self.last = start;
        Ok(Some((name, value)))
    }

    /// Empty at the end of a list of paths.
    pub fn path(&mut self) -> Result<Template, ManifestError> {
        let end_of_text = |rest: &[u8]| {
            rest.iter().position(|&byte| ENDS_PATH_TEXT[usize::from(byte)]).unwrap_or(rest.len())
        };
        let path = self.template(end_of_text)?;
        self.skip_spaces();
        Ok(path)
    }

    /// Adds a list of paths, each with where it is, and returns how many it has.
    pub fn paths(&mut self, list: &mut Vec<(Template, Position)>) -> Result<usize, ManifestError> {
        let before = list.len();
        loop {
            match self.path()? {
                path if path.is_empty() => return Ok(list.len() - before),
                path => list.push((path, self.position())),
            }
        }
    }

    /// The same for a list that is optional, and begins with a mark such as `||`.
    pub fn paths_after(
        &mut self,
        mark: Token,
        list: &mut Vec<(Template, Position)>,
    ) -> Result<usize, ManifestError> {
        if self.accept(mark) { self.paths(list) } else { Ok(0) }
    }

    fn template(
        &mut self,
        end_of_text: impl Fn(&[u8]) -> usize,
    ) -> Result<Template, ManifestError> {
        self.last = self.next;
        let problem = loop {
            self.next += end_of_text(self.rest());
            match self.rest() {
                [b'$', after @ ..] => match escape(after) {
                    Some((_, length)) => self.next += 1 + length,
                    None => break "bad $-escape (literal $ must be written as $$)",
                },
                [] => break "unexpected EOF; the last line needs its line break",
                [0, ..] => break "unexpected NUL byte; the file is binary, or UTF-16",
                [b'\r', after @ ..] if !after.starts_with(b"\n") => {
                    break "carriage returns are not allowed, use newlines";
                }
                _ => return Ok(Template(&self.source.text[self.last..self.next])),
            }
        };
        self.last = self.next;
        Err(self.error(problem))
    }

    fn skip_spaces(&mut self) {
        loop {
            self.next += match self.rest() {
                [b' ', ..] => 1,
                [b'$', b'\n', ..] => 2,
                [b'$', b'\r', b'\n', ..] => 3,
                _ => return,
            };
        }
    }
}
