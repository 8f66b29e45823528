//! The lists whose entries are strings or tables: `inputs` and `tools`.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::values::{Word, Words, without_nul};
use crate::load::syntax::HINT;

/// One entry may stand for a list of one.
#[derive(PartialEq)]
pub struct Entries<'a, T> {
    pub words: Words<'a>,
    pub tables: Vec<T>,
}

/// The tables that a list of [`Entries`] may have.
pub trait EntryTable: Sized {
    const EXAMPLE: &str;

    fn read<'de, A: MapAccess<'de>>(table: A) -> Result<Self, A::Error>;

    fn schema() -> Schema;
}

#[derive(PartialEq)]
pub enum InputTable {
    Git(String),
    Keyed { file: String, keys: Vec<String> },
}

#[derive(PartialEq)]
pub struct ToolCommand(pub String);

fn refuse<E: de::Error>(message: String, example: &str) -> E {
    E::custom(format!("{message}{HINT}write it like {example}"))
}

/// Reads the value of a field that may be given once.
fn read_once<'de, T: Deserialize<'de>, A: MapAccess<'de>>(
    table: &mut A,
    name: &'static str,
    value: &mut Option<T>,
) -> Result<(), A::Error> {
    match value.replace(table.next_value()?) {
        Some(_) => Err(de::Error::duplicate_field(name)),
        None => Ok(()),
    }
}

fn required<E: de::Error>(value: Option<Word>, name: &str, example: &str) -> Result<String, E> {
    let text = value.map(|word| word.0.into_owned()).filter(|text| !text.trim().is_empty());
    text.ok_or_else(|| refuse(format!("`{name}` is missing or empty"), example))
}

impl EntryTable for InputTable {
    const EXAMPLE: &str = r#"{ git = "src" }"#;

    fn read<'de, A: MapAccess<'de>>(mut table: A) -> Result<Self, A::Error> {
        const KEYED: &str = r#"{ file = "params.yaml", keys = ["train"] }"#;
        let either = format!("{} or {KEYED}", Self::EXAMPLE);
        let (mut git, mut file, mut keys) = (None, None, None::<Words>);
        while let Some(Word(name)) = table.next_key()? {
            match &*name {
                "git" => read_once(&mut table, "git", &mut git)?,
                "file" => read_once(&mut table, "file", &mut file)?,
                "keys" => read_once(&mut table, "keys", &mut keys)?,
                _ => return Err(refuse(format!("unknown field `{name}`"), &either)),
            }
        }
        if file.is_none() && keys.is_none() {
            return required(git, "git", Self::EXAMPLE).map(Self::Git);
        }
        if git.is_some() {
            return Err(refuse("`git` goes with no other field".into(), &either));
        }
        let keys = keys.unwrap_or_default().strings();
        if keys.is_empty() {
            return Err(refuse("`keys` is missing or empty".into(), KEYED));
        }
        Ok(Self::Keyed { file: required(file, "file", KEYED)?, keys })
    }

    fn schema() -> Schema {
        json_schema!({
            "type": ["string", "object"],
            "properties": {
                "git": {"type": "string", "minLength": 1},
                "file": {"type": "string", "minLength": 1},
                "keys": {"type": ["array", "string"], "items": {"type": "string"}, "minItems": 1},
            },
            "additionalProperties": false,
            "anyOf": [
                {"required": ["git"], "maxProperties": 1},
                {"required": ["file", "keys"], "maxProperties": 2},
            ],
        })
    }
}

impl EntryTable for ToolCommand {
    const EXAMPLE: &str = r#"{ run = "rustc -vV" }"#;

    fn read<'de, A: MapAccess<'de>>(mut table: A) -> Result<Self, A::Error> {
        let mut run = None;
        while let Some(Word(name)) = table.next_key()? {
            match &*name {
                "run" => read_once(&mut table, "run", &mut run)?,
                _ => return Err(refuse(format!("unknown field `{name}`"), Self::EXAMPLE)),
            }
        }
        required(run, "run", Self::EXAMPLE).map(Self)
    }

    fn schema() -> Schema {
        json_schema!({
            "type": ["string", "object"],
            "properties": {"run": {"type": "string", "minLength": 1}},
            "required": ["run"],
            "additionalProperties": false,
        })
    }
}

/// Adds what it reads to the entries. A list is read only at the top.
struct EntriesVisitor<'e, 'a, T> {
    entries: &'e mut Entries<'a, T>,
    is_element: bool,
}

impl<'de: 'a, 'a, T: EntryTable> DeserializeSeed<'de> for EntriesVisitor<'_, 'a, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de: 'a, 'a, T: EntryTable> Visitor<'de> for EntriesVisitor<'_, 'a, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.is_element {
            write!(f, "a string or a table like {}", T::EXAMPLE)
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

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<(), A::Error> {
        self.entries.tables.push(T::read(table)?);
        Ok(())
    }
}

impl<'de: 'a, 'a, T: EntryTable> Deserialize<'de> for Entries<'a, T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut entries = Self { words: Words(Vec::with_capacity(1)), tables: Vec::new() };
        EntriesVisitor { entries: &mut entries, is_element: false }.deserialize(deserializer)?;
        Ok(entries)
    }
}

impl<T: EntryTable> JsonSchema for Entries<'_, T> {
    fn schema_name() -> Cow<'static, str> {
        T::EXAMPLE.into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let entry = T::schema();
        json_schema!({"anyOf": [entry, {"type": "array", "items": entry}]})
    }
}
