//! Tasks that edit files in place. No such file is an output, and no reader of it runs beside its
//! editor. The edges that this adds only order: they pull no task into a run.

use super::glob::Reach;
use super::owners::Owners;
use super::problem::{Problem, Site};
use super::{Dag, Glob, Input, Paths, Task, Tree};

/// Refuses an entry of `modifies` that can only mean outputs, which their producer would put back.
pub fn check(tasks: &[Task], paths: &Paths, owners: &Owners) -> Result<(), Problem> {
    for task in tasks {
        for tree in task.modified() {
            let mut producers =
                owners.reached_by(paths, &tree.glob, &[]).map(|(id, _)| &tasks[id.index()]);
            if let Some(producer) = producers.find(|it| it.writes_all_of(paths, &tree.glob)) {
                let (text, name) = (tree.glob.text(), &producer.name);
                return Err(Site::task(task.id).field("modifies").element(text).problem(
                    format!("`{text}` is an output of task `{name}`, which would undo every edit"),
                    "`modifies` is for sources; make the edit in that task, or write to another path",
                ));
            }
        }
    }
    Ok(())
}

/// A reader runs after the editor, unless the editor is downstream of it already. So of two tasks
/// that edit the same files, the first in the file goes first.
pub fn order_readers(tasks: &[Task], paths: &Paths, dag: &mut Dag) {
    for editor in tasks.iter().filter(|task| task.edits_files()) {
        let (upstream, needed) = (dag.upstream_of(&[editor.id]), dag.needed_by(&[editor.id]));
        let modified: Vec<&Tree> = editor.reads().filter_map(Input::modified).collect();
        for reader in tasks.iter().filter(|reader| !needed[reader.id.index()]) {
            if !modified.iter().any(|tree| may_read(reader, tree, paths)) {
                continue;
            }
            match upstream[reader.id.index()] {
                true => dag.add_ordering(reader.id, editor.id),
                false => dag.add_ordering(editor.id, reader.id),
            }
        }
    }
}

fn may_read(reader: &Task, modified: &Tree, paths: &Paths) -> bool {
    let is_left_out = |glob: &Glob, excludes: &Option<std::sync::Arc<[Glob]>>| {
        excludes.as_ref().is_some_and(|excludes| glob.is_within(excludes.iter()))
    };
    let holds =
        |path: &[u8]| modified.glob.reach(path, false) != Reach::No && !modified.is_excluded(path);
    let meets = |input: &Input| match input {
        Input::Path(path) => {
            holds(paths.bytes(*path)) && !is_left_out(&modified.glob, &reader.excludes)
        }
        Input::Tree(tree) => {
            tree.glob.meets(&modified.glob) != Reach::No
                && !is_left_out(&modified.glob, &tree.excludes)
                && !is_left_out(&tree.glob, &modified.excludes)
        }
    };
    reader.reads().any(meets) || reader.options.env_file.iter().any(|file| holds(file.as_bytes()))
}
