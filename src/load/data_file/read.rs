//! Picks a data file's reader by its extension. In every format a number keeps its digits and a
//! repeated key is refused, and an error has its line.

use std::fmt;
use std::path::Path;

use hashbrown::HashSet;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::yaml::parse_yaml;
use crate::graph::Size;
use crate::graph::batch::Value;
use crate::load::consulted;
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::from_toml;
use crate::load::json::parse_value;
use crate::load::syntax;
use crate::load::text::{self, TextError};

pub const MAX_SIZE: Size = Size(64 << 20);

pub fn read(name: &str) -> Result<Value, LoadError> {
    consulted::note_file(name);
    let bytes = text::read_bytes(Path::new(name), MAX_SIZE);
    parse(name, bytes.map_err(|error| LoadError::unreadable(name, &error))?)
}

/// `bytes` are the content of the file with this name.
pub fn parse(name: &str, bytes: Vec<u8>) -> Result<Value, LoadError> {
    let text = match bytes.len() as u64 > MAX_SIZE.0 {
        true => Err(TextError::TooLarge(MAX_SIZE)),
        false => text::decode(bytes, None),
    };
    let text = text.map_err(|error| LoadError::unreadable(name, &error))?;
    let error = |diagnostic| LoadError::new(name, diagnostic);
    let too_deep = |message| error(Diagnostic::new(message, "flatten it"));
    let extension = Path::new(name).extension().unwrap_or_default().to_ascii_lowercase();
    match extension.to_str() {
        Some("yaml" | "yml") => {
            parse_yaml(&text).map_err(|it| error(it.diagnostic).at(&text, it.span))
        }
        Some("toml") => match from_toml::rewrite(&text) {
            Ok(json) => parse_value(&json).map_err(too_deep),
            Err(cause) => {
                Err(error(syntax::toml(&text, &cause)).at(&text, cause.span().unwrap_or_default()))
            }
        },
        Some("json") => parse_value(&text).map_err(|message| {
            let Err(cause) = serde_json::from_str::<WellFormed>(&text) else {
                return too_deep(message);
            };
            let span = syntax::json_span(&text, &cause);
            error(syntax::json(&text, &cause, span.start)).at(&text, span)
        }),
        _ => Err(error(Diagnostic::new(
            "weaver cannot tell the format of this file",
            "give it a name that ends in .toml, .json, .yaml or .yml",
        ))),
    }
}

/// Any JSON in which no key is repeated. Reading it is what gives an error its line.
struct WellFormed;

impl<'de> Deserialize<'de> for WellFormed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($visit:ident($($type:ty)?)),*) => {$(
        fn $visit<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for WellFormed {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        while list.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some(key) = table.next_key::<String>()? {
            if let Some(key) = seen.replace(key) {
                return Err(de::Error::custom(format!("duplicate key `{key}`")));
            }
            table.next_value::<Self>()?;
        }
        Ok(self)
    }
}
