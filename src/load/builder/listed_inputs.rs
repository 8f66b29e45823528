//! Narrows the stand-in of an input that is one column of an item file, such as `{{s.path}}`. As any
//! path at all, it would have its batch run after every task with an output. Where the rows have an
//! `id` and no task changes the file, the graph goes by the paths that the file has now.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use crate::graph::batch::{AxisSource, Batch, InputTemplate, Piece};
use crate::graph::{Glob, Input, Owners, Task, TaskId, Tree, escape, is_outside};
use crate::load::item_file::{self, field_of};
use crate::load::resolver::Resolver;

/// The most alternatives in one stand-in.
const MAX_PATTERNS: usize = 24;

pub fn narrow_listed_inputs(tasks: &mut [Task], owners: &Owners, resolver: &Resolver) {
    let paths = resolver.paths;
    for index in 0..tasks.len() {
        let Some(batch) = &tasks[index].batch else { continue };
        let is_unchanged = |file: &str| {
            !owners.may_hold_output(paths, paths.intern(file))
                && owners.writer(paths, paths.intern(file)).is_none()
                && !tasks.iter().any(|task| task.modifies(file.as_bytes()))
        };
        let narrowed = |input| narrowed(batch, input, is_unchanged, resolver);
        let globs: Vec<Option<Glob>> = batch.inputs.iter().map(narrowed).collect();
        let inputs = tasks[index].batch.iter_mut().flat_map(|batch| &mut batch.inputs);
        for (input, glob) in inputs.zip(globs) {
            if let (Some(stand_in), Some(glob)) = (&mut input.stand_in, glob) {
                let tree = Tree::new(stand_in.kind(), Arc::new(glob), None);
                *stand_in = Input::Tree(Arc::new(tree.for_item_of(TaskId::new(index))));
                input.is_narrowed = true;
            }
        }
    }
}

/// `None` too if the file cannot be read, which is reported when the batch is expanded.
fn narrowed(
    batch: &Batch,
    input: &InputTemplate,
    is_unchanged: impl Fn(&str) -> bool,
    resolver: &Resolver,
) -> Option<Glob> {
    let start = batch.folder.as_ref().map_or(String::new(), |folder| escape(folder) + "/");
    let placeholder = match &input.path.template.0[..] {
        [Piece::Text(before), Piece::Value(index), Piece::Text(after)]
            if *before == start && after.is_empty() =>
        {
            &batch.placeholders[*index]
        }
        _ => return None,
    };
    let axis = &batch.axes[placeholder.axis];
    let (AxisSource::File(file, encoding), Some(_)) = (&axis.source, &axis.id) else { return None };
    if !is_unchanged(&resolver.normalize(file).ok()?) {
        return None;
    }
    let rows =
        item_file::read(Path::new(file), *encoding, &batch.fields_of(placeholder.axis)).ok()?;
    let mut listed = Vec::with_capacity(rows.rows.len());
    for row in &rows.rows {
        let value = field_of(&axis.source, &row.value, &placeholder.path())?.1.text();
        listed.push(resolver.normalize(&batch.path_of_value(&value)).ok()?.into_owned());
    }
    // No output lies outside the workspace, and the list is no output either.
    listed.retain(|path| !is_outside(path.as_bytes()));
    let pattern = if listed.is_empty() { escape(file) } else { pattern_of(&listed)? };
    resolver.glob(&pattern).ok()
}

/// A glob that covers these paths and little else: the paths themselves, or else what their names have in
/// common in each folder, or else the folders that they begin with.
fn pattern_of(paths: &[String]) -> Option<String> {
    if paths.iter().any(|path| path == ".") {
        return None;
    }
    let exact = || paths.iter().take(MAX_PATTERNS + 1).map(|path| escape(path)).collect();
    let by_folder = || {
        let mut names: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for path in paths {
            let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
            names.entry(folder).or_default().push(name);
        }
        let pattern =
            |(folder, names): (&str, Vec<&str>)| escape(folder) + &pattern_of_names(&names);
        names.into_iter().map(pattern).collect()
    };
    let by_top = || {
        let tops: BTreeSet<&str> = paths.iter().filter_map(|path| path.split('/').next()).collect();
        tops.into_iter().map(escape).collect()
    };
    let ways: [&dyn Fn() -> Vec<String>; 3] = [&exact, &by_folder, &by_top];
    match &ways.into_iter().map(|way| way()).find(|patterns| patterns.len() <= MAX_PATTERNS)?[..] {
        [only] => Some(only.clone()),
        several => Some(format!("{{{}}}", several.join(","))),
    }
}

/// `*`, with the extension if all names have the same.
fn pattern_of_names(names: &[&str]) -> String {
    let extension = names.first().and_then(|name| Some(&name[name.rfind('.')?..]));
    let shared = extension.filter(|extension| names.iter().all(|name| name.ends_with(extension)));
    format!("*{}", escape(shared.unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fuzz;
    use crate::graph::normalize;

    #[test]
    fn the_pattern_covers_every_path() {
        const PIECES: &[&str] = &["a", "b", "/", ".txt", ".", ",", "{", "}", "*", "é"];
        let paths = prop::collection::vec(fuzz::text_of(PIECES, 5), 1..60);
        fuzz::check(300, paths, |texts| {
            let mut paths =
                Vec::from_iter(texts.iter().map(|it| normalize(&format!("./{it}")).into_owned()));
            paths.retain(|path| !is_outside(path.as_bytes()) && (path != "." || texts.len() < 9));
            if let Some(Ok(glob)) =
                pattern_of(&paths).map(|pattern| Glob::parse(&normalize(&pattern)))
            {
                assert!(paths.iter().all(|path| glob.covers(path.as_bytes())), "{}", glob.text());
            }
        });
    }
}
