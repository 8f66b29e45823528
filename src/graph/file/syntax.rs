//! Rewords the parsers' errors: what is wrong, in the graph's terms, and what to do about it.

use std::ops::Range;

use serde_json::error::Category;

use crate::graph::{GraphError, did_you_mean, text};

pub fn yaml(file: &str) -> GraphError {
    let hint = "weaver reads TOML and JSON; convert it, for example with `yq -o json`";
    GraphError::new(file, "this is a YAML file", hint)
}

fn looks_like_yaml(text: &str) -> bool {
    let mut lines = text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#'));
    lines.next().is_some_and(|line| {
        let key = line.split(':').next().filter(|_| line.contains(':')).unwrap_or("=");
        line.starts_with("---") || key.chars().all(|c| c.is_alphanumeric() || c == '_')
    })
}

/// The message and the hint, if the line at this offset has a character that only looks right.
fn lookalike_at(text: &str, offset: usize) -> Option<(String, &'static str)> {
    let line = text::unquoted(text.split('\n').nth(text::line_at(text, offset) - 1)?);
    let code = line.split('#').next().unwrap_or_default().replace(['"', '\''], "");
    let message = format!("this line has {}", text::lookalike_in(&code)?);
    Some((message, "type the line again with plain spaces and straight quotes"))
}

pub fn toml(file: &str, text: &str, error: &toml::de::Error) -> GraphError {
    let span = error.span().unwrap_or_default();
    let message = error.message();
    if let Some((message, hint)) = lookalike_at(text, span.start) {
        return GraphError::new(file, format!("invalid TOML: {message}"), hint).at(text, span);
    }
    let (message, hint) = match message {
        _ if looks_like_yaml(text) => return yaml(file).at(text, span),
        _ if text.trim_start().starts_with('{') => {
            ("this is JSON, not TOML".to_owned(), "give the file a name that ends in `.json`")
        }
        "duplicate key" => (
            format!("duplicate key `{}`", text.get(span.clone()).unwrap_or_default()),
            "rename or remove one of the two",
        ),
        _ if message.contains("recurs") => ("the value is nested too deeply".into(), "flatten it"),
        _ if message.contains("escape") => {
            (format!("invalid TOML: {message}"), "in 'single quotes' a backslash is plain text")
        }
        _ => (format!("invalid TOML: {message}"), "check the quotes, brackets and commas here"),
    };
    GraphError::new(file, message, hint).at(text, span)
}

/// The message, the hint and the span of an error from reading JSON into the schema.
pub fn json(text: &str, error: &serde_json::Error) -> (String, String, Range<usize>) {
    let full = error.to_string();
    let message = full.rsplit_once(" at line ").map_or(&*full, |(message, _)| message);
    let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    let end = (lines.map(str::len).sum::<usize>() + error.column()).min(text.len());
    let is_data = error.classify() == Category::Data;
    let span = token_ending_at(text.as_bytes(), end, is_data);
    let (message, hint) = if is_data {
        reword(message)
    } else if let Some((message, hint)) = lookalike_at(text, span.start) {
        (format!("invalid JSON: {message}"), hint.to_owned())
    } else if looks_like_yaml(text) {
        let error = yaml("");
        (error.message, error.hint)
    } else {
        let hint = match text.as_bytes().get(span.start) {
            _ if message == "trailing comma" => "JSON allows no comma before a closing bracket",
            Some(b'/' | b'#') => "JSON has no comments; TOML does",
            _ => "check the quotes, brackets and commas here",
        };
        (format!("invalid JSON: {message}"), hint.to_owned())
    };
    (message, hint, span)
}

/// The reader reports the last byte that it looked at, which for a value of the wrong kind may lie
/// just before the value or just after it.
fn token_ending_at(text: &[u8], mut end: usize, is_data: bool) -> Range<usize> {
    if is_data {
        let before = text[..end].trim_ascii_end();
        let after = text.len() - text[end..].trim_ascii_start().len();
        match before.last() {
            Some(b':' | b'[') | None if after < text.len() => return after..after + 1,
            Some(b',') if matches!(text.get(after), Some(b'{' | b'[')) => return after..after + 1,
            Some(b',' | b']' | b'}') => end = before[..before.len() - 1].trim_ascii_end().len(),
            _ => end = before.len(),
        }
    }
    let last = end.saturating_sub(1);
    let start = match text.get(last) {
        Some(b'"') if is_data => {
            (0..last).rfind(|&at| text[at] == b'"' && (at == 0 || text[at - 1] != b'\\'))
        }
        _ => None,
    };
    start.unwrap_or(last)..end
}

fn reword(message: &str) -> (String, String) {
    if let Some((message, hint)) = message.split_once(super::schema::HINT) {
        return (message.to_owned(), hint.to_owned());
    }
    for (start, kind) in [("unknown field `", "field"), ("unknown variant `", "value")] {
        if let Some((name, valid)) =
            message.strip_prefix(start).and_then(|m| m.rsplit_once("`, expected"))
        {
            let valid: Vec<&str> = valid.split('`').skip(1).step_by(2).collect();
            let otherwise = format!("the choices are {}", valid.join(", "));
            let hint = match name {
                "cmd" | "cmds" | "command" | "script" if valid.contains(&"run") => {
                    "did you mean `run`?".to_owned()
                }
                "external_dirs" => "it belongs at the top of the file, before any table".to_owned(),
                _ => did_you_mean(name, valid, &otherwise),
            };
            return (format!("unknown {kind} `{name}`"), hint);
        }
    }
    let plain = |text: &str| {
        [
            ("a nonzero u32", "a whole number from 1"),
            ("a nonzero u64", "a whole number from 1"),
            ("u32", "a whole number from 0 to 4294967295"),
            ("usize", "a whole number from 0"),
            ("i64", "a whole number"),
            ("a boolean", "true or false"),
            ("sequence", "list"),
            ("map", "table"),
        ]
        .iter()
        .fold(text.to_owned(), |text, (from, to)| match text.strip_suffix(from) {
            Some(before) => format!("{before}{to}"),
            None => text,
        })
    };
    match message.rsplit_once(", expected ") {
        Some((found, expected)) => {
            let expected = plain(expected);
            (format!("{}, expected {expected}", plain(found)), format!("write {expected} here"))
        }
        None if message.starts_with("duplicate") => {
            (message.into(), "remove one of the two".into())
        }
        None => (message.into(), "`weaver schema` lists every field".into()),
    }
}
