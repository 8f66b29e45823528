//! Tasks that edit files in place. No such file is an output, and no reader of it runs beside its
//! editor. The edges that this adds only order: they pull no task into a run.

use super::error::BuildError;
use crate::graph::batch::PathField;
use crate::graph::{Dag, Excludes, Glob, Input, Owners, Paths, Reach, Task, Tree};
use crate::load::diagnostic::Diagnostic;

/// Refuses an entry of `modifies` that can only mean outputs, which their producer would put back.
pub fn check_modifies_are_sources(
    tasks: &[Task],
    paths: &Paths,
    owners: &Owners,
) -> Result<(), BuildError> {
    for task in tasks {
        for tree in task.modified() {
            let mut producers =
                owners.reached_by(paths, &tree.glob, &[]).map(|(id, _)| &tasks[id.index()]);
            if let Some(producer) = producers.find(|it| it.writes_all_of(paths, &tree.glob)) {
                let text = tree.glob.text();
                let name = &producer.name;
                let diagnostic = Diagnostic::new(
                    format!("`{text}` is an output of task `{name}`, which would undo every edit"),
                    "`modifies` is for sources; make the edit in that task, or write to another path",
                );
                return Err(BuildError::in_entry(task.id, PathField::Modifies, text, diagnostic));
            }
        }
    }
    Ok(())
}

/// A reader runs after the editor, unless the editor is downstream of it already. So of two tasks
/// that edit the same files, the one that is declared first goes first.
pub fn order_editors_and_readers(tasks: &[Task], paths: &Paths, dag: &mut Dag) {
    for editor in tasks.iter().filter(|task| task.edits_files()) {
        let upstream = dag.upstream_of(&[editor.id]);
        let needed = dag.needed_by(&[editor.id]);
        let modified: Vec<&Tree> = editor.reads().filter_map(Input::modified).collect();
        for reader in tasks.iter().filter(|reader| !needed[reader.id.index()]) {
            if !modified.iter().any(|tree| may_read(reader, tree, paths)) {
                continue;
            }
            if upstream[reader.id.index()] {
                dag.add_ordering(reader.id, editor.id);
            } else {
                dag.add_ordering(editor.id, reader.id);
            }
        }
    }
}

fn may_read(reader: &Task, modified: &Tree, paths: &Paths) -> bool {
    let is_all_excluded = |glob: &Glob, excludes: &Excludes| {
        excludes.as_ref().is_some_and(|excludes| glob.is_within(excludes.iter()))
    };
    let may_be_edited =
        |path: &[u8]| modified.glob.reach(path) != Reach::No && !modified.is_excluded(path);
    let overlaps = |input: &Input| match input {
        Input::Path(path) => {
            may_be_edited(paths.bytes(*path)) && !is_all_excluded(&modified.glob, &reader.excludes)
        }
        Input::Tree(tree) => {
            tree.glob.overlap(&modified.glob) != Reach::No
                && !is_all_excluded(&modified.glob, &tree.excludes)
                && !is_all_excluded(&tree.glob, &modified.excludes)
        }
    };
    let options = &reader.options;
    let may_read_anything = reader.command.is_some() && reader.may_read_undeclared();
    let is_ignored =
        [&options.ignore, &reader.excludes].iter().any(|it| is_all_excluded(&modified.glob, it));
    (may_read_anything && !is_ignored)
        || reader.reads().any(overlaps)
        || reader.options.env_file.iter().any(|file| may_be_edited(file.as_bytes()))
}
