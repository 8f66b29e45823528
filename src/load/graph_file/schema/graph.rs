//! The top level of a graph file.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::task::TaskSchema;
use super::tasks::Tasks;
use super::values::{Params, Table, Word, Words};
use crate::graph::{Retention, Size, Span};

/// A weaver graph.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table with `tasks`")]
#[schemars(title = "weaver graph", extend("anyOf" = [{"required": ["tasks"]}, {"required": ["include"]}]))]
pub struct GraphSchema<'a> {
    /// Ignored; for editors.
    #[serde(rename = "$schema", default)]
    _schema: Option<String>,
    /// The tasks: a table keyed by name, or a list whose entries have `name`.
    #[serde(borrow)]
    pub tasks: Option<Tasks<'a>>,
    /// Further graph files, by path or glob. Their tasks are named `folder:task`.
    #[serde(borrow)]
    pub include: Option<Words<'a>>,
    /// The values of `{{params.NAME}}`: a table, or a TOML, JSON or YAML file. `--set` replaces one.
    pub params: Option<Params>,
    /// Settings for every task that does not have its own.
    #[serde(borrow)]
    pub defaults: Option<TaskSchema<'a>>,
    /// The targets of a bare `weaver run`. Without it, every task.
    #[serde(borrow)]
    pub default: Option<Words<'a>>,
    /// Further dependencies.
    #[serde(borrow, default)]
    pub edges: Vec<Edge<'a>>,
    /// How many tasks of each pool may run at once.
    #[serde(default)]
    pub pools: Table<NonZeroU32>,
    /// Symlinks in the workspace through which outputs may leave it.
    #[serde(borrow)]
    pub external_dirs: Option<Words<'a>>,
    /// How much history is kept.
    pub retention: Option<RetentionSchema>,
}

impl GraphSchema<'_> {
    /// A field that is set, and holds for a whole graph.
    pub fn field_of_top_file(&self) -> Option<&'static str> {
        [
            ("params", self.params.is_some()),
            ("default", self.default.is_some()),
            ("retention", self.retention.is_some()),
        ]
        .into_iter()
        .find_map(|(field, set)| set.then_some(field))
    }
}

/// `to` runs after `from`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table with `from` and `to`")]
pub struct Edge<'a> {
    #[serde(borrow)]
    pub from: Word<'a>,
    #[serde(borrow)]
    pub to: Word<'a>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table")]
#[schemars(rename = "Retention")]
pub struct RetentionSchema {
    /// The size to which the cache is held. Default: 10GiB.
    max_size: Option<Size>,
    /// How many runs' records are kept. Default: 50.
    keep_runs: Option<usize>,
    /// How long displaced files are kept. Default: 30d.
    keep_displaced: Option<Span>,
}

impl RetentionSchema {
    pub fn over(self, defaults: Retention) -> Retention {
        Retention {
            max_size: self.max_size.unwrap_or(defaults.max_size),
            keep_runs: self.keep_runs.unwrap_or(defaults.keep_runs),
            keep_displaced: self.keep_displaced.map_or(defaults.keep_displaced, |span| span.0),
        }
    }
}
