//! The value of `observe`: a boolean, or a table that turns it on and names what to ignore.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};

use super::values::Words;

#[derive(PartialEq)]
pub struct Observe<'a> {
    pub is_on: bool,
    /// `None` keeps that of `[defaults]`.
    pub ignore: Option<Words<'a>>,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings<'a> {
    #[serde(borrow)]
    ignore: Option<Words<'a>>,
}

struct ObserveVisitor;

impl<'de> Visitor<'de> for ObserveVisitor {
    type Value = Observe<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(r#"true, false, or a table like { ignore = ["**/*.log"] }"#)
    }

    fn visit_bool<E>(self, is_on: bool) -> Result<Observe<'de>, E> {
        Ok(Observe { is_on, ignore: None })
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Observe<'de>, A::Error> {
        let Settings { ignore } = Settings::deserialize(MapAccessDeserializer::new(table))?;
        Ok(Observe { is_on: true, ignore })
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Observe<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ObserveVisitor)
    }
}

impl JsonSchema for Observe<'_> {
    fn schema_name() -> Cow<'static, str> {
        "Observe".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": ["boolean", "object"],
            "properties": {"ignore": generator.subschema_for::<Words>()},
            "additionalProperties": false,
        })
    }
}
