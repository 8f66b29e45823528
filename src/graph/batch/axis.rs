//! One axis of a batch: where its values come from.

use std::borrow::Cow;

use encoding_rs::Encoding;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::Value;
use crate::graph::file::schema::HINT;
use crate::graph::{Input, did_you_mean, glob};

#[derive(Clone, PartialEq)]
pub enum AxisSchema {
    List(Vec<Value>),
    /// The end is excluded.
    Range(i64, i64),
    Glob(String),
    /// With the `encoding` that it names.
    File(String, Option<&'static Encoding>),
}

pub struct Axis {
    pub name: String,
    pub source: AxisSchema,
    /// The glob or the file.
    pub input: Option<Input>,
}

/// The fields of a glob axis's values.
pub const PATH_FIELDS: [&str; 3] = ["name", "parent", "stem"];

impl AxisSchema {
    /// The number of values, where the graph alone tells it.
    pub fn known_length(&self) -> Option<u64> {
        match self {
            Self::List(values) => Some(values.len() as u64),
            Self::Range(from, to) => Some(to.abs_diff(*from)),
            Self::Glob(_) | Self::File(..) => None,
        }
    }

    /// A glob for every text that a placeholder with these fields may stand for in a path.
    pub fn stand_in(&self, fields: &[String]) -> String {
        const ANY_PATH: &str = "{*,*/**/*}";
        match (self, fields) {
            (Self::Range(..), _) => "[-0-9]*".into(),
            (Self::Glob(pattern), []) => pattern.clone(),
            (Self::Glob(_), [field]) if field == "parent" => "{.,*,*/**/*}".into(),
            (Self::Glob(_), _) => "*".into(),
            (Self::File(..), _) => ANY_PATH.into(),
            (Self::List(values), _) => {
                let field = |value| fields.iter().try_fold(value, |value: &Value, f| value.get(f));
                let texts: Vec<_> = values.iter().filter_map(field).map(Value::text).collect();
                let plain =
                    |text: &Cow<str>| !text.contains('/') && !matches!(&**text, "" | "." | "..");
                match texts.len() {
                    _ if !texts.iter().all(plain) => ANY_PATH.into(),
                    2..=4 => {
                        let escaped: Vec<_> = texts.iter().map(|text| glob::escape(text)).collect();
                        format!("{{{}}}", escaped.join(","))
                    }
                    _ => "*".into(),
                }
            }
        }
    }

    /// The fields are sorted by name.
    fn encoded_file(fields: &[(String, Value)]) -> Result<Self, String> {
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
            Some(encoding) => Ok(Self::File(path.clone(), Some(encoding))),
            None => Err(format!("`{label}` is not the name of an encoding{HINT}{example}")),
        }
    }

    fn from_value(value: Value) -> Result<Self, String> {
        const FORMS: &str = r#"write a list, {range = [0, 10]}, {glob = "…"} or {file = "…"}"#;
        let (kind, value) = match value {
            Value::List(values) => return Ok(Self::List(values)),
            Value::Table(mut fields) if fields.len() == 1 => fields.remove(0),
            Value::Table(fields) if fields.iter().any(|(name, _)| name == "encoding") => {
                return Self::encoded_file(&fields);
            }
            _ => return Err(format!("this is not an axis{HINT}{FORMS}")),
        };
        match (kind.as_str(), value) {
            ("glob", Value::Text(text)) => Ok(Self::Glob(text)),
            ("file", Value::Text(text)) => Ok(Self::File(text, None)),
            ("glob" | "file", _) => Err(format!("`{kind}` takes one string{HINT}{FORMS}")),
            ("range", value) => {
                let end = |name| match value.get(name) {
                    Some(Value::Literal(digits)) => digits.parse().ok(),
                    _ => None,
                };
                match (end("0"), end("1"), value.get("2")) {
                    (Some(from), Some(to), None) if from <= to => Ok(Self::Range(from, to)),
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
}

impl<'de> Deserialize<'de> for AxisSchema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = <&RawValue>::deserialize(deserializer)?;
        Value::parse(raw.get()).and_then(Self::from_value).map_err(de::Error::custom)
    }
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
