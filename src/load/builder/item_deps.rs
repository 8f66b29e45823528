//! The entries of `deps` that name items. Which items there are is known only in a run; here it is
//! checked that each entry names a batch, and axes that it has.

use super::declaration::ItemDepDeclaration;
use super::error::{BuildError, TaskField};
use super::placeholders::parse_template_of_ids;
use crate::graph::batch::{Axis, Placeholder, Selector, SelectorTemplate, Value};
use crate::graph::{Task, TaskId, did_you_mean};
use crate::load::diagnostic::Diagnostic;

/// For a task that is no batch. They are sorted, so that the order of declaration is in no hash.
pub fn selectors(declared: &[ItemDepDeclaration]) -> Box<[Selector]> {
    let selector = |dep: &ItemDepDeclaration| {
        let values = dep.values.iter().map(|(axis, it)| (axis.clone(), Value::Text(it.clone())));
        Selector { batch: dep.batch, values: values.collect() }
    };
    sorted(declared).map(selector).collect()
}

/// For a batch. Adds the placeholders that are new to `known`.
pub fn selector_templates(
    task: TaskId,
    declared: &[ItemDepDeclaration],
    axes: &[Axis],
    known: &mut Vec<Placeholder>,
) -> Result<Vec<SelectorTemplate>, BuildError> {
    let mut templates = Vec::new();
    for ItemDepDeclaration { batch, values: written, text } in sorted(declared) {
        let mut values = Vec::new();
        for (axis, value) in written {
            let template = parse_template_of_ids(value, axes, known)
                .map_err(|error| BuildError::in_entry(task, TaskField::Deps, text, error))?;
            values.push((axis.clone(), template));
        }
        templates.push(SelectorTemplate { batch: *batch, values, text: text.clone() });
    }
    Ok(templates)
}

fn sorted(declared: &[ItemDepDeclaration]) -> impl Iterator<Item = &ItemDepDeclaration> {
    let mut sorted: Vec<_> = declared.iter().collect();
    sorted.sort_by_key(|it| (&it.text, &it.values));
    sorted.dedup_by_key(|it| (&it.text, &it.values));
    sorted.into_iter()
}

/// `declared` has each entry with the task that declares it.
pub fn check_item_deps(
    tasks: &[Task],
    declared: &[(TaskId, ItemDepDeclaration)],
) -> Result<(), BuildError> {
    for (task, dep) in declared {
        check_axes(&tasks[dep.batch.index()], dep)
            .map_err(|error| BuildError::in_entry(*task, TaskField::Deps, &dep.text, error))?;
    }
    Ok(())
}

fn check_axes(named: &Task, dep: &ItemDepDeclaration) -> Result<(), Diagnostic> {
    let name = &named.name;
    let Some(batch) = &named.batch else {
        let message = format!("`{name}` has no items, because it has no `foreach`");
        return Err(Diagnostic::new(message, "name the task without the brackets"));
    };
    let axes: Vec<&str> = batch.axes.iter().map(|axis| &*axis.name).collect();
    if let Some((axis, _)) = dep.values.iter().find(|(axis, _)| !axes.contains(&&**axis)) {
        let hint = did_you_mean(axis, axes.clone(), &format!("it has {}", axes.join(", ")));
        return Err(Diagnostic::new(format!("`{name}` has no axis `{axis}`"), hint));
    }
    if let Some(pair) = dep.values.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        let message = format!("the axis `{}` is given twice", pair[0].0);
        return Err(Diagnostic::new(message, "write one entry for each value"));
    }
    Ok(())
}
