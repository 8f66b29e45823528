//! Reads items from JSON: one array, or one value a line. An error names the likely cause, such as
//! a Python value, where the parser would only call a character unexpected.

use serde_json::value::RawValue;

use super::rows::{LineError, Row, check_size, too_many};
use crate::load::json::parse_value;
use crate::load::limits::MAX_ITEMS;
use crate::load::text::{self, line_at};

pub fn read_value(json: &str, line: usize) -> Result<Row, LineError> {
    check_size(json.len(), line)?;
    let value = parse_value(json).map_err(|cause| {
        let cause = match likely_cause(json) {
            Some(likely) => likely,
            None if cause.starts_with("EOF") => {
                format!("{cause}; each value must be whole on one line")
            }
            None => cause,
        };
        LineError::new(line, format!("invalid JSON: {cause}"))
    })?;
    Ok(Row { line: Some(line), value })
}

pub fn read_array(text: &str) -> Result<Vec<Row>, LineError> {
    let counted = serde_json::from_str::<Vec<serde::de::IgnoredAny>>(text);
    if counted.is_ok_and(|all| all.len() as u64 > MAX_ITEMS) {
        return Err(too_many(1));
    }
    let elements: Vec<&RawValue> =
        serde_json::from_str(text).map_err(|error| array_error(text, &error))?;
    let mut rows = Vec::with_capacity(elements.len());
    let mut line = 1;
    let mut previous = 0;
    for element in elements {
        let offset = element.get().as_ptr().addr() - text.as_ptr().addr();
        line += line_at(&text[previous..], offset - previous) - 1;
        previous = offset;
        rows.push(read_value(element.get(), line)?);
    }
    Ok(rows)
}

fn array_error(text: &str, error: &serde_json::Error) -> LineError {
    let line = error.line().max(1);
    if error.is_syntax()
        && let Some(cause) = text.lines().nth(line - 1).and_then(likely_cause)
    {
        return LineError::new(line, format!("invalid JSON: {cause}"));
    }
    let advice = "a `.json` file holds one array; for one value a line, name it `.jsonl`";
    LineError::new(line, format!("{error}; {advice}"))
}

/// What other languages allow on a line that the parser only calls unexpected.
fn likely_cause(line: &str) -> Option<String> {
    let code = text::unquoted(line);
    let has_word = |words: &[&'static str]| {
        let mut all = code.split(|c: char| !c.is_ascii_alphabetic());
        all.find_map(|word| words.iter().copied().find(|it| *it == word))
    };
    if ["#", "//", "/*"].iter().any(|start| code.contains(start)) {
        Some("JSON has no comments; remove this one".into())
    } else if let Some(word) = has_word(&["NaN", "Infinity", "nan", "inf"]) {
        Some(format!(
            "JSON has no `{word}`; write null or a string (in Python, `allow_nan=False` finds these)"
        ))
    } else if code.contains('\'') || has_word(&["None", "True", "False"]).is_some() {
        Some("this is a Python value, with single quotes, `None`, `True` or `False`; write it with `json.dumps`".into())
    } else {
        text::lookalike_in(line).map(|character| format!("this line has {character}"))
    }
}
