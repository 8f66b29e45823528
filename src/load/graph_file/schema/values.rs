//! The value types of the schema. They take what people write (one string for a list, a number
//! for a string), borrow from the file's text where they can, and refuse a repeated key.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::graph::batch::Value;
use crate::graph::{Size, Span};
use crate::load::json::{Members, parse_value};

/// Separates a message from its hint in an error that passes through serde as one string.
pub const HINT: &str = "\u{1f}";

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

/// Strings, and tables of one field such as `{ git = "src" }`. One entry may stand for a list of one.
#[derive(PartialEq)]
pub struct Entries<'a, F> {
    pub words: Words<'a>,
    /// The tables' values.
    pub tables: Vec<String>,
    field: PhantomData<F>,
}

/// The one field of the tables among [`Entries`].
pub trait TableField {
    const NAME: &str;
    const EXAMPLE: &str;
}

#[derive(PartialEq)]
pub struct GitField;

impl TableField for GitField {
    const NAME: &str = "git";
    const EXAMPLE: &str = r#"{ git = "src" }"#;
}

#[derive(PartialEq)]
pub struct RunField;

impl TableField for RunField {
    const NAME: &str = "run";
    const EXAMPLE: &str = r#"{ run = "rustc -vV" }"#;
}

/// One size, or a list of them.
#[derive(PartialEq)]
pub struct Sizes(pub Vec<Size>);

/// A string, or a number or a boolean as it was written.
#[derive(PartialEq)]
pub struct Scalar(pub String);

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
fn without_nul<E: de::Error>(text: &str) -> Result<String, E> {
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

/// Adds what it reads to the entries. A list is read only at the top.
struct EntriesVisitor<'e, 'a, F> {
    entries: &'e mut Entries<'a, F>,
    is_element: bool,
}

impl<'de: 'a, 'a, F: TableField> DeserializeSeed<'de> for EntriesVisitor<'_, 'a, F> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de: 'a, 'a, F: TableField> Visitor<'de> for EntriesVisitor<'_, 'a, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.is_element {
            write!(f, "a string or a table like {}", F::EXAMPLE)
        } else {
            f.write_str("a string or a list of strings")
        }
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<(), E> {
        self.entries.words.0.push(Word(text.into()));
        Ok(())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.entries.words.0.push(Word(without_nul(text)?.into()));
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        if self.is_element {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let entries = self.entries;
        while list.next_element_seed(EntriesVisitor { entries, is_element: true })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<(), A::Error> {
        let refuse =
            |message| de::Error::custom(format!("{message}{HINT}write it like {}", F::EXAMPLE));
        let mut value = None;
        while let Some(Word(name)) = table.next_key()? {
            if name != F::NAME {
                return Err(refuse(format!("unknown field `{name}`")));
            }
            if value.replace(table.next_value::<Word>()?).is_some() {
                return Err(de::Error::duplicate_field(F::NAME));
            }
        }
        let value = value.filter(|value| !value.0.trim().is_empty());
        let value = value.ok_or_else(|| refuse(format!("`{}` is missing or empty", F::NAME)))?;
        self.entries.tables.push(value.0.into_owned());
        Ok(())
    }
}

impl<'de: 'a, 'a, F: TableField> Deserialize<'de> for Entries<'a, F> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let words = Words(Vec::with_capacity(1));
        let mut entries = Self { words, tables: Vec::new(), field: PhantomData };
        EntriesVisitor { entries: &mut entries, is_element: false }.deserialize(deserializer)?;
        Ok(entries)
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
        let raw = <&RawValue>::deserialize(deserializer)?;
        match parse_value(raw.get()).map_err(de::Error::custom)? {
            Value::Text(text) => without_nul(&text).map(Self),
            Value::Literal(text) if text != "null" => Ok(Self(text)),
            _ => Err(de::Error::custom("invalid type, expected a string or a number")),
        }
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

impl<F: TableField> JsonSchema for Entries<'_, F> {
    fn schema_name() -> Cow<'static, str> {
        F::NAME.into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let entry = json_schema!({
            "type": ["string", "object"],
            "properties": {F::NAME: {"type": "string", "minLength": 1}},
            "required": [F::NAME],
            "additionalProperties": false,
        });
        json_schema!({"anyOf": [entry, {"type": "array", "items": entry}]})
    }
}
