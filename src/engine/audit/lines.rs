//! A task's fields as a graph file would have them, so that a line with more entries can take the place
//! of the one that is there. Each entry is in TOML's syntax.

use hashbrown::{HashMap, HashSet};

use crate::graph::batch::PathField;
use crate::graph::{Graph, Input, Output, Task, TreeKind, escape, quoted};

/// More files than this in one folder are declared as that folder.
const MAX_FILES_OF_FOLDER: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    Deps,
    Inputs,
    Modifies,
    Outputs,
    OptionalOutputs,
}

impl Field {
    pub const ALL: [Self; 5] =
        [Self::Deps, Self::Inputs, Self::Modifies, Self::Outputs, Self::OptionalOutputs];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deps => "deps",
            Self::Inputs => PathField::Inputs.name(),
            Self::Modifies => PathField::Modifies.name(),
            Self::Outputs => PathField::Outputs.name(),
            Self::OptionalOutputs => PathField::OptionalOutputs.name(),
        }
    }

    /// Of a task in the graph, which is no item.
    pub fn entries(self, graph: &Graph, task: &Task) -> Vec<String> {
        let templates = |field| task.batch.iter().flat_map(move |batch| batch.templates(field));
        let inputs = |kind| {
            task.inputs.iter().filter(move |it| it.kind() == kind).map(|it| input_text(graph, it))
        };
        let outputs = |is_optional| {
            let of_kind = task.outputs.iter().filter(move |it| task.is_optional(it) == is_optional);
            of_kind.map(|it| output_text(graph, it))
        };
        let excluded = |globs: &[crate::graph::Glob]| {
            globs.iter().map(|it| format!("!{}", it.text())).collect::<Vec<_>>()
        };
        let (mut texts, field): (Vec<String>, _) = match self {
            Self::Deps => {
                return graph.written_deps(task).iter().map(|dep| quoted(dep)).collect();
            }
            Self::Inputs => {
                let excludes = excluded(task.excludes.as_deref().unwrap_or_default());
                (inputs(TreeKind::Plain).chain(excludes).collect(), PathField::Inputs)
            }
            Self::Modifies => (inputs(TreeKind::Modified).collect(), PathField::Modifies),
            Self::Outputs => (
                outputs(false).chain(excluded(task.output_excludes())).collect(),
                PathField::Outputs,
            ),
            Self::OptionalOutputs => (outputs(true).collect(), PathField::OptionalOutputs),
        };
        texts.extend(templates(field).map(String::from));
        // The depfile is an output without being listed as one.
        texts.retain(|text| self != Self::Outputs || task.options.depfile.as_ref() != Some(text));
        let mut entries: Vec<String> = texts.iter().map(|text| quoted(text)).collect();
        if self == Self::Inputs {
            let of_git =
                inputs(TreeKind::Git).chain(templates(PathField::GitInputs).map(String::from));
            entries.extend(of_git.map(|glob| format!("{{ git = {} }}", quoted(&glob))));
        }
        entries
    }
}

pub fn input_text(graph: &Graph, input: &Input) -> String {
    String::from_utf8_lossy(&input.declaration(&graph.paths)).into_owned()
}

fn output_text(graph: &Graph, output: &Output) -> String {
    let is_folder = output.path().is_some_and(|path| graph.owners.is_marked_as_folder(path));
    let text = output.declaration(&graph.paths);
    format!("{}{}", String::from_utf8_lossy(&text), if is_folder { "/" } else { "" })
}

/// Puts a folder, with a `/` at its end, in place of its many files, where `may_stand_in` allows that.
pub fn abridge(paths: Vec<String>, may_stand_in: impl Fn(&str) -> bool) -> Vec<String> {
    fn folders(path: &str) -> impl DoubleEndedIterator<Item = &str> {
        path.match_indices('/').map(|(at, _)| &path[..=at])
    }
    let mut counts: HashMap<&str, usize> = HashMap::new();
    for folder in paths.iter().flat_map(|path| folders(path)) {
        *counts.entry(folder).or_default() += 1;
    }
    counts.retain(|folder, count| {
        *count > MAX_FILES_OF_FOLDER && may_stand_in(folder.trim_end_matches('/'))
    });
    let nearest = |path| folders(path).rfind(|folder| counts.contains_key(folder));
    let chosen: HashSet<&str> = paths.iter().filter_map(|path| nearest(path)).collect();
    let uppermost =
        paths.iter().map(|path| folders(path).find(|it| chosen.contains(it)).unwrap_or(path));
    let mut abridged: Vec<String> = uppermost.map(String::from).collect();
    abridged.sort_unstable();
    abridged.dedup();
    abridged
}

/// A path as an entry of a batch, with a placeholder wherever one of the item's values stands as a
/// whole word. `values` has each placeholder with its value.
pub fn with_placeholders(path: &str, values: &[(String, &str)]) -> String {
    let is_word = |character: Option<char>| character.is_some_and(char::is_alphanumeric);
    let mut entry = String::new();
    let mut copied = 0;
    for (at, _) in path.char_indices() {
        if at < copied || is_word(path[..at].chars().next_back()) {
            continue;
        }
        let stands_here = |value: &str| {
            !value.is_empty()
                && path[at..].strip_prefix(value).is_some_and(|rest| !is_word(rest.chars().next()))
        };
        let longest = values
            .iter()
            .filter(|(_, value)| stands_here(value))
            .max_by_key(|(_, value)| value.len());
        if let Some((placeholder, value)) = longest {
            entry += &escape(&path[copied..at]);
            entry += placeholder;
            copied = at + value.len();
        }
    }
    entry + &escape(&path[copied..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_stands_in_for_many_files() {
        let many = |folder: &'static str| (0..21).map(move |n| format!("{folder}/{n}"));
        let paths: Vec<String> =
            many("a/b").chain(many("c")).chain(["d/e".into(), "f".into()]).collect();
        assert_eq!(abridge(paths.clone(), |_| true), ["a/b/", "c/", "d/e", "f"]);
        assert_eq!(abridge(paths, |folder| folder != "c").len(), 24);
    }

    #[test]
    fn only_whole_words_become_placeholders() {
        let values = [("{{n}}".to_owned(), "1"), ("{{file}}".to_owned(), "in/1.txt")];
        assert_eq!(with_placeholders("v1/1-10.log", &values), "v1/{{n}}-10.log");
        assert_eq!(with_placeholders("in/1.txt.meta", &values), "{{file}}.meta");
    }
}
