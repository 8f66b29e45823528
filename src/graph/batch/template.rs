//! Text with placeholders, such as `out/{{file.stem}}.png`, already parsed. A placeholder is known
//! by its index in its batch's list of placeholders.

use std::borrow::Cow;

use super::axis::Axis;

/// `{{axis}}` or `{{axis.field}}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Placeholder {
    /// An index into the batch's axes.
    pub axis: usize,
    pub fields: Vec<String>,
}

impl Placeholder {
    /// Its fields, as in `a.b`.
    pub fn path(&self) -> Cow<'_, str> {
        match &self.fields[..] {
            [only] => only.into(),
            fields => fields.join(".").into(),
        }
    }

    /// As a graph would write it.
    pub fn text(&self, axes: &[Axis]) -> String {
        let names = std::iter::once(&axes[self.axis].name).chain(&self.fields);
        format!("{{{{{}}}}}", names.map(String::as_str).collect::<Vec<_>>().join("."))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Text(String),
    /// An index into the batch's placeholders.
    Value(usize),
}

/// Begins and ends with a `Text`, and has one between any two `Value`s, even if it is empty.
#[derive(Clone, Debug)]
pub struct Template(pub Vec<Piece>);

impl Template {
    /// The text, if there is no placeholder in it.
    pub fn fixed(&self) -> Option<&str> {
        match &self.0[..] {
            [Piece::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// The placeholder, if there is nothing else in it.
    pub fn only_placeholder(&self) -> Option<usize> {
        match &self.0[..] {
            [Piece::Text(before), Piece::Value(index), Piece::Text(after)] => {
                (before.is_empty() && after.is_empty()).then_some(*index)
            }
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
}
