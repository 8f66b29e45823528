//! The value of `ready`: a table with one way to tell that a service is ready.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use super::values::{Run, Scalar, Word};
use crate::load::syntax::HINT;

const EXAMPLES: &str = r#"{ port = 5432 }, { line = "listening on" } or { run = "pg_isready" }"#;

/// Each may have parameters in it.
#[derive(PartialEq)]
pub enum ReadySchema<'a> {
    Port(String),
    Line(String),
    Run(Run<'a>),
}

struct ReadyVisitor;

impl<'de> Visitor<'de> for ReadyVisitor {
    type Value = ReadySchema<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a table like {EXAMPLES}")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<ReadySchema<'de>, A::Error> {
        let refuse =
            |message: &str| de::Error::custom(format!("{message}{HINT}write it like {EXAMPLES}"));
        let mut ready = None;
        while let Some(Word(name)) = table.next_key()? {
            let way = match &*name {
                "port" => ReadySchema::Port(table.next_value::<Scalar>()?.0),
                "line" => ReadySchema::Line(table.next_value::<Word>()?.0.into_owned()),
                "run" => ReadySchema::Run(table.next_value()?),
                _ => return Err(refuse(&format!("unknown field `{name}`"))),
            };
            if ready.replace(way).is_some() {
                return Err(refuse("`ready` takes only one of `port`, `line` and `run`"));
            }
        }
        ready.ok_or_else(|| refuse("`ready` is empty"))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for ReadySchema<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ReadyVisitor)
    }
}

impl JsonSchema for ReadySchema<'_> {
    fn schema_name() -> Cow<'static, str> {
        "Ready".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "object",
            "properties": {
                "port": {"type": ["integer", "string"], "minimum": 1, "maximum": 65535},
                "line": {"type": "string", "minLength": 1},
                "run": generator.subschema_for::<Run>(),
            },
            "additionalProperties": false,
            "minProperties": 1,
            "maxProperties": 1,
        })
    }
}
