//! Text with `{{axis}}` and `{{axis.field}}` placeholders in it. `{{{{` is a literal `{{`.

use super::axis::{Axis, AxisSchema, PATH_FIELDS};
use crate::graph::{nearest, paths};

#[derive(Clone, Debug, PartialEq)]
pub struct Placeholder {
    pub axis: usize,
    pub fields: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Text(String),
    /// An index into the batch's list of placeholders.
    Value(usize),
}

#[derive(Clone, Debug)]
pub struct Template(pub Vec<Piece>);

/// A message and a hint.
pub type Refusal = (String, String);

const LITERAL_BRACES: &str = "for a literal `{{`, write `{{{{`";

impl Template {
    /// Adds the placeholders that are new to `known`.
    pub fn parse(text: &str, axes: &[Axis], known: &mut Vec<Placeholder>) -> Result<Self, Refusal> {
        let (mut pieces, mut literal, mut rest) = (Vec::new(), String::new(), text);
        while let Some((before, after)) = rest.split_once("{{") {
            literal += before;
            if let Some(after) = after.strip_prefix("{{") {
                literal += "{{";
                rest = after;
                continue;
            }
            // In `{{{a}}}` the outer braces are text.
            let after = after.strip_prefix('{').inspect(|_| literal.push('{')).unwrap_or(after);
            let (inside, after) = after
                .split_once("}}")
                .ok_or(("a `{{` is never closed".to_owned(), LITERAL_BRACES.to_owned()))?;
            let placeholder = Placeholder::parse(inside.trim(), axes)?;
            let index = known.iter().position(|other| *other == placeholder).unwrap_or_else(|| {
                known.push(placeholder);
                known.len() - 1
            });
            pieces.extend([Piece::Text(std::mem::take(&mut literal)), Piece::Value(index)]);
            rest = after;
        }
        pieces.push(Piece::Text(literal + rest));
        Ok(Self(pieces))
    }

    /// The text, if there is no placeholder in it.
    pub fn fixed(&self) -> Option<&str> {
        match &self.0[..] {
            [Piece::Text(text)] => Some(text),
            _ => None,
        }
    }

    pub fn placeholders(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|piece| if let Piece::Value(n) = piece { Some(*n) } else { None })
    }

    pub fn fill<T: AsRef<str>>(&self, mut value: impl FnMut(usize) -> T) -> String {
        let mut filled = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => filled += text,
                Piece::Value(index) => filled += value(*index).as_ref(),
            }
        }
        filled
    }

    /// The folder in its normal spelling, or as filled in if the values lead it elsewhere. It must
    /// lie in the folder that the template begins with, which a leading placeholder may name.
    pub fn fill_folder<'v>(&self, value: impl Fn(usize) -> &'v str) -> Result<String, String> {
        let filled = self.fill(&value);
        let below = match &self.0[..] {
            [Piece::Text(lead), Piece::Value(first), ..] => match (&**lead, value(*first)) {
                ("", base) if !base.is_empty() => {
                    filled[base.len()..].split_once('/').map(|(_, below)| below)
                }
                _ => Some(&filled[lead.rfind('/').map_or(0, |slash| slash + 1)..]),
            },
            _ => None,
        };
        let strays = |below: &str| {
            below.is_empty() || below.starts_with('/') || below.split('/').any(|name| name == "..")
        };
        if below.is_some_and(strays) {
            return Err(filled);
        }
        Ok(paths::normalize(&filled).into_owned())
    }
}

impl Placeholder {
    fn parse(text: &str, axes: &[Axis]) -> Result<Self, Refusal> {
        let mut names = text.split('.');
        let name = names.next().unwrap_or_default();
        let Some(axis) = axes.iter().position(|axis| axis.name == name) else {
            let like = nearest(name, axes.iter().map(|axis| &*axis.name));
            let hint =
                like.filter(|_| !name.is_empty()).map(|it| format!("did you mean `{it}`? Or, "));
            let hint = hint.unwrap_or_default() + LITERAL_BRACES;
            return Err((format!("`{{{{{text}}}}}` names no axis of `foreach`"), hint));
        };
        let fields: Vec<String> = names.map(str::to_owned).collect();
        let hint = match (&axes[axis].source, &fields[..]) {
            (AxisSchema::Range(..), [_, ..]) => "the values of a range are plain numbers",
            (AxisSchema::Glob(_), [field]) if PATH_FIELDS.contains(&field.as_str()) => "",
            (AxisSchema::Glob(_), [_, ..]) => "a path has `.stem`, `.name` and `.parent`",
            _ => "",
        };
        match hint {
            "" => Ok(Self { axis, fields }),
            hint => Err((format!("`{{{{{text}}}}}` names a field that is not there"), hint.into())),
        }
    }

    pub fn text(&self, axes: &[Axis]) -> String {
        let names = std::iter::once(&axes[self.axis].name).chain(&self.fields);
        format!("{{{{{}}}}}", names.map(String::as_str).collect::<Vec<_>>().join("."))
    }
}
