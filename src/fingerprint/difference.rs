//! Why two keys differ: the parts that were added, removed or changed, down to the single file of
//! a glob. A variable is named, and its value never shown.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::listing::manifest_lines;
use super::{Fingerprint, Part, PartKind, Read};
use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
    Changed,
    /// Only the executable bit, or whether it is a file at all.
    Kind,
}

#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    pub kind: PartKind,
    pub name: String,
    pub change: Change,
    /// For a command or a folder, the two texts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub now: Option<String>,
}

type Flat = BTreeMap<(PartKind, String), String>;

/// `manifest` fetches the stored manifest of one of the old key's globs.
pub fn differences(
    old: &[Part],
    new: &Fingerprint,
    manifest: impl Fn(Digest) -> Option<Vec<u8>>,
) -> Vec<Difference> {
    let current = |digest| {
        new.reads.iter().find_map(|read| match read {
            Read::Tree(listing) if listing.digest == digest => Some(listing.manifest.clone()),
            _ => None,
        })
    };
    let before = flatten(old, &new.parts, manifest);
    // Without the old manifest, the glob can only be named as a whole.
    let opaque = before.keys().any(|(kind, _)| *kind == PartKind::Tree);
    let now = flatten(&new.parts, old, |digest| current(digest).filter(|_| !opaque));
    let mut keys: Vec<_> = before.keys().chain(now.keys()).collect();
    keys.sort_unstable();
    keys.dedup();
    let difference = |key: &(PartKind, String)| {
        let (before, now) = (before.get(key), now.get(key));
        let change = match (before, now) {
            (None, _) => Change::Added,
            (_, None) => Change::Removed,
            (Some(a), Some(b)) if a == b => return None,
            // An optional output that is absent.
            (Some(a), _) if key.0 == PartKind::Input && a.starts_with('-') => Change::Added,
            (_, Some(b)) if key.0 == PartKind::Input && b.starts_with('-') => Change::Removed,
            (Some(a), Some(b)) if key.0 == PartKind::Input && a.get(1..) == b.get(1..) => {
                Change::Kind
            }
            _ => Change::Changed,
        };
        let is_shown = matches!(key.0, PartKind::Run | PartKind::Shell | PartKind::Dir);
        let shown = |text: Option<&String>| text.filter(|_| is_shown).cloned();
        Some(Difference {
            kind: key.0,
            name: key.1.clone(),
            change,
            before: shown(before),
            now: shown(now),
        })
    };
    keys.into_iter().filter_map(difference).collect()
}

/// The parts by kind and name, with each glob that `other` does not share replaced by its files.
fn flatten(parts: &[Part], other: &[Part], manifest: impl Fn(Digest) -> Option<Vec<u8>>) -> Flat {
    let mut flat = Flat::new();
    for part in parts {
        let is_tree = part.kind == PartKind::Tree;
        if is_tree && other.iter().any(|same| same.kind == part.kind && same.value == part.value) {
            continue;
        }
        match part.digest().filter(|_| is_tree).and_then(&manifest) {
            Some(bytes) => flat.extend(
                manifest_lines(&bytes).map(|(path, value)| ((PartKind::Input, path), value)),
            ),
            // A value that has changed is told as its item.
            None if part.kind == PartKind::Item => {
                flat.entry((part.kind, String::new())).or_default().push_str(&part.value)
            }
            None if part.kind == PartKind::Run => {
                _ = flat.insert((part.kind, String::new()), part.value.clone())
            }
            None => _ = flat.insert((part.kind, part.name.clone()), part.value.clone()),
        }
    }
    flat
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = &self.name;
        match self.kind {
            PartKind::System => write!(f, "the system or architecture"),
            PartKind::Workspace => write!(f, "the workspace's path or `relocatable`"),
            PartKind::Upstream => write!(f, "a result upstream of {name}"),
            PartKind::Modifies => write!(f, "`modifies` entry {name}"),
            PartKind::Name => write!(f, "the name"),
            PartKind::Item => write!(f, "the item"),
            PartKind::Run => write!(f, "the command"),
            PartKind::Shell => write!(f, "`shell`"),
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
        })
    }
}
