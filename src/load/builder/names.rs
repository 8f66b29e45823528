//! The names of all tasks, which are known before any task is built so that a task may depend on a
//! later one. No two are equal, even if case is ignored.

use hashbrown::HashMap;

use super::error::{BuildError, TaskField};
use crate::graph::batch::PathField;
use crate::graph::{Overlap, TaskId, TaskName};
use crate::load::diagnostic::Diagnostic;
use crate::load::limits::MAX_NAME;

pub struct Names {
    by_id: Vec<TaskName>,
    ids: HashMap<TaskName, TaskId>,
}

impl Names {
    pub fn new(names: impl Iterator<Item: AsRef<str>>) -> Result<Self, BuildError> {
        let by_id: Vec<TaskName> = names.map(|name| name.as_ref().into()).collect();
        let mut ids = HashMap::with_capacity(by_id.len());
        for (index, name) in by_id.iter().enumerate() {
            if name.is_empty() || name.len() > MAX_NAME {
                let message = format!("a task's name must have 1 to {MAX_NAME} bytes");
                return Err(bad_name(index, message, "in a list of tasks, each needs a `name`"));
            }
            if ids.insert(name.clone(), TaskId::new(index)).is_some() {
                let message = format!("duplicate task name `{name}`");
                return Err(bad_name(index, message, "rename or remove one of the two"));
            }
        }
        let names = Self { by_id, ids };
        names.check_case()?;
        Ok(names)
    }

    /// Most names are in lower case already. Those are not copied, but found in `ids`.
    fn check_case(&self) -> Result<(), BuildError> {
        let mut by_lowercase: HashMap<String, &str> = HashMap::new();
        for (index, name) in self.by_id.iter().enumerate() {
            if name.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
                continue;
            }
            let lowercase = name.to_lowercase();
            let in_lowercase = self.ids.get_key_value(&*lowercase).map(|(other, _)| &**other);
            let in_other_case = by_lowercase.insert(lowercase, name);
            if let Some(other) = in_lowercase.filter(|other| *other != &**name).or(in_other_case) {
                return Err(bad_name(
                    index,
                    format!("the task names `{other}` and `{name}` differ only in case"),
                    "rename one: their records would be one file on macOS",
                ));
            }
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, task: TaskId) -> &TaskName {
        &self.by_id[task.index()]
    }

    pub fn lookup(&self, name: &str) -> Option<TaskId> {
        self.ids.get(name).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.by_id.iter().map(|name| &**name)
    }

    /// Names both tasks, and points at the output of the one that is declared later.
    pub fn overlap_error(&self, Overlap { first, second }: Overlap) -> BuildError {
        let message = format!(
            "overlapping outputs: `{}` of task `{}` and `{}` of task `{}`",
            first.text,
            self.get(first.task),
            second.text,
            self.get(second.task)
        );
        let hint = "a path has one producer; give each task its own file or folder";
        let later = if first.task > second.task { first } else { second };
        BuildError::in_entry(
            later.task,
            PathField::Outputs,
            &later.text,
            Diagnostic::new(message, hint),
        )
    }

    pub fn into_ids(self) -> HashMap<TaskName, TaskId> {
        self.ids
    }
}

fn bad_name(index: usize, message: String, hint: &str) -> BuildError {
    BuildError::in_field(TaskId::new(index), TaskField::Name, Diagnostic::new(message, hint))
}
