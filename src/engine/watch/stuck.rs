//! A service that does not get ready must not keep a watch from the save that mends it.

use std::time::Duration;

use crate::engine::context::Context;
use crate::fingerprint::{Fingerprint, Moment, PathState, first_change};
use crate::graph::PathId;
use crate::runner::PATIENCE;

/// Whether to give up on a service, and leave it to a further run. That is so at once if the graph or one
/// of its own inputs has changed. Any other source may not reach it, and counts only after a long wait.
/// `began` is on the file system's clock.
pub fn is_wait_in_vain(
    context: &Context,
    fingerprint: &Fingerprint,
    began: i64,
    waited: Duration,
) -> bool {
    let Context { graph, inputs, request, .. } = context;
    let Some(watch) = &request.watch else { return false };
    let now = Moment::now();
    let is_edited = |path: &PathId| {
        graph.owner(*path, None).is_none()
            && matches!(inputs.files.stat(*path, now), Ok(PathState::File(file)) if file.has_changed_after(began))
    };
    let of_own = || first_change(inputs, &fingerprint.reads, now, |_| false).map(|it| it.path);
    let of_others =
        || (waited >= PATIENCE).then(|| inputs.files.hashed().into_iter().find(is_edited))?;
    let path = match watch.consulted.is_current() {
        true if watch.is_patient => None,
        true => of_own().or_else(of_others).map(|path| graph.paths.text(path).into_owned()),
        false => Some(graph.file.clone()),
    };
    let Some(path) = path else { return false };
    watch.noted.lock().abandoned_for = Some(path);
    true
}
