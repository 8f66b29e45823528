//! What can be told of an edge from the text of its command.

use crate::graph::{Command, Graph, Task};

/// With one of these a compiler writes more than the object, or reads what no depfile shows.
const UNSEEN_FILES: [&str; 19] = [
    "-gsplit-dwarf",
    "--coverage",
    "-coverage",
    "-ftest-coverage",
    "-fprofile-",
    "-fauto-profile",
    "-save-temps",
    "--save-temps",
    "-fstack-usage",
    "-fcallgraph-info",
    "-fdump-",
    "-ftime-trace",
    "-fmodule",
    "-fplugin",
    "-fsave-optimization-record",
    "-MJ",
    "--serialize-diagnostics",
    "-specs",
    "-Wa,",
];

pub(super) fn text(task: &Task) -> &str {
    match &task.command {
        Some(Command::Shell(script)) => script,
        _ => "",
    }
}

/// Whether it is one call of a compiler, which makes one object and tells what it has read. Nothing else
/// is cached without a trace.
pub(super) fn is_plain_compile(task: &Task) -> bool {
    let Some(edge) = task.edge.as_deref().filter(|edge| edge.lists_reads()) else { return false };
    let response =
        edge.rspfile.as_ref().map(|it| String::from_utf8_lossy(&it.content)).unwrap_or_default();
    let words = || text(task).split_ascii_whitespace().chain(response.split_ascii_whitespace());
    task.outputs.len() == 1
        && words().any(|word| matches!(word, "-c" | "/c"))
        && !words()
            .any(|word| matches!(word, "&&" | "||" | ";" | "|" | ">" | ">>") || word.ends_with(';'))
        && !words().any(|word| {
            UNSEEN_FILES.iter().any(|flag| word.trim_start_matches(['\'', '"']).starts_with(flag))
        })
}

/// The words before the first option: a compiler, and any launcher such as `ccache`.
pub(super) fn leading_words(task: &Task) -> impl Iterator<Item = &str> {
    let words = text(task).split_ascii_whitespace().take_while(|word| !word.starts_with('-'));
    words.map(|word| word.trim_matches(['\'', '"']))
}

/// Whether the command is no more than `touch`.
pub(super) fn only_touches(task: &Task) -> bool {
    text(task)
        .strip_prefix("touch ")
        .is_some_and(|rest| !rest.contains(['&', '|', ';', '`', '$', '>']))
}

/// Whether it is that, or CMake's way of marking a step as done: it ends in touching an output that the
/// rest does not name. The steps of `ExternalProject` are such, and may be whole builds.
pub(super) fn only_leaves_a_stamp(graph: &Graph, task: &Task) -> bool {
    let is_cmakes = |(before, stamp): (&str, &str)| {
        let name = stamp.trim_end_matches(['"', ' ']).rsplit('/').next().unwrap_or_default();
        let is_named = |path| graph.paths.path(path).file_name().is_some_and(|its| its == name);
        !before.contains(name) && task.output_paths().any(is_named)
    };
    only_touches(task) || text(task).rsplit_once(" -E touch ").is_some_and(is_cmakes)
}
