//! Reads a depfile: rules in the syntax of a Makefile, as GCC, Clang, rustc and others write them. It
//! follows how those tools escape a name, and knows nothing else of make.

#[derive(Debug, Default, PartialEq)]
pub struct Depfile {
    pub targets: Vec<Vec<u8>>,
    /// Of all the rules, in order. A name may repeat.
    pub prerequisites: Vec<Vec<u8>>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line} {problem}")]
pub struct DepfileError {
    line: usize,
    problem: &'static str,
}

impl Depfile {
    pub fn parse(text: &[u8]) -> Result<Self, DepfileError> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let error_before = |rest: &[u8], problem| {
            let line = 1 + memchr::memchr_iter(b'\n', &text[..text.len() - rest.len()]).count();
            DepfileError { line, problem }
        };
        if let Some(at) = memchr::memchr(0, text) {
            return Err(error_before(&text[at..], "has a NUL byte"));
        }
        let mut depfile = Self::default();
        let mut rest = text;
        while !rest.is_empty() {
            let Some(after) = depfile.read_rule(rest) else {
                return Err(error_before(rest, "is no rule of the form `target: file file`"));
            };
            rest = after;
        }
        Ok(depfile)
    }

    /// Reads one line with its continuations, and returns what follows. `None` if it has no colon.
    fn read_rule<'t>(&mut self, mut rest: &'t [u8]) -> Option<&'t [u8]> {
        let is_blank = |rest: &[u8]| {
            matches!(rest, [] | [b' ' | b'\t' | b'\r' | b'\n', ..] | [b'\\', b'\r' | b'\n', ..])
        };
        let targets_before = self.targets.len();
        let mut has_colon = false;
        loop {
            let mut name = Vec::new();
            let is_target = !has_colon;
            while !is_blank(rest) {
                // A colon within a name, as in `C:\src`, ends no target.
                if let [b':', after @ ..] = rest
                    && !has_colon
                    && is_blank(after)
                {
                    (has_colon, rest) = (true, after);
                } else if rest[0] == b'#' && name.is_empty() {
                    rest = &rest[memchr::memchr(b'\n', rest).unwrap_or(rest.len())..];
                } else {
                    rest = unescape(rest, &mut name);
                }
            }
            if !name.is_empty() {
                if is_target { &mut self.targets } else { &mut self.prerequisites }.push(name);
            }
            rest = match rest {
                [b'\\', b'\r', b'\n', after @ ..] | [b'\\', _, after @ ..] => after,
                [] | [b'\n', ..] => break,
                [_, after @ ..] => after,
            };
        }
        (has_colon || self.targets.len() == targets_before)
            .then(|| rest.get(1..).unwrap_or_default())
    }
}

/// Adds the next character of a name, and returns what follows it. Before a space, each pair of
/// backslashes stands for one, and an odd one makes the space part of the name.
fn unescape<'t>(text: &'t [u8], name: &mut Vec<u8>) -> &'t [u8] {
    let backslashes = text.iter().take_while(|&&byte| byte == b'\\').count();
    let (kept, character, length) = match text[backslashes..] {
        [b'$', b'$', ..] if backslashes == 0 => (0, Some(b'$'), 2),
        [other, ..] if backslashes == 0 => (0, Some(other), 1),
        [space @ (b' ' | b'\t'), ..] if backslashes % 2 == 1 => {
            (backslashes / 2, Some(space), backslashes + 1)
        }
        [b' ' | b'\t', ..] => (backslashes / 2, None, backslashes),
        [special @ (b'#' | b':'), ..] => (backslashes - 1, Some(special), backslashes + 1),
        [b'\r' | b'\n', ..] => (backslashes - 1, None, backslashes - 1),
        _ => (backslashes, None, backslashes),
    };
    name.extend(std::iter::repeat_n(b'\\', kept).chain(character));
    &text[length..]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prerequisites(text: &str) -> Vec<String> {
        let names = Depfile::parse(text.as_bytes()).unwrap().prerequisites;
        names.into_iter().map(|name| String::from_utf8(name).unwrap()).collect()
    }

    #[test]
    fn names_are_read_as_compilers_write_them() {
        assert_eq!(
            prerequisites("a.o a.d : a.c \\\n b.h\\\r\n\tc.h\r\n\nb.h:\n"),
            ["a.c", "b.h", "c.h"]
        );
        assert_eq!(
            prerequisites(r"a: my\ file c\#d $$e f\\\ g h\\ i"),
            ["my file", "c#d", "$e", r"f\ g", r"h\", "i"]
        );
        assert_eq!(prerequisites(r"C:\a.o: C:\a.c x:y d\:e"), [r"C:\a.c", "x:y", "d:e"]);
        assert_eq!(prerequisites("\u{feff}a: b\n\n# env-dep:NAME=c\nd: e # f"), ["b", "e"]);
        assert_eq!(prerequisites(""), [""; 0]);
    }

    #[test]
    fn what_is_no_rule_is_refused_with_its_line() {
        let error = |text: &str| Depfile::parse(text.as_bytes()).unwrap_err().to_string();
        assert_eq!(
            error("a: b \\\n c\nd e\n"),
            "line 3 is no rule of the form `target: file file`"
        );
        assert_eq!(error("a: b\n\0"), "line 2 has a NUL byte");
    }

    #[test]
    fn fuzz_any_text_is_read_or_refused() {
        const PIECES: &[&str] = &["a", ":", " ", "\\", "\n", "\r", "\t", "#", "$", "é"];
        crate::fuzz::check(5000, crate::fuzz::text_of(PIECES, 12), |text| {
            if let Ok(depfile) = Depfile::parse(text.as_bytes()) {
                assert!(
                    depfile
                        .prerequisites
                        .iter()
                        .all(|name| !name.is_empty() && !name.contains(&b'\n'))
                );
            }
        });
    }
}
