//! Gathers what an audit finds, command by command, and sums it up by task. All of it is text, so it
//! outlives the run and its graph.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use serde::Serialize;

use super::lines::Field;
use crate::graph::{Graph, Task, TaskId, escape, quoted};

#[derive(Default)]
pub struct Audit(Mutex<BTreeMap<TaskId, Gathered>>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    /// A folder ends in `/`. For an unused input, this is its entry.
    pub path: String,
    /// The task whose output the path is, for a missing edge or a conflict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FindingKind {
    UndeclaredInput,
    UndeclaredOutput,
    /// It was read, and then written.
    UndeclaredEdit,
    MissingEdge,
    /// It wrote another task's output, or read that of a task which it cannot run after.
    Conflict,
    UnusedInput,
}

#[derive(Serialize)]
pub struct TaskAudit {
    pub task: String,
    pub findings: Vec<Finding>,
    /// Each takes the place of the task's line for that field.
    pub lines: Vec<String>,
    /// Why it was not audited, or not in full.
    pub incomplete: Option<String>,
}

/// What one command was found to do.
#[derive(Default)]
pub(super) struct Comparison {
    /// Each with its path as an entry, which has placeholders where an item's values are in it.
    pub findings: Vec<(Finding, String)>,
    /// The entries of `inputs` that it did not use.
    pub unused: BTreeSet<String>,
    pub incomplete: Option<String>,
}

#[derive(Default)]
struct Gathered {
    name: String,
    declared: BTreeMap<Field, Vec<String>>,
    /// By the name of the task or item. That of a later attempt replaces an earlier one's.
    commands: BTreeMap<String, Comparison>,
    /// Why it has no command to compare, if it turns out to have none.
    otherwise: &'static str,
}

impl Audit {
    /// Notes a task that is to be audited.
    pub(in crate::engine) fn expect(&self, graph: &Graph, task: &Task) {
        let otherwise = match &task.batch {
            _ if !task.options.idempotent => {
                "it is not idempotent, so an audit does not execute it"
            }
            _ if task.options.interactive => "it is interactive, so an audit does not execute it",
            Some(_) => "none of its items was executed",
            None => "it was not executed",
        };
        let declared = Field::ALL.map(|field| (field, field.entries(graph, task))).into();
        let gathered =
            Gathered { name: task.name.to_string(), declared, otherwise, ..Gathered::default() };
        self.0.lock().insert(task.id, gathered);
    }

    pub(super) fn add(&self, task: &Task, comparison: Comparison) {
        if let Some(gathered) = self.0.lock().get_mut(&task.id) {
            gathered.commands.insert(task.name.to_string(), comparison);
        }
    }

    /// In the order of the graph file.
    pub fn tasks(&self) -> Vec<TaskAudit> {
        self.0.lock().values().map(Gathered::sum_up).collect()
    }
}

impl Gathered {
    fn sum_up(&self) -> TaskAudit {
        let commands = self.commands.values();
        let mut shared_by: BTreeMap<(FindingKind, &str), usize> = BTreeMap::new();
        for (finding, entry) in commands.clone().flat_map(|it| &it.findings) {
            *shared_by.entry((finding.kind, entry)).or_default() += 1;
        }
        let mut findings = BTreeSet::new();
        let mut added: BTreeMap<Field, BTreeSet<String>> = BTreeMap::new();
        for (finding, entry) in commands.clone().flat_map(|it| &it.findings) {
            // An entry with a placeholder names a path for every item, which must then be there.
            let is_of_all = shared_by[&(finding.kind, &**entry)] == self.commands.len();
            let literal = || escape(&finding.path);
            let addition = match finding.kind {
                FindingKind::UndeclaredInput if is_of_all => Some((Field::Inputs, entry.clone())),
                FindingKind::UndeclaredInput => Some((Field::Inputs, literal())),
                FindingKind::UndeclaredOutput if is_of_all => Some((Field::Outputs, entry.clone())),
                FindingKind::UndeclaredOutput => Some((Field::OptionalOutputs, entry.clone())),
                FindingKind::UndeclaredEdit => Some((Field::Modifies, entry.clone())),
                FindingKind::MissingEdge => finding.owner.clone().map(|owner| (Field::Deps, owner)),
                FindingKind::Conflict | FindingKind::UnusedInput => None,
            };
            if let Some((field, entry)) = addition {
                added.entry(field).or_default().insert(quoted(&entry));
            }
            findings.insert(finding.clone());
        }
        let is_unused_by_all =
            |entry: &&String| commands.clone().all(|it| it.unused.contains(*entry));
        for entry in
            commands.clone().take(1).flat_map(|first| &first.unused).filter(is_unused_by_all)
        {
            findings.insert(Finding {
                kind: FindingKind::UnusedInput,
                path: entry.clone(),
                owner: None,
            });
        }
        let line = |(field, new): (Field, BTreeSet<String>)| {
            let entries: Vec<String> = self.declared[&field].iter().cloned().chain(new).collect();
            format!("{} = [{}]", field.name(), entries.join(", "))
        };
        let incomplete = commands.clone().find_map(|it| it.incomplete.clone());
        TaskAudit {
            task: self.name.clone(),
            findings: findings.into_iter().collect(),
            lines: added.into_iter().map(line).collect(),
            incomplete: incomplete
                .or_else(|| self.commands.is_empty().then(|| self.otherwise.into())),
        }
    }
}

impl TaskAudit {
    /// An unused input makes no result wrong.
    pub fn is_clean(&self) -> bool {
        self.findings.iter().all(|finding| finding.kind == FindingKind::UnusedInput)
    }
}
