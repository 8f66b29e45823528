//! How an axis of `foreach` is written: a list, or a table with `range`, `glob` or `file`.

use std::borrow::Cow;

use encoding_rs::Encoding;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::values::HINT;
use crate::graph::batch::{AxisSource, Value};
use crate::graph::did_you_mean;
use crate::load::json::parse_value;

impl<'de> Deserialize<'de> for AxisSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = <&RawValue>::deserialize(deserializer)?;
        parse_value(raw.get()).and_then(read_axis).map_err(de::Error::custom)
    }
}

fn read_axis(value: Value) -> Result<AxisSource, String> {
    const FORMS: &str = r#"write a list, {range = [0, 10]}, {glob = "…"} or {file = "…"}"#;
    let (kind, value) = match value {
        Value::List(values) => return Ok(AxisSource::List(values)),
        Value::Table(mut fields) if fields.len() == 1 => fields.remove(0),
        Value::Table(fields) if fields.iter().any(|(name, _)| name == "encoding") => {
            return read_encoded_file(&fields);
        }
        _ => return Err(format!("this is not an axis{HINT}{FORMS}")),
    };
    match (kind.as_str(), value) {
        ("glob", Value::Text(text)) => Ok(AxisSource::Glob(text)),
        ("file", Value::Text(text)) => Ok(AxisSource::File(text, None)),
        ("glob" | "file", _) => Err(format!("`{kind}` takes one string{HINT}{FORMS}")),
        ("range", value) => {
            let bound = |name| match value.get(name) {
                Some(Value::Literal(digits)) => digits.parse().ok(),
                _ => None,
            };
            match (bound("0"), bound("1"), value.get("2")) {
                (Some(start), Some(end), None) if start <= end => {
                    Ok(AxisSource::Range { start, end })
                }
                _ => Err(format!(
                    "`range` takes two whole numbers, the smaller first{HINT}[0, 10] is 0 to 9"
                )),
            }
        }
        _ => {
            let hint = did_you_mean(&kind, ["range", "glob", "file"], FORMS);
            Err(format!("unknown field `{kind}`{HINT}{hint}"))
        }
    }
}

/// The fields are sorted by name.
fn read_encoded_file(fields: &[(String, Value)]) -> Result<AxisSource, String> {
    let example = r#"write it like { file = "rows.csv", encoding = "windows-1252" }"#;
    let (label, path) = match fields {
        [(_, Value::Text(label)), (file, Value::Text(path))] if file == "file" => (label, path),
        _ => {
            return Err(format!(
                "`encoding` takes one string, and goes with `file` alone{HINT}{example}"
            ));
        }
    };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        Some(encoding) => Ok(AxisSource::File(path.clone(), Some(encoding))),
        None => Err(format!("`{label}` is not the name of an encoding{HINT}{example}")),
    }
}

impl JsonSchema for AxisSource {
    fn schema_name() -> Cow<'static, str> {
        "Axis".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": ["array", "object"],
            "properties": {
                "range": {"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2},
                "glob": {"type": "string"},
                "file": {"type": "string"},
                "encoding": {"type": "string", "examples": ["windows-1252", "shift_jis"]},
            },
            "additionalProperties": false,
            "minProperties": 1,
            "if": {"required": ["encoding", "file"]},
            "then": {"maxProperties": 2},
            "else": {"maxProperties": 1, "properties": {"encoding": false}},
        })
    }
}
