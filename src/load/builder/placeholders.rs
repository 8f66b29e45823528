//! Parses text with `{{axis}}` and `{{axis.field}}` placeholders in it. `{{{{` is a literal `{{`.
//! Every placeholder that it accepts names an axis of the batch.

use crate::graph::batch::{Axis, AxisSource, Piece, Placeholder, Template};
use crate::graph::nearest;
use crate::load::diagnostic::Diagnostic;
use crate::load::packages::MEMBER_FIELDS;

/// The fields of a glob axis's values.
const PATH_FIELDS: [&str; 3] = ["name", "parent", "stem"];

const LITERAL_BRACES: &str = "for a literal `{{`, write `{{{{`";

/// Adds the placeholders that are new to `known`.
pub fn parse_template(
    text: &str,
    axes: &[Axis],
    known: &mut Vec<Placeholder>,
) -> Result<Template, Diagnostic> {
    parse_with(text, known, |inside| parse_placeholder(inside, axes))
}

/// The same for text that names an item, where `{{axis}}` stands for the value's id if it has one.
pub fn parse_template_of_ids(
    text: &str,
    axes: &[Axis],
    known: &mut Vec<Placeholder>,
) -> Result<Template, Diagnostic> {
    parse_with(text, known, |inside| {
        let mut placeholder = parse_placeholder(inside, axes)?;
        if let (Some(id), []) = (&axes[placeholder.axis].id, &placeholder.fields[..]) {
            placeholder.fields = id.split('.').map(str::to_owned).collect();
        }
        Ok(placeholder)
    })
}

fn parse_with(
    text: &str,
    known: &mut Vec<Placeholder>,
    placeholder: impl Fn(&str) -> Result<Placeholder, Diagnostic>,
) -> Result<Template, Diagnostic> {
    let mut pieces = Vec::new();
    let mut literal = String::new();
    let mut rest = text;
    while let Some((before, mut after)) = rest.split_once("{{") {
        literal += before;
        if let Some(after) = after.strip_prefix("{{") {
            literal += "{{";
            rest = after;
            continue;
        }
        // In `{{{a}}}` the outer braces are text.
        if let Some(inner) = after.strip_prefix('{') {
            literal.push('{');
            after = inner;
        }
        let Some((inside, after)) = after.split_once("}}") else {
            return Err(Diagnostic::new("a `{{` is never closed", LITERAL_BRACES));
        };
        let placeholder = placeholder(inside.trim())?;
        let index = known.iter().position(|other| *other == placeholder).unwrap_or(known.len());
        if index == known.len() {
            known.push(placeholder);
        }
        pieces.extend([Piece::Text(std::mem::take(&mut literal)), Piece::Value(index)]);
        rest = after;
    }
    pieces.push(Piece::Text(literal + rest));
    Ok(Template(pieces))
}

fn parse_placeholder(text: &str, axes: &[Axis]) -> Result<Placeholder, Diagnostic> {
    let mut names = text.split('.');
    let name = names.next().unwrap_or_default();
    let Some(axis) = axes.iter().position(|axis| axis.name == name) else {
        let hint = match nearest(name, axes.iter().map(|axis| &*axis.name)) {
            Some(like) if !name.is_empty() => {
                format!("did you mean `{like}`? Or, {LITERAL_BRACES}")
            }
            _ if name == "params" => "the graph has no `params`; add them at its top".to_owned(),
            _ => LITERAL_BRACES.to_owned(),
        };
        return Err(Diagnostic::new(format!("`{{{{{text}}}}}` names no axis of `foreach`"), hint));
    };
    let fields: Vec<String> = names.map(str::to_owned).collect();
    let no_such_field =
        |hint| Diagnostic::new(format!("`{{{{{text}}}}}` names a field that is not there"), hint);
    let is_path_field = matches!(&fields[..], [field] if PATH_FIELDS.contains(&field.as_str()));
    match &axes[axis].source {
        AxisSource::Range { .. } if !fields.is_empty() => {
            Err(no_such_field("the values of a range are plain numbers"))
        }
        AxisSource::Glob(_) if !fields.is_empty() && !is_path_field => {
            Err(no_such_field("a path has `.stem`, `.name` and `.parent`"))
        }
        AxisSource::Workspace { .. }
            if fields.first().is_some_and(|field| !MEMBER_FIELDS.contains(&field.as_str())) =>
        {
            Err(no_such_field("a member has `.name`, `.dir` and `.deps`"))
        }
        _ => Ok(Placeholder { axis, fields }),
    }
}
