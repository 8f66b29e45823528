//! How an axis of `foreach` is written: a list, or a table with `range`, `glob`, `file`, `param` or
//! `workspace`.

use std::borrow::Cow;

use encoding_rs::Encoding;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer};

use super::values::any_value;
use crate::graph::batch::{AxisSource, Value};
use crate::graph::did_you_mean;
use crate::load::syntax::HINT;

const FORMS: &str = r#"write a list, {range = [0, 10]}, {glob = "…"}, {file = "…"}, {param = "…"} or {workspace = "…"}"#;

#[derive(PartialEq)]
pub struct AxisSchema {
    pub source: WrittenSource,
    pub id: Option<String>,
    /// All of it, in canonical form.
    pub text: String,
}

#[derive(PartialEq)]
pub enum WrittenSource {
    /// One whose values need no looking up while the graph is loaded.
    Plain(AxisSource),
    Param(String),
    Workspace(String),
}

impl<'de> Deserialize<'de> for AxisSchema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read_axis(any_value(deserializer)?).map_err(de::Error::custom)
    }
}

fn read_axis(value: Value) -> Result<AxisSchema, String> {
    let text = value.to_string();
    let mut fields = match value {
        Value::List(values) => {
            let source = WrittenSource::Plain(AxisSource::List(values));
            return Ok(AxisSchema { source, id: None, text });
        }
        Value::Table(fields) => fields,
        _ => return Err(format!("this is not an axis{HINT}{FORMS}")),
    };
    let mut take = |name| Some(fields.remove(fields.iter().position(|it| it.0 == name)?).1);
    let (id, encoding) = (take("id"), take("encoding"));
    const KINDS: [&str; 5] = ["range", "glob", "file", "param", "workspace"];
    if let Some((unknown, _)) = fields.iter().find(|(name, _)| !KINDS.contains(&&**name)) {
        let hint = did_you_mean(unknown, KINDS.into_iter().chain(["id", "encoding"]), FORMS);
        return Err(format!("unknown field `{unknown}`{HINT}{hint}"));
    }
    let Ok([(kind, value)]) = <[_; 1]>::try_from(fields) else {
        return Err(format!("this is not an axis{HINT}{FORMS}"));
    };
    let encoding = encoding.map(|label| read_encoding(&kind, label)).transpose()?;
    let id = id.map(|id| read_id(&kind, id)).transpose()?;
    let source = match (kind.as_str(), value) {
        ("range", value) => WrittenSource::Plain(read_range(&value)?),
        ("glob", Value::Text(text)) => WrittenSource::Plain(AxisSource::Glob(text)),
        ("file", Value::Text(text)) => WrittenSource::Plain(AxisSource::File(text, encoding)),
        ("param", Value::Text(text)) => WrittenSource::Param(text),
        ("workspace", Value::Text(text)) => WrittenSource::Workspace(text),
        _ => return Err(format!("`{kind}` takes one string{HINT}{FORMS}")),
    };
    Ok(AxisSchema { source, id, text })
}

fn read_range(bounds: &Value) -> Result<AxisSource, String> {
    let bound = |name| match bounds.get(name) {
        Some(Value::Literal(digits)) => digits.parse().ok(),
        _ => None,
    };
    match (bound("0"), bound("1"), bounds.get("2")) {
        (Some(start), Some(end), None) if start <= end => Ok(AxisSource::Range { start, end }),
        _ => Err(format!(
            "`range` takes two whole numbers, the smaller first{HINT}[0, 10] is 0 to 9"
        )),
    }
}

fn read_id(kind: &str, id: Value) -> Result<String, String> {
    match (kind, id) {
        ("file" | "param", Value::Text(name)) if !name.is_empty() => Ok(name),
        _ => Err(format!(
            r#"`id` takes the name of a column or a field, and goes with `file` or `param`{HINT}write it like {{ file = "samples.csv", id = "sample" }}"#
        )),
    }
}

fn read_encoding(kind: &str, label: Value) -> Result<&'static Encoding, String> {
    let example = r#"write it like { file = "rows.csv", encoding = "windows-1252" }"#;
    let ("file", Value::Text(label)) = (kind, label) else {
        return Err(format!(
            "`encoding` takes one string, and goes with `file` alone{HINT}{example}"
        ));
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| format!("`{label}` is not the name of an encoding{HINT}{example}"))
}

impl JsonSchema for AxisSchema {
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
                "param": {"type": "string", "description": "A parameter whose elements are the values."},
                "workspace": {
                    "type": "string",
                    "description": "The members of this workspace, each with `.name`, `.dir` and `.deps`.",
                    "examples": ["package.json", "pnpm-workspace.yaml", "Cargo.toml"],
                },
                "id": {
                    "type": "string",
                    "minLength": 1,
                    "description": "The column or the field that identifies a row.",
                },
                "encoding": {"type": "string", "examples": ["windows-1252", "shift_jis"]},
            },
            "additionalProperties": false,
            "anyOf": [
                {"minProperties": 1, "maxProperties": 1, "properties": {"id": false, "encoding": false}},
                {"required": ["file"], "propertyNames": {"enum": ["file", "id", "encoding"]}},
                {"required": ["param"], "propertyNames": {"enum": ["param", "id"]}},
            ],
        })
    }
}
