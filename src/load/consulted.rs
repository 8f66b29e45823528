//! The files that a graph was made from, for `weaver watch`: graph files, parameters and the manifests of
//! packages. They are noted as they are read, so they are known of a graph that fails to load too.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::path_pattern::PathPattern;
use crate::digest::Digest;

thread_local! {
    /// Set during [`Consulted::by`].
    static NOTED: RefCell<Option<Consulted>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Consulted {
    /// Each with the digest that it had before it was read; `None` if it could not be.
    files: BTreeMap<String, Option<Digest>>,
    /// Each with what it has matched.
    patterns: Vec<(PathPattern, BTreeSet<String>)>,
}

impl Consulted {
    /// What `load` consults on this thread.
    pub fn by<T>(load: impl FnOnce() -> T) -> (Self, T) {
        NOTED.set(Some(Self::default()));
        let loaded = load();
        (NOTED.take().unwrap_or_default(), loaded)
    }

    pub fn files(&self) -> impl Iterator<Item = &str> {
        self.files.keys().map(String::as_str)
    }

    /// For one of [`Self::files`].
    pub fn has_changed(&self, file: &str) -> bool {
        self.files.get(file).is_some_and(|then| *then != digest_of(file))
    }

    /// Whether a load now would read the same.
    pub fn is_current(&self) -> bool {
        !self.files().any(|file| self.has_changed(file)) && self.changed_matches(|_| {}).is_empty()
    }

    /// The files that a pattern has gained or lost. `visit` gets each path that is looked at.
    pub fn changed_matches(&self, mut visit: impl FnMut(&str)) -> Vec<String> {
        let mut changed = Vec::new();
        for (pattern, then) in &self.patterns {
            changed.extend(
                pattern.files(&mut visit).unwrap_or_default().symmetric_difference(then).cloned(),
            );
        }
        changed
    }
}

fn digest_of(file: &str) -> Option<Digest> {
    // A pipe could be read only once.
    std::fs::metadata(file)
        .ok()
        .filter(|it| it.is_file())
        .and_then(|_| std::fs::read(file).ok())
        .map(Digest::of)
}

/// To be called before a file is read, or looked for.
pub fn note_file(file: &str) {
    NOTED.with_borrow_mut(|noted| {
        if let Some(Consulted { files, .. }) = noted {
            files.entry(file.to_owned()).or_insert_with(|| digest_of(file));
        }
    });
}

/// For a file that is read if it does.
pub fn exists(file: &str) -> bool {
    note_file(file);
    std::path::Path::new(file).exists()
}

/// The regular files that match, sorted and normalized.
pub fn search(pattern: PathPattern) -> io::Result<BTreeSet<String>> {
    let files = pattern.files(|_| {})?;
    NOTED.with_borrow_mut(|noted| {
        if let Some(Consulted { patterns, .. }) = noted {
            patterns.push((pattern, files.clone()));
        }
    });
    Ok(files)
}
