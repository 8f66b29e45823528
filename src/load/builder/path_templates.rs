//! A batch's inputs and outputs that have placeholders. Each gets a stand-in: a glob for all that it
//! may be in any item, which is how the rest of the graph sees it.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::declaration::PathLists;
use super::error::BuildError;
use super::placeholders::parse_template;
use crate::graph::batch::{
    AxisSource, Batch, InputTemplate, OutputTemplate, PathField, PathTemplate, Piece, Placeholder,
    Template, Value,
};
use crate::graph::{Glob, Input, TaskId, TreeKind, escape};
use crate::load::diagnostic::{Diagnostic, USE_MODIFIES};
use crate::load::resolver::Resolver;

/// The entries that have no placeholder, and so are the same for every item.
pub fn shared_paths(batch: &Batch, declared: &PathLists) -> PathLists<'static> {
    declared.filter_map(|text| parse_again(batch, text)?.fixed().map(str::to_owned))
}

/// Parses a text whose placeholders the batch knows already.
fn parse_again(batch: &Batch, text: &str) -> Option<Template> {
    parse_template(text, &batch.axes, &mut batch.placeholders.clone()).ok()
}

/// Adds the entries that have placeholders to the batch.
pub fn add_path_templates(
    batch: &mut Batch,
    task: TaskId,
    declared: &PathLists,
    resolver: &mut Resolver,
) -> Result<(), BuildError> {
    let mut entries: Vec<(PathField, &str)> = declared.entries().collect();
    entries.sort();
    entries.dedup();
    for (field, written) in entries {
        add_entry(batch, field, written, resolver)
            .map_err(|diagnostic| BuildError::in_entry(task, field, written, diagnostic))?;
    }
    Ok(())
}

fn add_entry(
    batch: &mut Batch,
    field: PathField,
    written: &str,
    resolver: &mut Resolver,
) -> Result<(), Diagnostic> {
    let text = resolver.normalize(written)?.into_owned();
    let is_exclusion = written.starts_with('!');
    // The fixed exclusions of `modifies` belong to entries that all have placeholders.
    let belongs_to_items =
        |it: &Template| it.fixed().is_none() || (field == PathField::Modifies && is_exclusion);
    let Some(template) = parse_again(batch, &text).filter(belongs_to_items) else {
        return check_shared_entry(field, written);
    };
    let stand_in = Arc::new(stand_in(batch, &template, ShortLists::AsTheyAre, resolver)?);
    let path = PathTemplate { field, text, template };
    match field {
        PathField::Inputs => add_input(batch, path, TreeKind::Plain, stand_in),
        PathField::GitInputs => {
            resolver.git_folder(&path.fill(|_| "…"))?;
            add_input(batch, path, TreeKind::Git, stand_in);
        }
        PathField::Modifies => add_input(batch, path, TreeKind::Modified, stand_in),
        PathField::Outputs | PathField::OptionalOutputs if is_exclusion => {
            batch.output_excludes.push(path)
        }
        PathField::Outputs | PathField::OptionalOutputs => {
            check_output(batch, &path, resolver)?;
            let of_any_list =
                self::stand_in(batch, &path.template, ShortLists::AnyValues, resolver)?;
            batch.outputs.push(OutputTemplate { path, stand_in, of_any_list });
        }
    }
    Ok(())
}

fn add_input(batch: &mut Batch, path: PathTemplate, kind: TreeKind, stand_in: Arc<Glob>) {
    let is_exclusion = path.text.starts_with('!');
    let stand_in = if is_exclusion { None } else { Some(Input::tree(kind, stand_in, None)) };
    batch.inputs.push(InputTemplate { path, stand_in, is_narrowed: false });
}

/// All items may read one path, but they may not all write it.
fn check_shared_entry(field: PathField, written: &str) -> Result<(), Diagnostic> {
    match field {
        PathField::Modifies => Err(Diagnostic::new(
            format!("every item would edit `{written}`"),
            "put a placeholder in it, so that each item has files of its own",
        )),
        PathField::Outputs | PathField::OptionalOutputs if !written.starts_with('!') => {
            Err(Diagnostic::new(
                format!("every item would write the output `{written}`"),
                "put a placeholder in it, or gather the items' results with `collect`",
            ))
        }
        _ => Ok(()),
    }
}

fn check_output(
    batch: &Batch,
    path: &PathTemplate,
    resolver: &mut Resolver,
) -> Result<(), Diagnostic> {
    // A character that no one writes stands for each value, and is shown as `…`.
    const ANY_VALUE: &str = "\u{1}";
    if let Err(error) = resolver.output(&path.template.fill(|_| ANY_VALUE)) {
        return Err(Diagnostic::new(error.message.replace(ANY_VALUE, "…"), error.hint));
    }
    // An item reads the file that its glob axis matched, so that file cannot be its output too.
    let is_matched_file = match &path.template.0[..] {
        [Piece::Text(before), Piece::Value(index), Piece::Text(after)] => {
            let Placeholder { axis, fields } = &batch.placeholders[*index];
            let is_glob = matches!(batch.axes[*axis].source, AxisSource::Glob(_));
            let start = batch.folder.as_ref().map_or(String::new(), |it| escape(it) + "/");
            is_glob && fields.is_empty() && *before == start && after.is_empty()
        }
        _ => false,
    };
    let is_input = batch.inputs.iter().any(|input| input.path.text == path.text);
    if is_matched_file || is_input {
        let message = format!("`{}` is both an input and an output of each item", path.text);
        return Err(Diagnostic::new(message, USE_MODIFIES));
    }
    Ok(())
}

/// What the placeholder of an axis that lists a few values stands for.
#[derive(Clone, Copy, PartialEq)]
enum ShortLists {
    AsTheyAre,
    AnyValues,
}

fn stand_in(
    batch: &Batch,
    template: &Template,
    lists: ShortLists,
    resolver: &Resolver,
) -> Result<Glob, Diagnostic> {
    let pattern = template.fill(|index| {
        let Placeholder { axis, fields } = &batch.placeholders[index];
        placeholder_pattern(&batch.axes[*axis].source, fields, lists)
    });
    // Too many alternatives, or a `..` after one: fall back on all below the fixed part.
    resolver.glob(&pattern).or_else(|_| resolver.glob(&format!("{}/**", fixed_folder(template))))
}

/// A glob for every text that a placeholder with these fields may stand for in a path.
fn placeholder_pattern(source: &AxisSource, fields: &[String], lists: ShortLists) -> String {
    const ANY_PATH: &str = "{*,*/**/*}";
    match (source, fields) {
        (AxisSource::Range { .. }, _) => "[-0-9]*".into(),
        (AxisSource::Glob(pattern), []) => pattern.clone(),
        (AxisSource::Glob(_), [field]) if field == "parent" => "{.,*,*/**/*}".into(),
        (AxisSource::Glob(_), _) => "*".into(),
        (AxisSource::File(..), _) => ANY_PATH.into(),
        (AxisSource::Workspace { members, .. }, [field]) if field == "dir" => {
            folders_beside(&texts_of(members, fields))
        }
        (AxisSource::Workspace { .. }, _) => ANY_PATH.into(),
        (AxisSource::List(values) | AxisSource::Param(values), _) => {
            let texts = texts_of(values, fields);
            let is_one_name =
                |text: &Cow<str>| !text.contains('/') && !matches!(&**text, "" | "." | "..");
            if !texts.iter().all(is_one_name) {
                ANY_PATH.into()
            } else if (2..=4).contains(&texts.len())
                && matches!(source, AxisSource::List(_))
                && lists == ShortLists::AsTheyAre
            {
                let escaped: Vec<_> = texts.iter().map(|text| escape(text)).collect();
                format!("{{{}}}", escaped.join(","))
            } else {
                "*".into()
            }
        }
    }
}

fn texts_of<'v>(values: &'v [Value], fields: &[String]) -> Vec<Cow<'v, str>> {
    let field = |value| fields.iter().try_fold(value, |value: &Value, name| value.get(name));
    values.iter().filter_map(field).map(Value::text).collect()
}

/// A glob for these folders and those beside them, so that it covers a member that has gone too.
fn folders_beside(folders: &[Cow<str>]) -> String {
    let beside = |folder: &Cow<str>| match folder.rsplit_once('/') {
        Some((parent, _)) => format!("{}/*", escape(parent)),
        None => "*".to_owned(),
    };
    let patterns = Vec::from_iter(folders.iter().map(beside).collect::<BTreeSet<_>>());
    match &patterns[..] {
        [] => "*".into(),
        [only] => only.clone(),
        _ => format!("{{{}}}", patterns.join(",")),
    }
}

/// The deepest folder before the first placeholder.
fn fixed_folder(template: &Template) -> &str {
    let Some(Piece::Text(start)) = template.0.first() else { return "." };
    start.rsplit_once('/').map_or(".", |(folder, _)| folder)
}
