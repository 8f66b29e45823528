//! Files that a cached task's command names and its `inputs` forget. Only the command's own words
//! are looked at: a file that a script opens is not found this way.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use hashbrown::HashSet;

use super::inputs::Inputs;
use super::key::Fingerprint;
use super::resolve::InputState;
use crate::graph::{Command, Input, PathId, RESERVED_NAMES, Task, normalize};

/// What the shell splits words at, and what often stands between an option and a file's name.
const SEPARATORS: &str = " \t\n;&|<>()`=,:@'\"";

/// The warning for a task whose command names such files. `name` is the task's, or its batch's.
pub fn undeclared_files_warning(
    inputs: &Inputs,
    task: &Task,
    name: &str,
    fingerprint: &Fingerprint,
) -> Option<String> {
    let files = undeclared_files(inputs, task, fingerprint);
    let first = inputs.graph.paths.text(*files.first()?);
    let (files, them) = match files.len() - 1 {
        0 => (format!("`{first}`, which is"), "it"),
        more => (format!("`{first}` and {more} more file(s), which are"), "them"),
    };
    Some(format!(
        "the command of `{name}` names {files} not among its inputs, so edits to {them} will not be seen; add {them} to `inputs`, or as a `!` entry if that is meant"
    ))
}

fn undeclared_files(inputs: &Inputs, task: &Task, fingerprint: &Fingerprint) -> Vec<PathId> {
    let graph = inputs.graph;
    let paths = &graph.paths;
    let mut words = match &task.command {
        Some(Command::Shell(script)) => words_of(script),
        Some(Command::Args(arguments)) => arguments.to_vec(),
        None => Vec::new(),
    };
    words.extend(task.script_variables().map(|(_, value)| value.to_owned()));
    // A quoted word may be one name with spaces, or an inner script.
    let pieces = words.iter().flat_map(|word| word.split(|c| SEPARATORS.contains(c)));
    let mut candidates: Vec<&str> = words.iter().map(String::as_str).chain(pieces).collect();
    candidates.sort_unstable();
    candidates.dedup();
    if task.options.dir.is_none() {
        // Most of the words that are paths are declared just so, and need no stat.
        let inputs = task.inputs.iter().filter_map(Input::path);
        let declared = inputs.chain(task.output_paths());
        let declared: HashSet<&[u8]> = declared.map(|path| paths.bytes(path)).collect();
        candidates.retain(|word| !declared.contains(word.as_bytes()));
    }
    let mut files: Vec<PathId> =
        candidates.iter().filter_map(|it| file_at(inputs, task, it.as_ref())).collect();
    let mut folder = None;
    for pair in words.windows(2) {
        match &*pair[0] {
            "cd" => folder = Some(Path::new(&pair[1])),
            _ => files.extend(folder.and_then(|it| file_at(inputs, task, &it.join(&pair[1])))),
        }
    }

    let batch = task.item.as_ref().map(|_| task.id);
    files.retain(|&file| {
        let path = paths.bytes(file);
        graph.owner(file, batch).is_none() && !task.writes(paths, path) && !task.is_excluded(path)
    });
    if files.is_empty() {
        return files;
    }
    let mut named = HashSet::new();
    for read in &fingerprint.reads {
        match read {
            InputState::File(path, _) => _ = named.insert(*path),
            InputState::Tree(listing) => files.retain(|&file| !listing.has(file, paths)),
        }
    }
    files.retain(|file| named.insert(*file));
    files
}

/// The regular file in the workspace that a word names, if it names one.
fn file_at(inputs: &Inputs, task: &Task, word: &Path) -> Option<PathId> {
    let path = Path::new(task.options.dir.as_deref().unwrap_or("")).join(word);
    if !path.is_file() {
        return None;
    }
    let inside = path.strip_prefix(OsStr::from_bytes(&inputs.root)).unwrap_or(&path);
    let inside = normalize(inside.to_str()?);
    let is_foreign = |name| name == ".." || RESERVED_NAMES.contains(&name);
    let is_inside = !inside.starts_with('/') && !inside.split('/').any(is_foreign);
    is_inside.then(|| inputs.graph.paths.intern(&*inside))
}

/// A script's words without their quotes. Comments are left out, and so is what it redirects to.
fn words_of(script: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut quote = None;
    let mut is_target = false;
    let mut chars = script.chars().chain([' ']);
    while let Some(c) = chars.next() {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (None | Some('"'), '\\') => word.extend(chars.next().filter(|&it| it != '\n')),
            (Some(_), _) => word.push(c),
            (None, '\'' | '"') => quote = Some(c),
            (None, '#') if word.is_empty() => _ = chars.find(|&it| it == '\n'),
            (None, _) if " \t\n;&|<>()`".contains(c) => {
                if !word.is_empty() && !std::mem::take(&mut is_target) {
                    words.push(word.clone());
                }
                word.clear();
                is_target |= c == '>';
            }
            (None, _) => word.push(c),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    #[test]
    fn quotes_comments_and_redirections_are_understood() {
        let script = "sh 'my gen.sh' <in >> log 2>&1; cat a\\ b # not this\nx=$(cat \"c\")>out";
        assert_eq!(
            super::words_of(script),
            ["sh", "my gen.sh", "in", "2", "cat", "a b", "x=$", "cat", "c"]
        );
    }
}
