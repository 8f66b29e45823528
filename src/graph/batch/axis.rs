//! One axis of a batch: a name, and where its values come from.

use std::sync::Arc;

use encoding_rs::Encoding;

use super::value::Value;
use crate::graph::input::Input;

pub struct Axis {
    pub name: String,
    pub source: AxisSource,
    /// The column or the field that identifies a value.
    pub id: Option<String>,
    /// The glob or the file, as an input of the batch.
    pub input: Option<Input>,
}

#[derive(Clone, PartialEq)]
pub enum AxisSource {
    List(Vec<Value>),
    /// `end` is excluded.
    Range {
        start: i64,
        end: i64,
    },
    Glob(String),
    /// The path of an item file, and the `encoding` that the axis names.
    File(String, Option<&'static Encoding>),
    /// The elements of a parameter, which are no part of the graph hash.
    Param(Vec<Value>),
    /// The members of a package workspace, which are no part of the graph hash either.
    Workspace {
        file: String,
        members: Arc<[Value]>,
    },
}

impl AxisSource {
    /// The number of values, where the graph alone tells it.
    pub fn known_length(&self) -> Option<u64> {
        match self {
            Self::List(values) | Self::Param(values) => Some(values.len() as u64),
            Self::Workspace { members, .. } => Some(members.len() as u64),
            Self::Range { start, end } => Some(end.abs_diff(*start)),
            Self::Glob(_) | Self::File(..) => None,
        }
    }
}
