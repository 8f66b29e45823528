//! The `tasks` of a graph file: a table keyed by name, or a list whose entries have `name`. Each is
//! made compact as soon as it is read, so that a large graph stays small in memory.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::task::TaskSchema;
use super::values::{Run, Word, Words};
use crate::load::syntax::HINT;

#[derive(Default)]
pub struct Tasks<'a>(pub Vec<TaskEntry<'a>>);

/// A task's common fields, with the rarer ones apart.
pub struct TaskEntry<'a> {
    pub name: Cow<'a, str>,
    pub run: Option<Run<'a>>,
    pub deps: Words<'a>,
    /// Without the tables, which stay in `rest`.
    pub inputs: Words<'a>,
    pub outputs: Words<'a>,
    /// `None` if the task sets no other field.
    pub rest: Option<Box<TaskSchema<'a>>>,
}

impl<'a> TaskEntry<'a> {
    fn new(name: Cow<'a, str>, mut task: TaskSchema<'a>) -> Self {
        let inputs = task.inputs.as_mut().map(|inputs| std::mem::take(&mut inputs.words));
        task.inputs.take_if(|inputs| inputs.tables.is_empty());
        Self {
            name,
            run: task.run.take(),
            deps: task.deps.take().unwrap_or_default(),
            inputs: inputs.unwrap_or_default(),
            outputs: task.outputs.take().unwrap_or_default(),
            rest: (task != TaskSchema::default()).then(|| Box::new(task)),
        }
    }
}

struct TasksVisitor;

impl<'de> Visitor<'de> for TasksVisitor {
    type Value = Tasks<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table or a list of tasks")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Tasks<'de>, A::Error> {
        let mut tasks = Vec::new();
        while let Some((Word(name), mut task)) = table.next_entry::<Word, TaskSchema>()? {
            if task.name.take().is_some_and(|own| own.0 != name) {
                let hint = "in a table of tasks the key is the name; remove `name`";
                return Err(de::Error::custom(format!("`{name}` has a second name{HINT}{hint}")));
            }
            tasks.push(TaskEntry::new(name, task));
        }
        Ok(Tasks(tasks))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Tasks<'de>, A::Error> {
        let mut tasks = Vec::new();
        while let Some(mut task) = list.next_element::<TaskSchema>()? {
            let name = task.name.take().map(|name| name.0).unwrap_or_default();
            tasks.push(TaskEntry::new(name, task));
        }
        Ok(Tasks(tasks))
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
