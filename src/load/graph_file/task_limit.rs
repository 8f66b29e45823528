//! Counts the tasks of a large graph file without keeping them. To parse one that is past the limit could
//! take gigabytes before the limit is seen.

use std::fmt;
use std::ops::Range;

use hashbrown::HashSet;
use serde::Deserialize;
use serde::de::{self, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use toml_parser::lexer::TokenKind;

use crate::load::diagnostic::Diagnostic;
use crate::load::syntax;

pub const MAX_TASKS: usize = 2_000_000;

pub fn too_many_tasks() -> Diagnostic {
    let hint = "use a batch (`foreach`) for similar ones";
    Diagnostic::new(format!("the graph has more than {MAX_TASKS} tasks"), hint)
}

/// Where the first task past the limit is. Any other fault of the text is left to its parser.
pub fn excess_in_json(json: &str) -> Option<Range<usize>> {
    #[derive(Deserialize)]
    struct Top {
        #[serde(rename = "tasks")]
        _tasks: WithinLimit,
    }
    if json.len() / 2 <= MAX_TASKS
        || memchr::memchr_iter(b'{', json.as_bytes()).count() <= MAX_TASKS
    {
        return None;
    }
    let error = serde_json::from_str::<Top>(json).err()?;
    error.to_string().starts_with(EXCESS).then(|| syntax::json_span(json, &error))
}

const EXCESS: &str = "past the limit";

struct WithinLimit;

impl WithinLimit {
    fn count<E: de::Error>(mut next: impl FnMut() -> Result<bool, E>) -> Result<Self, E> {
        for _ in 0..=MAX_TASKS {
            if !next()? {
                return Ok(Self);
            }
        }
        Err(E::custom(EXCESS))
    }
}

impl<'de> Deserialize<'de> for WithinLimit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

impl<'de> Visitor<'de> for WithinLimit {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table or a list of tasks")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Self, A::Error> {
        Self::count(|| Ok(table.next_entry::<IgnoredAny, IgnoredAny>()?.is_some()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        Self::count(|| Ok(list.next_element::<IgnoredAny>()?.is_some()))
    }
}

/// The same for TOML.
pub fn excess_in_toml(toml: &str) -> Option<Range<usize>> {
    // Each task has a line or a brace of its own, or else a comma after it.
    let is_large = || memchr::memchr3_iter(b'\n', b'{', b',', toml.as_bytes()).count() >= MAX_TASKS;
    (toml.len() / 2 > MAX_TASKS && is_large()).then(|| task_after(MAX_TASKS, toml)).flatten()
}

/// A key of the top table, as far as it matters here.
#[derive(Clone, Copy, PartialEq)]
enum Within {
    Top,
    Tasks,
    Other,
}

/// An open bracket of a value, or the table that the last header began.
#[derive(Clone, Copy)]
struct Level {
    within: Within,
    is_array: bool,
}

/// The token that begins the task after the first `count`.
fn task_after(count: usize, toml: &str) -> Option<Range<usize>> {
    let mut names = HashSet::new();
    let mut in_list = 0;
    let mut levels = vec![Level { within: Within::Top, is_array: false }];
    // Where the key so far leads.
    let mut within = Within::Top;
    let mut is_key = true;
    let mut header_brackets = 0;
    for token in toml_parser::Source::new(toml).lex() {
        let span = token.span().start()..token.span().end();
        match token.kind() {
            TokenKind::Atom | TokenKind::BasicString | TokenKind::LiteralString if is_key => {
                let key = toml.get(span.clone())?.trim_matches(['"', '\'']);
                if within == Within::Tasks && in_list == 0 {
                    names.insert(key);
                }
                let is_tasks = within == Within::Top && key == "tasks";
                within = if is_tasks { Within::Tasks } else { Within::Other };
            }
            TokenKind::LeftSquareBracket if is_key => {
                within = Within::Top;
                header_brackets += 1;
            }
            TokenKind::RightSquareBracket if header_brackets > 0 => {
                if std::mem::take(&mut header_brackets) == 2 && within == Within::Tasks {
                    in_list += 1;
                }
                levels[0].within = within;
                is_key = false;
            }
            TokenKind::Equals => is_key = false,
            kind @ (TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket) => {
                if within == Within::Tasks && levels.last()?.is_array {
                    in_list += 1;
                    within = Within::Other;
                }
                is_key = kind == TokenKind::LeftCurlyBracket;
                levels.push(Level { within, is_array: !is_key });
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                levels.truncate(levels.len().max(2) - 1);
                is_key = false;
            }
            kind if kind == TokenKind::Comma
                || (kind == TokenKind::Newline && levels.len() == 1) =>
            {
                let level = levels.last()?;
                (within, is_key) = (level.within, !level.is_array);
            }
            _ => {}
        }
        if names.len() + in_list > count {
            return Some(span);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::from_toml;

    #[test]
    fn fuzz_the_count_is_the_parsers_however_tasks_are_written() {
        static PIECES: [&str; 17] = [
            "[tasks.a]\nrun = 'x' # [tasks.z]\n",
            "[ 'tasks' . \"b\" ]\n",
            "[tasks.a.env]\nA = 1.5\n",
            "[tasks.\"d.e\"]\nrun = '''\n[tasks.g]\n'''\n",
            "[[tasks]]\nname = 'a'\n",
            "[tasks.env]\nA = [\n[1],\n{ tasks = 1 },\n]\n",
            "[pools]\ngpu = 1\n",
            "[[edges]]\nfrom = 'a'\n",
            "tasks = { h = { env = { A = 1, B = 2 } }, i.run = 'x', i.dir = 'y' }\n",
            "tasks = [\n{ name = 'i', deps = ['a', 'b'] },\n{},\n]\n",
            "tasks.j.run = 'x'\n",
            "tasks.j.deps = ['a', 'b']\n",
            "[tasks]\n",
            "k.run = 'x'\n",
            "l = { run = ['x', 'y'], dir = 'z' }\n",
            "params = { tasks = { m = 1 } }\n",
            "[tasks.n]\n",
        ];
        crate::fuzz::check(5000, crate::fuzz::text_of(&PIECES, 5), |toml| {
            let counted = (0..).find(|&count| task_after(count, &toml).is_none());
            let Ok(json) = from_toml::rewrite(&toml) else { return };
            let parsed = match &serde_json::from_str::<serde_json::Value>(&json).unwrap()["tasks"] {
                serde_json::Value::Array(list) => list.len(),
                other => other.as_object().map_or(0, |table| table.len()),
            };
            assert_eq!(counted, Some(parsed), "{toml}");
        });
    }
}
