//! The value types of the schema. They take what people write (one string for a list, a number
//! for a string), borrow from the file's text where they can, and refuse a repeated key.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::graph::batch::Value;
use crate::graph::{Size, Span};
use crate::load::json::{Members, parse_value};
use crate::load::syntax::HINT;

/// A string with no NUL in it, which no path, argument or variable can hold.
#[derive(PartialEq)]
pub struct Word<'a>(pub Cow<'a, str>);

/// A list of strings, or one string that stands for a list of one.
#[derive(Default, PartialEq)]
pub struct Words<'a>(pub Vec<Word<'a>>);

#[derive(PartialEq)]
pub enum Run<'a> {
    Script(Cow<'a, str>),
    Args(Words<'a>),
}

/// One size, or a list of them.
#[derive(PartialEq)]
pub struct Sizes(pub Vec<Size>);

/// A string, or a number or a boolean as it was written.
#[derive(PartialEq)]
pub struct Scalar(pub String);

/// A list of those, or one that stands for a list of one.
#[derive(PartialEq)]
pub struct Scalars(pub Vec<String>);

/// The parameters themselves, or the name of their file.
pub enum Params {
    Table(Value),
    File(String),
}

/// A table in the order of the file.
#[derive(PartialEq)]
pub struct Table<T>(pub Vec<(String, T)>);

impl<'a> Words<'a> {
    /// Reuses the list's memory.
    pub fn into_texts(self) -> Vec<Cow<'a, str>> {
        self.0.into_iter().map(|word| word.0).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|word| word.0.as_ref())
    }

    pub fn strings(&self) -> Vec<String> {
        self.iter().map(str::to_owned).collect()
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// JSON can only spell a NUL as an escape, so text that is borrowed has none.
pub(super) fn without_nul<E: de::Error>(text: &str) -> Result<String, E> {
    if text.contains('\0') {
        return Err(E::custom(format!("the string holds a NUL character{HINT}remove it")));
    }
    Ok(text.to_owned())
}

/// Reads a string, and if `lists` is set a list of strings too.
struct RunVisitor {
    lists: bool,
}

impl<'de> Visitor<'de> for RunVisitor {
    type Value = Run<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.lists { "a string or a list of strings" } else { "a string" })
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Run<'de>, E> {
        Ok(Run::Script(text.into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Run<'de>, E> {
        Ok(Run::Script(without_nul(text)?.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Run<'de>, A::Error> {
        let mut words = Vec::with_capacity(1);
        while let Some(word) = list.next_element()? {
            words.push(word);
        }
        Ok(Run::Args(Words(words)))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Run<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(RunVisitor { lists: true })
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Word<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.deserialize_str(RunVisitor { lists: false })? {
            Run::Script(text) => Ok(Self(text)),
            Run::Args(_) => Err(de::Error::invalid_type(de::Unexpected::Seq, &"a string")),
        }
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Words<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match Run::deserialize(deserializer)? {
            Run::Script(text) => Self(vec![Word(text)]),
            Run::Args(words) => words,
        })
    }
}

impl<'de> Deserialize<'de> for Sizes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let refuse = |message: String| {
            let hint = r#"write a size such as "2GiB", or a list with one for each attempt"#;
            de::Error::custom(format!("{message}{HINT}{hint}"))
        };
        let raw = <&RawValue>::deserialize(deserializer)?;
        let values = match parse_value(raw.get()).map_err(refuse)? {
            Value::List(values) if values.is_empty() => {
                return Err(refuse("the list is empty".into()));
            }
            Value::List(values) => values,
            value => vec![value],
        };
        let sizes = values.iter().map(|value| value.text().parse().map_err(refuse));
        sizes.collect::<Result<_, _>>().map(Self)
    }
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        scalar_text(any_value(deserializer)?).map(Self)
    }
}

impl<'de> Deserialize<'de> for Scalars {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match any_value(deserializer)? {
            Value::List(values) => values,
            value => vec![value],
        };
        values.into_iter().map(scalar_text).collect::<Result<_, _>>().map(Self)
    }
}

impl<'de> Deserialize<'de> for Params {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match any_value(deserializer)? {
            table @ Value::Table(_) => Ok(Self::Table(table)),
            Value::Text(file) => without_nul(&file).map(Self::File),
            _ => Err(de::Error::custom("invalid type, expected a table or the name of a file")),
        }
    }
}

pub(super) fn any_value<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
    parse_value(<&RawValue>::deserialize(deserializer)?.get()).map_err(de::Error::custom)
}

fn scalar_text<E: de::Error>(value: Value) -> Result<String, E> {
    match value {
        Value::Text(text) => without_nul(&text),
        Value::Literal(text) if text != "null" => Ok(text),
        _ => Err(E::custom("invalid type, expected a string or a number")),
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let hint = |message| {
            de::Error::custom(format!("{message}{HINT}write a string with a number and its unit"))
        };
        Scalar::deserialize(deserializer)?.0.parse().map_err(hint)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let hint = |message| {
            de::Error::custom(format!("{message}{HINT}write a string with a number and its unit"))
        };
        Scalar::deserialize(deserializer)?.0.parse().map_err(hint)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Table<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let members = Members::<String, T>::deserialize(deserializer)?;
        match members.repeated() {
            Some(key) => Err(de::Error::custom(format!("duplicate key `{key}`"))),
            None => Ok(Self(members.0)),
        }
    }
}

/// Implements `JsonSchema` with a schema that is written out, and inlined wherever it is used.
macro_rules! described_as {
    ($($type:ty $(where $parameter:ident)?, $generator:pat => $schema:tt;)*) => {$(
        impl$(<$parameter: JsonSchema>)? JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

described_as! {
    Word<'_>, _ => {"type": "string"};
    Words<'_>, _ => {"type": ["array", "string"], "items": {"type": "string"}};
    Run<'_>, _ => {"type": ["array", "string"], "items": {"type": "string"}, "minItems": 1};
    Scalar, _ => {"type": ["string", "number", "boolean"]};
    Scalars, _ => {
        "type": ["array", "string", "number", "boolean"],
        "items": {"type": ["string", "number", "boolean"]},
    };
    Params, _ => {"type": ["object", "string"], "examples": ["params.yaml", {"seed": 1}]};
    Span, _ => {"type": "string", "examples": ["500ms", "90s", "2h"]};
    Size, _ => {"type": ["string", "integer"], "examples": ["512MiB", "2GiB"]};
    Sizes, _ => {
        "type": ["string", "integer", "array"],
        "items": {"type": ["string", "integer"]},
        "minItems": 1,
        "examples": ["2GiB", ["2GiB", "8GiB"]],
    };
    Table<T> where T, generator => {
        "type": "object",
        "additionalProperties": generator.subschema_for::<T>(),
    };
}
