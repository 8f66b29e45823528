//! Finds the files that a pattern names while a graph is loaded: included files, and the manifests of
//! packages. Unlike an input's glob, it matches a path alone and nothing below it. Its wildcards pass
//! over `node_modules` and names that begin with a dot, as those of package managers do.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use crate::graph::{Segment, alternatives, path_in};

pub struct PathPattern(Vec<Vec<Segment>>);

impl PathPattern {
    /// `text` is normalized.
    pub fn parse(text: &str) -> Result<Self, String> {
        let segment = |name: &str| match name {
            "" => Ok(Segment::Name("/".into())),
            ".." => Ok(Segment::Name(name.into())),
            _ => Segment::parse(name),
        };
        let segments = |text: &String| text.split('/').map(segment).collect();
        alternatives(text)?.iter().map(segments).collect::<Result<_, _>>().map(Self)
    }

    /// The regular files that match, sorted and normalized. `visit` gets each path that is looked at.
    pub fn files(&self, mut visit: impl FnMut(&str)) -> io::Result<BTreeSet<String>> {
        let mut found = BTreeSet::new();
        let mut pending = Vec::from_iter(self.0.iter().map(|it| (".".to_owned(), &it[..])));
        while let Some((path, segments)) = pending.pop() {
            visit(&path);
            match segments {
                [] if Path::new(&path).is_file() => _ = found.insert(path),
                [] => {}
                [Segment::Name(name), rest @ ..] => pending.push((path_in(&path, name), rest)),
                [segment, rest @ ..] => {
                    let is_deep = matches!(segment, Segment::Deep);
                    for (name, is_folder) in entries(&path)? {
                        // `**` follows no symlink, which could lead in a circle.
                        if is_deep && is_folder && !is_passed_over(&name) {
                            pending.push((path_in(&path, &name), segments));
                        } else if !is_deep && matches_name(segment, &name) {
                            pending.push((path_in(&path, &name), rest));
                        }
                    }
                    if is_deep {
                        pending.push((path, rest));
                    }
                }
            }
        }
        Ok(found)
    }

    /// `path` is normalized.
    pub fn matches(&self, path: &str) -> bool {
        let names: Vec<&str> = path.split('/').collect();
        self.0.iter().any(|segments| {
            // By the number of names: whether the segments so far match that many.
            let mut matched = vec![false; names.len() + 1];
            matched[0] = true;
            for segment in segments {
                let before = std::mem::replace(&mut matched, vec![false; names.len() + 1]);
                for count in 0..=names.len() {
                    matched[count] = match segment {
                        Segment::Deep => before[..=count].contains(&true),
                        _ => count > 0 && before[count - 1] && segment.matches(names[count - 1]),
                    };
                }
            }
            matched[names.len()]
        })
    }
}

fn is_passed_over(name: &str) -> bool {
    name.starts_with('.') || name == "node_modules"
}

fn matches_name(segment: &Segment, name: &str) -> bool {
    let spells_dot = matches!(segment, Segment::Wild { prefix, .. } if prefix.starts_with('.'));
    segment.matches(name) && (spells_dot || !is_passed_over(name))
}

/// The names in a folder that are UTF-8, each with whether it is a folder itself.
fn entries(folder: &str) -> io::Result<Vec<(String, bool)>> {
    let mut entries = Vec::new();
    if Path::new(folder).is_dir() {
        for entry in fs_err::read_dir(folder)? {
            let entry = entry?;
            if let Ok(name) = entry.file_name().into_string() {
                entries.push((name, entry.file_type()?.is_dir()));
            }
        }
    }
    Ok(entries)
}
