//! The `tasks` of a graph file: a table keyed by name, or a list whose entries have `name`.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::task::TaskSchema;
use super::task_entry::TaskEntry;
use super::values::Word;
use crate::load::syntax::HINT;

/// In chunks, so that none is moved as they grow, and each chunk is freed once its tasks have been built.
#[derive(Default)]
pub struct Tasks<'a>(Vec<Vec<TaskEntry<'a>>>);

const CHUNK: usize = 64;

impl<'a> Tasks<'a> {
    fn push(&mut self, task: TaskEntry<'a>) {
        match self.0.last_mut().filter(|last| last.len() < CHUNK) {
            Some(last) => last.push(task),
            None => {
                let mut chunk = Vec::with_capacity(CHUNK);
                chunk.push(task);
                self.0.push(chunk);
            }
        }
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = &TaskEntry<'a>> {
        self.0.iter().flatten()
    }

    pub fn into_entries(self) -> impl Iterator<Item = TaskEntry<'a>> {
        self.0.into_iter().flatten()
    }
}

struct TasksVisitor;

impl<'de> Visitor<'de> for TasksVisitor {
    type Value = Tasks<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table or a list of tasks")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Tasks<'de>, A::Error> {
        let mut tasks = Tasks::default();
        while let Some((Word(name), task)) = table.next_entry::<Word, TaskEntry>()? {
            if task.name.as_ref().is_some_and(|own| own.0 != name) {
                let hint = "in a table of tasks the key is the name; remove `name`";
                return Err(de::Error::custom(format!("`{name}` has a second name{HINT}{hint}")));
            }
            tasks.push(TaskEntry { name: Some(Word(name)), ..task });
        }
        Ok(tasks)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Tasks<'de>, A::Error> {
        let mut tasks = Tasks::default();
        while let Some(task) = list.next_element()? {
            tasks.push(task);
        }
        Ok(tasks)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Tasks<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TasksVisitor)
    }
}

impl JsonSchema for Tasks<'_> {
    fn schema_name() -> Cow<'static, str> {
        "Tasks".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": ["object", "array"],
            "additionalProperties": generator.subschema_for::<TaskSchema>(),
            "items": {"allOf": [generator.subschema_for::<TaskSchema>(), {"required": ["name"]}]},
        })
    }
}
