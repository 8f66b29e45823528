//! `weaver audit`: what each task's declaration lacks, and the lines that put it right.

use std::fmt::Write;

use serde::Serialize;

use super::text::{Paint, printable, table};
use crate::engine::{Finding, FindingKind, TaskAudit};

#[derive(Serialize)]
pub struct AuditReport {
    /// Every task was audited in full, and nothing was found but unused inputs.
    clean: bool,
    tasks: Vec<TaskAudit>,
}

impl AuditReport {
    pub fn new(tasks: Vec<TaskAudit>) -> Self {
        Self { clean: tasks.iter().all(|it| it.is_clean() && it.incomplete.is_none()), tasks }
    }

    pub fn has_findings(&self) -> bool {
        !self.tasks.iter().all(TaskAudit::is_clean)
    }

    pub fn text(&self, paint: Paint) -> String {
        let mut text = String::new();
        for task in
            self.tasks.iter().filter(|it| !it.findings.is_empty() || it.incomplete.is_some())
        {
            let mut rows: Vec<_> =
                task.findings.iter().map(|finding| row(finding, paint)).collect();
            rows.extend(
                task.incomplete
                    .iter()
                    .map(|why| vec![paint.dim("incomplete"), printable(why).into()]),
            );
            let _ = writeln!(text, "{}", printable(&task.task));
            for line in table(&rows).lines() {
                let _ = writeln!(text, "  {line}");
            }
            if !task.lines.is_empty() {
                text += "  paste into the task, in place of any line for the same field:\n";
            }
            for line in &task.lines {
                let _ = writeln!(text, "    {}", printable(line));
            }
        }
        let count = |is_counted: fn(&TaskAudit) -> bool| {
            self.tasks.iter().filter(|it| is_counted(it)).count()
        };
        let _ = writeln!(
            text,
            "{} clean, {} with findings, {} incomplete",
            count(|it| it.is_clean() && it.incomplete.is_none()),
            count(|it| !it.is_clean()),
            count(|it| it.is_clean() && it.incomplete.is_some())
        );
        text
    }
}

fn row(Finding { kind, path, owner }: &Finding, paint: Paint) -> Vec<String> {
    let label = match kind {
        FindingKind::UndeclaredInput => paint.bad("undeclared input"),
        FindingKind::UndeclaredOutput => paint.bad("undeclared output"),
        FindingKind::UndeclaredEdit => paint.bad("undeclared edit"),
        FindingKind::MissingEdge => paint.bad("missing edge"),
        FindingKind::Conflict => paint.bad("conflict"),
        FindingKind::UnusedInput => paint.notice("unused input"),
    };
    let whose = owner.as_ref().map_or(String::new(), |owner| format!(", an output of `{owner}`"));
    vec![label, printable(&format!("{path}{whose}")).into()]
}
