//! One task as it is read. Most tasks of a large graph have only a few common fields, so those are read
//! directly, and the large [`TaskSchema`] is made only for a task that has others.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, Visitor,
};

use super::entries::{Entries, InputTable};
use super::task::TaskSchema;
use super::values::{Run, Word, Words};

#[derive(Default)]
pub struct TaskEntry<'a> {
    pub name: Option<Word<'a>>,
    pub run: Option<Run<'a>>,
    pub deps: Words<'a>,
    /// Without the tables, which are in `rest`.
    pub inputs: Words<'a>,
    pub outputs: Words<'a>,
    /// `None` if the task has no other field.
    pub rest: Option<Box<TaskSchema<'a>>>,
}

impl TaskEntry<'_> {
    pub fn name(&self) -> &str {
        self.name.as_ref().map_or("", |name| &name.0)
    }
}

const COMMON: [&str; 5] = ["name", "run", "deps", "inputs", "outputs"];

/// A task's table. It keeps the common fields, and hands on the others.
struct OtherFields<'de, A> {
    table: A,
    entry: TaskEntry<'de>,
    input_tables: Vec<InputTable>,
    /// By common field.
    is_read: [bool; COMMON.len()],
    /// One that has been read, and not handed on yet.
    next_key: Option<Word<'de>>,
}

impl<'de, A: MapAccess<'de>> OtherFields<'de, A> {
    fn next_other_key(&mut self) -> Result<Option<Word<'de>>, A::Error> {
        let Self { table, entry, .. } = self;
        while let Some(key) = table.next_key::<Word>()? {
            let Some(at) = COMMON.iter().position(|&common| common == key.0) else {
                return Ok(Some(key));
            };
            if std::mem::replace(&mut self.is_read[at], true) {
                return Err(de::Error::duplicate_field(COMMON[at]));
            }
            match COMMON[at] {
                "name" => entry.name = table.next_value()?,
                "run" => entry.run = table.next_value()?,
                "deps" => entry.deps = table.next_value::<Option<_>>()?.unwrap_or_default(),
                "outputs" => entry.outputs = table.next_value::<Option<_>>()?.unwrap_or_default(),
                _ => {
                    if let Some(Entries { words, tables }) = table.next_value()? {
                        (entry.inputs, self.input_tables) = (words, tables);
                    }
                }
            }
        }
        Ok(None)
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for OtherFields<'de, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        let key =
            self.next_key.take().map_or_else(|| self.next_other_key(), |key| Ok(Some(key)))?;
        key.map(|key| seed.deserialize(key.0.into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.table.next_value_seed(seed)
    }
}

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = TaskEntry<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a task: a table with `run`")
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<TaskEntry<'de>, A::Error> {
        let mut fields = OtherFields {
            table,
            entry: TaskEntry::default(),
            input_tables: Vec::new(),
            is_read: Default::default(),
            next_key: None,
        };
        fields.next_key = fields.next_other_key()?;
        if fields.next_key.is_some() {
            fields.entry.rest = Some(Box::deserialize(MapAccessDeserializer::new(&mut fields))?);
        }
        if !fields.input_tables.is_empty() {
            let inputs = Entries { words: Words::default(), tables: fields.input_tables };
            fields.entry.rest.get_or_insert_default().inputs = Some(inputs);
        }
        Ok(fields.entry)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for TaskEntry<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(EntryVisitor)
    }
}
