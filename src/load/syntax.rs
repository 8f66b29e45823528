//! Rewords the errors of the TOML and JSON parsers: what is wrong, in plain words, and what to do about it.

use std::ops::Range;

use crate::graph::did_you_mean;
use crate::load::diagnostic::Diagnostic;
use crate::load::text;

/// Separates a message from its hint in an error that passes through serde as one string.
pub const HINT: &str = "\u{1f}";

const CHECK_PUNCTUATION: &str = "check the quotes, brackets and commas here";

pub fn yaml() -> Diagnostic {
    let hint = "a graph is TOML or JSON; convert it, for example with `yq -o json`";
    Diagnostic::new("this is a YAML file", hint)
}

/// Whether the first line that is no comment begins with `---` or with `key:`.
fn looks_like_yaml(text: &str) -> bool {
    let mut lines = text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#'));
    let Some(line) = lines.next() else { return false };
    let is_bare_key = |key: &str| key.chars().all(|c| c.is_alphanumeric() || c == '_');
    line.starts_with("---") || line.split_once(':').is_some_and(|(key, _)| is_bare_key(key))
}

/// Names a character on the line at this offset that only looks right, such as a curly quote.
fn lookalike_at(text: &str, offset: usize, language: &str) -> Option<Diagnostic> {
    let line = text::unquoted(text.split('\n').nth(text::line_at(text, offset) - 1)?);
    let code = line.split('#').next().unwrap_or_default().replace(['"', '\''], "");
    Some(Diagnostic::new(
        format!("invalid {language}: this line has {}", text::lookalike_in(&code)?),
        "type the line again with plain spaces and straight quotes",
    ))
}

pub fn toml(text: &str, error: &toml::de::Error) -> Diagnostic {
    let span = error.span().unwrap_or_default();
    let message = error.message();
    if let Some(lookalike) = lookalike_at(text, span.start, "TOML") {
        lookalike
    } else if looks_like_yaml(text) {
        yaml()
    } else if text.trim_start().starts_with('{') {
        Diagnostic::new("this is JSON, not TOML", "give the file a name that ends in `.json`")
    } else if message == "duplicate key" {
        let key = text.get(span).unwrap_or_default();
        Diagnostic::new(format!("duplicate key `{key}`"), "rename or remove one of the two")
    } else if message.contains("recurs") {
        Diagnostic::new("the value is nested too deeply", "flatten it")
    } else if message.contains("escape") {
        let hint = "in 'single quotes' a backslash is plain text";
        Diagnostic::new(format!("invalid TOML: {message}"), hint)
    } else {
        Diagnostic::new(format!("invalid TOML: {message}"), CHECK_PUNCTUATION)
    }
}

/// For an error from reading JSON into the schema. `offset` is the start of its [`json_span`].
pub fn json(text: &str, error: &serde_json::Error, offset: usize) -> Diagnostic {
    let full = error.to_string();
    let message = full.rsplit_once(" at line ").map_or(&*full, |(message, _)| message);
    if error.is_data() {
        return reword_schema_error(message);
    }
    if let Some(lookalike) = lookalike_at(text, offset, "JSON") {
        return lookalike;
    }
    if looks_like_yaml(text) {
        return yaml();
    }
    let hint = if message == "trailing comma" {
        "JSON allows no comma before a closing bracket"
    } else if text.trim().is_empty() {
        "the file is empty; write `{}` for no fields"
    } else if ["NaN", "Infinity", "None", "True", "False"]
        .iter()
        .any(|it| text.get(offset..).is_some_and(|rest| rest.starts_with(it)))
    {
        "JSON has only numbers, `true`, `false` and `null`; put quotes around any other word"
    } else if matches!(text.as_bytes().get(offset), Some(b'/' | b'#')) {
        "JSON has no comments; TOML does"
    } else {
        CHECK_PUNCTUATION
    };
    Diagnostic::new(format!("invalid JSON: {message}"), hint)
}

/// The bytes to underline for an error from reading JSON into the schema.
pub fn json_span(text: &str, error: &serde_json::Error) -> Range<usize> {
    let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    let end = (lines.map(str::len).sum::<usize>() + error.column()).min(text.len());
    if error.is_data() { value_near(text.as_bytes(), end) } else { end.saturating_sub(1)..end }
}

/// The parser reports the last byte that it read, which for a value of the wrong kind may lie just
/// before the value or just after it.
fn value_near(text: &[u8], offset: usize) -> Range<usize> {
    let before = text[..offset].trim_ascii_end();
    let after = text.len() - text[offset..].trim_ascii_start().len();
    let end = match before.last() {
        Some(b':' | b'[') | None if after < text.len() => return after..after + 1,
        Some(b',') if matches!(text.get(after), Some(b'{' | b'[')) => return after..after + 1,
        Some(b',' | b']' | b'}') => before[..before.len() - 1].trim_ascii_end().len(),
        _ => before.len(),
    };
    let last = end.saturating_sub(1);
    let is_quote = |&at: &usize| text[at] == b'"' && (at == 0 || text[at - 1] != b'\\');
    let opening_quote =
        if text.get(last) == Some(&b'"') { (0..last).rfind(is_quote) } else { None };
    opening_quote.unwrap_or(last)..end
}

/// For valid JSON that does not fit the schema.
fn reword_schema_error(message: &str) -> Diagnostic {
    if let Some((message, hint)) = message.split_once(HINT) {
        return Diagnostic::new(message, hint);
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
                "external_dirs" | "include" | "params" => {
                    "it belongs at the top of the file, before any table".to_owned()
                }
                _ => did_you_mean(name, valid, &otherwise),
            };
            return Diagnostic::new(format!("unknown {kind} `{name}`"), hint);
        }
    }
    if let Some((found, expected)) = message.rsplit_once(", expected ") {
        let expected = without_rust_type(expected);
        let message = format!("{}, expected {expected}", without_rust_type(found));
        Diagnostic::new(message, format!("write {expected} here"))
    } else if message.starts_with("duplicate") {
        Diagnostic::new(message, "remove one of the two")
    } else {
        Diagnostic::new(message, "`weaver schema` lists every field")
    }
}

/// Replaces serde's name for a type, at the end of the text, with a plain one.
fn without_rust_type(text: &str) -> String {
    const PLAIN_NAMES: [(&str, &str); 8] = [
        ("a nonzero u32", "a whole number from 1"),
        ("a nonzero u64", "a whole number from 1"),
        ("u32", "a whole number from 0 to 4294967295"),
        ("usize", "a whole number from 0"),
        ("i64", "a whole number"),
        ("a boolean", "true or false"),
        ("sequence", "list"),
        ("map", "table"),
    ];
    for (rust, plain) in PLAIN_NAMES {
        if let Some(before) = text.strip_suffix(rust) {
            return format!("{before}{plain}");
        }
    }
    text.to_owned()
}
