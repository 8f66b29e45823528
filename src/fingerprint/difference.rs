//! Why a result no longer answers: the parts of its key that were added, removed or changed, down to
//! the single file of a glob, or an observation that fails. A variable's value is never shown.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::key::Fingerprint;
use super::listing::manifest_lines;
use super::part::{Part, PartKind};
use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
    Changed,
    /// Only the executable bit, or whether it is a file at all.
    Kind,
    /// Its modification time, for an edge that goes by times.
    Touched,
    /// Such an edge's last command did not create it, or named it and did not find it.
    Lacking,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum DifferenceKind {
    Part(PartKind),
    Observed(ObservedKind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ObservedKind {
    /// A path that the command read, listed or found absent.
    Observed,
    Leftover,
    /// A name that it looked up on `PATH`.
    Program,
    /// A path that it read, and that a task which it does not run after now writes.
    Unordered,
}

#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    pub kind: DifferenceKind,
    pub name: String,
    pub change: Change,
    /// For a command, its arguments, a folder or a parameter, the two texts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub now: Option<String>,
}

impl Difference {
    pub(super) fn observed(kind: ObservedKind, name: String, change: Change) -> Self {
        Self { kind: DifferenceKind::Observed(kind), name, change, before: None, now: None }
    }

    fn fmt_observed(&self, kind: ObservedKind, f: &mut fmt::Formatter) -> fmt::Result {
        let name = &self.name;
        let change = match self.change {
            Change::Added => "appeared",
            Change::Removed => "vanished",
            Change::Changed => "changed",
            Change::Kind => "changed its executable bit",
            Change::Touched => "was touched",
            Change::Lacking => "was not there when it last ran",
        };
        match kind {
            ObservedKind::Observed => write!(f, "{name} {change}"),
            ObservedKind::Leftover => write!(
                f,
                "{name}, which it writes, {change} (declare it as an output, or ignore it)"
            ),
            ObservedKind::Program if self.change == Change::Changed => {
                write!(f, "PATH leads to another {name}")
            }
            ObservedKind::Program => write!(f, "{name} {change} on PATH"),
            ObservedKind::Unordered => write!(f, "{name} is now another task's output"),
        }
    }
}

/// The values of a key's parts, by kind and name.
type Flat = BTreeMap<(PartKind, String), String>;

/// `manifest` fetches the stored manifest of one of the old key's globs.
pub fn differences(
    old: &[Part],
    new: &Fingerprint,
    manifest: impl Fn(Digest) -> Option<Vec<u8>>,
) -> Vec<Difference> {
    let before = flatten(old, &new.parts, manifest);
    // Without the old manifest, the glob can only be named as a whole.
    let opaque = before.keys().any(|(kind, _)| *kind == PartKind::Tree);
    let now = flatten(&new.parts, old, |digest| new.manifest(digest).filter(|_| !opaque));
    let mut keys: Vec<_> = before.keys().chain(now.keys()).collect();
    keys.sort_unstable();
    keys.dedup();
    let mut differences = Vec::new();
    for key @ (kind, name) in keys {
        let before = before.get(key);
        let now = now.get(key);
        let Some(change) = change_of(*kind, before, now) else { continue };
        let is_shown = matches!(
            kind,
            PartKind::Run | PartKind::Shell | PartKind::Dir | PartKind::Param | PartKind::Arguments
        );
        let shown = |text: Option<&String>| if is_shown { text.cloned() } else { None };
        differences.push(Difference {
            kind: DifferenceKind::Part(*kind),
            name: name.clone(),
            change,
            before: shown(before),
            now: shown(now),
        });
    }
    differences
}

/// How a part's value has changed, if it has.
fn change_of(kind: PartKind, before: Option<&String>, now: Option<&String>) -> Option<Change> {
    let Some(before) = before else { return Some(Change::Added) };
    let Some(now) = now else { return Some(Change::Removed) };
    if before == now {
        return None;
    }
    // An input's value begins with the letter of its kind: `-` for an optional output that is
    // absent.
    Some(match kind {
        PartKind::Input if before.starts_with('-') => Change::Added,
        PartKind::Input if now.starts_with('-') => Change::Removed,
        PartKind::Input if before.get(1..) == now.get(1..) => Change::Kind,
        _ => Change::Changed,
    })
}

/// The parts by kind and name, with each glob that `other` does not share replaced by its files.
fn flatten(parts: &[Part], other: &[Part], manifest: impl Fn(Digest) -> Option<Vec<u8>>) -> Flat {
    let mut flat = Flat::new();
    for part in parts {
        let is_tree = part.kind == PartKind::Tree;
        if is_tree && other.iter().any(|same| same.kind == part.kind && same.value == part.value) {
            continue;
        }
        if is_tree && let Some(bytes) = part.digest().and_then(&manifest) {
            for (path, value) in manifest_lines(&bytes) {
                flat.insert((PartKind::Input, path), value);
            }
        } else if part.kind == PartKind::Item {
            // All of an item's values are one part, so a change in any is reported as "the item".
            flat.entry((part.kind, String::new())).or_default().push_str(&part.value);
        } else if part.kind == PartKind::Run {
            // Its name only tells a script from a list of arguments.
            flat.insert((part.kind, String::new()), part.value.clone());
        } else {
            flat.insert((part.kind, part.name.clone()), part.value.clone());
        }
    }
    flat
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = &self.name;
        let kind = match self.kind {
            DifferenceKind::Part(kind) => kind,
            DifferenceKind::Observed(kind) => return self.fmt_observed(kind, f),
        };
        match kind {
            PartKind::System => write!(f, "the system or architecture"),
            PartKind::Workspace => write!(f, "the workspace's path or `relocatable`"),
            PartKind::Upstream => write!(f, "a result upstream of {name}"),
            PartKind::Modifies => write!(f, "`modifies` entry {name}"),
            PartKind::ResponseFile => write!(f, "the response file {name}"),
            PartKind::Depfile => write!(f, "`depfile` or `deps`"),
            PartKind::Name => write!(f, "the name"),
            PartKind::Item => write!(f, "the item"),
            PartKind::Run => write!(f, "the command"),
            PartKind::Shell => write!(f, "`shell`"),
            PartKind::Param => write!(f, "parameter {name}"),
            PartKind::Arguments => write!(f, "the argument list"),
            PartKind::Key => write!(f, "key {name}"),
            PartKind::Dir => write!(f, "`dir`"),
            PartKind::Env | PartKind::EnvInput => write!(f, "variable {name}"),
            PartKind::Tool => write!(f, "tool {name}"),
            PartKind::Platform => write!(f, "platform property {name}"),
            PartKind::Normalize => write!(f, "normalize rule {name}"),
            PartKind::Output => write!(f, "declared output {name}"),
            PartKind::Input => write!(f, "input {name}"),
            PartKind::Tree => write!(f, "a file of {name}"),
            PartKind::Dependency if self.change == Change::Changed => {
                write!(f, "the result of {name}")
            }
            PartKind::Dependency => write!(f, "dependency {name}"),
        }?;
        f.write_str(match self.change {
            Change::Added => " was added",
            Change::Removed => " was removed",
            Change::Changed => " changed",
            Change::Kind => " changed its executable bit",
            Change::Touched => " was touched",
            Change::Lacking => " was not there when it last ran",
        })
    }
}
