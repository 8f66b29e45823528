//! The variables of a task's dotenv files. They are read into values, never into weaver's own
//! environment, and no message quotes a line, because it may hold a secret.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::error::InputError;
use super::files::Files;
use super::path_state::PathState;
use super::stamp::Moment;
use super::variable::FileVariables;
use crate::digest::Digest;
use crate::graph::{Graph, PathId, Size, Task};
use crate::load::text;

const MAX_SIZE: Size = Size(1 << 20);

/// Stands for a literal `$` while the parser has the text, in which there is no NUL.
const DOLLAR: char = '\0';

#[derive(Default)]
pub struct EnvFiles {
    /// Each file's variables, by its digest.
    parsed: Mutex<HashMap<Digest, Arc<FileVariables>>>,
}

impl EnvFiles {
    /// What the task's files set and its `env` does not, sorted by name. A later file wins over an
    /// earlier one. `on_file` is given the state of each file that is used.
    pub fn variables(
        &self,
        graph: &Graph,
        files: &Files,
        task: &Task,
        since: Moment,
        mut on_file: impl FnMut(PathId, PathState),
    ) -> Result<Vec<(String, String)>, InputError> {
        if task.options.env_file.is_empty() {
            return Ok(Vec::new());
        }
        let mut variables = BTreeMap::new();
        for name in &task.options.env_file {
            let path = graph.paths.intern(name);
            let file = match files.follow(path, since)? {
                PathState::File(file) => file,
                PathState::Missing if graph.is_optional_output(path) => continue,
                _ => return Err(InputError::NoEnvFile(name.clone())),
            };
            on_file(path, PathState::File(file));
            let mut known = self.parsed.lock();
            if !known.contains_key(&file.digest) {
                known.insert(file.digest, read(name).map_err(InputError::BadEnvFile)?.into());
            }
            variables.extend(known[&file.digest].iter().cloned());
        }
        variables.retain(|name, _| !task.options.env.contains_key(name));
        Ok(variables.into_iter().collect())
    }
}

fn read(name: &str) -> Result<Vec<(String, String)>, String> {
    let text = text::read(Path::new(name), MAX_SIZE).map_err(|error| match error.line() {
        Some(line) => format!("{name}:{line}: {error}; save it as UTF-8"),
        None => format!("{name}: {error}"),
    })?;
    parse(&text).map_err(|ParseError { line, cause }| format!("{name}:{line}: {cause}"))
}

#[derive(Debug)]
struct ParseError {
    /// The line on which the bad entry begins, from 1.
    line: usize,
    cause: &'static str,
}

fn parse(text: &str) -> Result<Vec<(String, String)>, ParseError> {
    let text = with_literal_dollars(text) + "\n";
    let lines = Vec::from_iter(text.lines());
    let lines_read = Cell::new(0);
    let reader = LineByLine { rest: text.as_bytes(), lines_read: &lines_read };
    let mut variables = Vec::new();
    let mut lines_done = 0;
    for entry in dotenvy::from_read_iter(reader) {
        let is_empty = |line: &&&str| matches!(line.trim().chars().next(), None | Some('#'));
        let line = lines_done + 1 + lines.iter().skip(lines_done).take_while(is_empty).count();
        let is_plain = !lines.get(line - 1).is_some_and(|it| has_quotes_in_bare_value(it));
        let Some((name, value)) = entry.ok().filter(|_| is_plain) else {
            let cause = "this is not NAME=value; put a value with spaces, quotes or backslashes in single quotes";
            return Err(ParseError { line, cause });
        };
        if has_shell_expansion(&value) {
            let cause = "only a plain `${NAME}` is expanded, with no default or pattern";
            return Err(ParseError { line, cause });
        }
        variables.push((name, value.replace(DOLLAR, "$")));
        lines_done = lines_read.get();
    }
    Ok(variables)
}

/// What follows the name in a text that begins with `{NAME`.
fn after_braced_name(text: &str) -> Option<&str> {
    let inside = text.strip_prefix('{')?;
    let rest = inside.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
    (rest.len() < inside.len()).then_some(rest)
}

/// The parser would also expand a bare `$NAME`: it would cut `pa$$word` short, and end the name
/// `$MY_HOME` at the underscore. So it sees only the `$` of `${NAME}` and of `\$`.
fn with_literal_dollars(text: &str) -> String {
    let mut pieces = text.split('$');
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_escaped = (result.len() - result.trim_end_matches('\\').len()) % 2 == 1;
        let is_reference = after_braced_name(piece).is_some_and(|rest| rest.starts_with('}'));
        result.push(if is_escaped || is_reference { '$' } else { DOLLAR });
        result.push_str(piece);
    }
    result
}

/// As in `A={"b":1}`. The parser would drop these, as a shell does, where other readers keep them.
fn has_quotes_in_bare_value(line: &str) -> bool {
    let value = line.split_once('=').map_or("", |(_, value)| value.trim_start());
    let bare = value.split_whitespace().next().filter(|it| !it.starts_with(['"', '\'', '#']));
    bare.is_some_and(|it| it.replace("\\\"", "").replace("\\'", "").contains(['"', '\'']))
}

/// As in `${NAME:-default}`.
fn has_shell_expansion(value: &str) -> bool {
    let mut after_names = value.split(DOLLAR).skip(1).filter_map(after_braced_name);
    after_names.any(|rest| rest.starts_with([':', '-']) && rest.contains('}'))
}

/// Gives no more than a line at a time, so that the parser's place in the text is known.
struct LineByLine<'a> {
    rest: &'a [u8],
    lines_read: &'a Cell<usize>,
}

impl io::Read for LineByLine<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let line = memchr::memchr(b'\n', self.rest).map_or(self.rest.len(), |end| end + 1);
        let length = (&mut self.rest).take(line as u64).read(buffer)?;
        self.lines_read.set(self.lines_read.get() + usize::from(length == line));
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_braced_name_is_expanded() {
        let text = "export A_1=x # note\nB=\"${A_1}/$A_1\"\nC=pa$$word\nD='${A_1}'\nE=\\${A_1}\nF=\"1\n2\" ";
        let values: Vec<String> = parse(text).unwrap().into_iter().map(|(_, it)| it).collect();
        assert_eq!(values, ["x", "x/$A_1", "pa$$word", "${A_1}", "${A_1}", "1\n2"]);
    }

    #[test]
    fn a_bad_entry_is_found_at_its_first_line() {
        for (text, line) in [
            ("A=1\n\n# note\nB=two words\nC=3", 4),
            ("A=\"1\n2\"\nB='open\nC=3\n", 3),
            ("A", 1),
            ("A=1 # it's\nB={\"a\":\"b\"}", 2),
            ("A=1\nB=${C:-x}", 2),
        ] {
            assert_eq!(parse(text).unwrap_err().line, line, "{text}");
        }
    }

    #[test]
    fn fuzz_any_text_is_read_or_refused_at_one_of_its_lines() {
        const PIECES: &[&str] =
            &["A", "=", "é", "$", "{", "}", "'", "\"", "\\", " ", "#", "\n", "export ", ":"];
        crate::fuzz::check(3000, crate::fuzz::text_of(PIECES, 12), |text| match parse(&text) {
            Ok(variables) => assert!(variables.iter().all(|(_, value)| !value.contains(DOLLAR))),
            Err(ParseError { line, .. }) => assert!((1..=text.split('\n').count()).contains(&line)),
        });
    }
}
