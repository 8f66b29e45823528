//! Secrets in what a task prints. A variable is known as one by its name, and its value is replaced
//! before any of it is written, however the output is cut into pieces.

use std::borrow::Cow;

use aho_corasick::{AhoCorasick, MatchKind};

use super::variable::Variable;

const MASK: &[u8] = b"***";

/// Masking a shorter value would garble the log, and such a value protects nothing.
const MIN_LENGTH: usize = 4;

/// The shortest line that is masked by itself in a value of several lines, such as a private key.
const MIN_LINE_LENGTH: usize = 8;

/// A word of the name ends in one of these, as `PGPASSWORD` does.
const ENDINGS: [&str; 9] = [
    "TOKEN",
    "SECRET",
    "SECRETS",
    "PASSWORD",
    "PASSWD",
    "PASSPHRASE",
    "APIKEY",
    "CREDENTIAL",
    "CREDENTIALS",
];

/// A word of the name is one of these. As endings they would match too much, such as `MONKEY`.
const WORDS: [&str; 9] =
    ["KEY", "PASS", "PWD", "PAT", "AUTH", "AUTHORIZATION", "COOKIE", "DSN", "WEBHOOK"];

/// A name with such a last word says where a secret is, as `SSH_AUTH_SOCK` does.
const LOCATION_WORDS: [&str; 4] = ["FILE", "PATH", "DIR", "SOCK"];

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    let mut words = name.split(|c: char| !c.is_ascii_alphabetic());
    let is_secret =
        |word: &str| WORDS.contains(&word) || ENDINGS.iter().any(|end| word.ends_with(end));
    name != "PWD"
        && !words.clone().next_back().is_some_and(|last| LOCATION_WORDS.contains(&last))
        && words.any(is_secret)
}

/// The whole value of a variable with a secret-like name, or else the password of a URL.
pub fn secret_in((name, value): Variable<'_>) -> Option<&[u8]> {
    let secret = if is_secret_name(&name.to_string_lossy()) {
        value.as_encoded_bytes().trim_ascii()
    } else {
        url_password(value.to_str()?)?.as_bytes()
    };
    let is_switch =
        ["true", "false", "none"].iter().any(|it| secret.eq_ignore_ascii_case(it.as_bytes()));
    (secret.len() >= MIN_LENGTH && !is_switch).then_some(secret)
}

/// The password in `scheme://user:password@host/path`.
fn url_password(url: &str) -> Option<&str> {
    let (_scheme, rest) = url.split_once("://")?;
    let authority = rest.split('/').next()?;
    let (credentials, _host) = authority.rsplit_once('@')?;
    let (_user, password) = credentials.split_once(':')?;
    Some(password)
}

/// Whether more output may follow what a filter holds.
#[derive(Clone, Copy)]
enum Stream {
    Open,
    Ended,
}

/// A filter for one stream of output.
#[derive(Default)]
pub struct Secrets {
    values: Vec<Vec<u8>>,
    /// `None` if there are no values.
    finder: Option<AhoCorasick>,
    /// The end of the stream so far, where that may be the beginning of a value.
    held: Vec<u8>,
}

impl Secrets {
    pub fn among<'a>(variables: impl Iterator<Item = Variable<'a>>) -> Self {
        let mut values = Vec::new();
        for secret in variables.filter_map(secret_in) {
            values.push(secret.to_vec());
            // A tool may indent each line, and `set -x` or JSON puts an escape at each quote.
            let pieces = secret.split(|byte| b"\n\r'\"\\".contains(byte)).map(<[u8]>::trim_ascii);
            values.extend(pieces.filter(|it| it.len() >= MIN_LINE_LENGTH).map(<[u8]>::to_vec));
        }
        if values.is_empty() {
            return Self::default();
        }
        values.sort_unstable();
        values.dedup();
        // Building fails only past two thousand million bytes, more than an environment holds.
        let finder = AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(&values);
        Self { values, finder: finder.ok(), held: Vec::new() }
    }

    /// What may be written of the stream, now that `bytes` have followed.
    pub fn filter<'b>(&mut self, bytes: &'b [u8]) -> Cow<'b, [u8]> {
        if self.finder.is_none() {
            return bytes.into();
        }
        self.held.extend_from_slice(bytes);
        self.release(Stream::Open).into()
    }

    /// The rest, once the stream has ended.
    pub fn finish(&mut self) -> Vec<u8> {
        self.release(Stream::Ended)
    }

    /// Masks a whole text, for a message.
    pub fn mask(&mut self, text: &[u8]) -> String {
        self.held = text.to_vec();
        String::from_utf8_lossy(&self.finish()).into_owned()
    }

    /// Masks and returns what is held, but for an end that more output could complete to a value.
    fn release(&mut self, stream: Stream) -> Vec<u8> {
        let text = std::mem::take(&mut self.held);
        let undecided = |from| match stream {
            Stream::Open => self.partial_match(&text, from),
            Stream::Ended => text.len(),
        };
        let mut masked = Vec::with_capacity(text.len());
        let mut done = 0;
        let mut end = undecided(0);
        for found in self.finder.iter().flat_map(|finder| finder.find_iter(&text)) {
            if found.start() >= end {
                break;
            }
            masked.extend_from_slice(&text[done..found.start()]);
            masked.extend_from_slice(MASK);
            done = found.end();
            if done > end {
                end = undecided(done);
            }
        }
        masked.extend_from_slice(&text[done..end]);
        self.held = text[end..].to_vec();
        masked
    }

    /// The first place, at or after `from`, where the text ends in the middle of a value.
    fn partial_match(&self, text: &[u8], from: usize) -> usize {
        let start_in = |value: &Vec<u8>| {
            let earliest = from.max((text.len() + 1).saturating_sub(value.len()));
            (earliest..text.len()).find(|&at| value.starts_with(&text[at..]))
        };
        self.values.iter().filter_map(start_in).min().unwrap_or(text.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fingerprint::variable::as_variable;

    #[test]
    fn a_secret_is_known_by_its_name_or_as_the_password_of_a_url() {
        for (name, value, expected) in [
            ("API_TOKEN", "abcdef\n", Some("abcdef")),
            ("PGPASSWORD", "abcdef", Some("abcdef")),
            ("npm_config__authToken", "abcdef", Some("abcdef")),
            ("AWS_SECRET_ACCESS_KEY", "abcdef", Some("abcdef")),
            ("https_proxy", "http://me:p@ssword@proxy:3128/", Some("p@ssword")),
            ("https_proxy", "http://proxy:3128/", None),
            ("MAX_TOKENS", "4096", None),
            ("KEYBOARD", "dvorak", None),
            ("SSH_AUTH_SOCK", "/tmp/agent", None),
            ("USE_AUTH", "false", None),
            ("PWD", "/somewhere", None),
        ] {
            assert_eq!(secret_in(as_variable(name, value)), expected.map(str::as_bytes), "{name}");
        }
    }

    #[test]
    fn fuzz_pieces_are_masked_as_the_whole_is() {
        let variables = [("A_KEY", "abab"), ("B_KEY", "ababc"), ("C_KEY", "bcca")];
        let secrets = || Secrets::among(variables.iter().map(|(name, it)| as_variable(name, it)));
        let text = crate::fuzz::text_of(&["a", "b", "c", "ab", "abab", "bcc", " "], 12);
        crate::fuzz::check(2000, (text, 1..5usize), |(text, size)| {
            let whole = secrets().mask(text.as_bytes());
            let mut stream = secrets();
            let mut written = Vec::new();
            for piece in text.as_bytes().chunks(size) {
                written.extend_from_slice(&stream.filter(piece));
            }
            written.extend(stream.finish());
            assert_eq!(String::from_utf8(written).unwrap(), whole);
            assert!(variables.iter().all(|(_, value)| !whole.contains(value)));
        });
    }
}
