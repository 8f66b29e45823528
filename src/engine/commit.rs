//! Makes a group of finished tasks durable, in the order that a crash must find them: blobs, then
//! results and the ledger's lines, then the records of `once`, then checkpoints, and under a run key
//! the same on the remote. Only then may any of them be reported.

use std::io;
use std::path::PathBuf;

use jiff::Timestamp;

use super::batch::{Collectors, forget_id};
use super::context::Context;
use super::finished::Finished;
use super::once;
use super::recorder::Recorder;
use crate::digest::Hasher;
use crate::durable::{self, Commit};
use crate::fingerprint::Moment;
use crate::runs::*;

/// Returns the events to report, one for each task.
pub fn commit(
    context: &Context,
    recorder: &Recorder,
    collectors: &Collectors,
    group: &mut [Finished],
) -> io::Result<Vec<Stamped>> {
    // One look at each input serves the whole group, because all of its commands have ended.
    let since =
        group.iter().map(|finished| finished.effect.since).max().unwrap_or_else(Moment::now);
    let valid = group.iter_mut().map(|finished| check_inputs(context, recorder, finished, since));
    let valid: Vec<bool> = valid.collect::<io::Result<_>>()?;

    let mut commit = Commit::default();
    let mut harvests: Vec<_> = group
        .iter_mut()
        .filter_map(|finished| finished.to_commit.as_mut()?.harvest.as_mut())
        .collect();
    harvests.iter_mut().try_for_each(|(harvest, _)| harvest.commit_blobs(&mut commit))?;
    commit.barrier();
    harvests.iter().try_for_each(|(harvest, _)| harvest.commit_result(&mut commit))?;
    // A result that was found may be one whose writer died before it synced the folder.
    commit.sync_folder(context.cache.results_dir());
    let events: Vec<Stamped> =
        group.iter().map(|finished| finished.event(context).into()).collect();
    recorder.ledger.append(&events)?;
    commit.sync_log(recorder.ledger.file());
    commit.barrier();
    let mut once_records = Vec::new();
    for finished in group.iter() {
        once_records.extend(once::add_records(context, recorder, finished, &mut commit)?);
    }
    commit.barrier();
    // A checkpoint names a result in the cache.
    for (finished, &valid) in group.iter().zip(&valid).filter(|(it, _)| !it.memo.adopted) {
        add_checkpoint(context, finished, valid, &mut commit)?;
    }
    commit.barrier();
    let settled: Vec<PathBuf> =
        group.iter().flat_map(|finished| markers_of(context, finished)).collect();
    settled.iter().for_each(|marker| commit.remove(marker.clone()));
    commit.finish()?;
    if let Some(claim) = &context.remote.claim {
        if !once_records.is_empty() {
            claim.mirror(&once_records)?;
        }
        let has_result = |(finished, valid): &(&Finished, &bool)| {
            **valid && finished.task.batch.is_none() && !finished.memo.adopted
        };
        let results = group.iter().zip(&valid).filter(has_result).map(|(it, _)| it.memo.entry);
        let checkpoints =
            group.iter().map(|it| context.dir().checkpoint(&FileStem::of(&it.task.name)));
        claim.mirror_finished(
            context.cache,
            &Vec::from_iter(results),
            &Vec::from_iter(checkpoints.chain(settled)),
        )?;
    }
    for ticket in group.iter().filter_map(|finished| finished.to_commit.as_ref()?.job.as_ref()) {
        // One that stays is removed by the next run.
        let _ = durable::remove_tree(&context.workspace().job_folder(ticket));
    }
    collectors.append(group)?;
    Ok(events)
}

/// The markers that a task's checkpoint makes an end of.
fn markers_of(context: &Context, finished: &Finished) -> impl Iterator<Item = PathBuf> {
    let (workspace, name) = (context.workspace(), &finished.task.name);
    let job = finished.to_commit.as_ref().and_then(|to_commit| to_commit.job.as_ref());
    let invalidation =
        context.markers.invalidation(name).map(|_| workspace.invalidation_path(name));
    invalidation.into_iter().chain(job.map(|_| workspace.submission_path(name)))
}

/// A result made from inputs that changed meanwhile belongs to no key, and is not cached.
fn check_inputs(
    context: &Context,
    recorder: &Recorder,
    finished: &mut Finished,
    since: Moment,
) -> io::Result<bool> {
    let Some(to_commit) = &mut finished.to_commit else { return Ok(true) };
    let reads = to_commit.harvest.as_ref().map_or(&[][..], |(_, reads)| reads);
    let look = || context.inputs.first_change(reads, since, |_| false);
    let Some(changed) = to_commit.changed.or_else(look) else {
        return Ok(true);
    };
    let (name, paths) = (&finished.task.name, &context.graph.paths);
    let (changed, remedy) = (paths.text(changed.path), changed.remedy(paths));
    recorder.warn(format!(
        "the input `{changed}` changed while `{name}` ran, so its result is not cached; {remedy}"
    ))?;
    to_commit.harvest = None;
    let unique = Hasher::of("unstable")
        .digest(&finished.memo.key)
        .field(context.run.run_id.0.to_bytes())
        .finish();
    // The memo still shows that the outputs are weaver's own, and answers for no key.
    finished.memo.entry = unique;
    if finished.task.outputs.is_empty() {
        finished.passed.output_hash = unique;
    }
    to_commit.line.iter_mut().for_each(|line| forget_id(line, unique));
    Ok(false)
}

fn add_checkpoint(
    context: &Context,
    finished: &Finished,
    valid: bool,
    commit: &mut Commit,
) -> io::Result<()> {
    let (task, memo) = (finished.task, finished.memo);
    let stem = FileStem::of(&task.name);
    let path = context.dir().checkpoint(&stem);
    let is_new = finished.to_commit.as_ref().is_some_and(|to_commit| to_commit.harvest.is_some());
    if let Some(Kept { run, checkpoint: Some(same), .. }) = context.checkpoints.get(&task.name)
        && finished.outcome == Outcome::Reused
        && !is_new
        && valid
        && (task.batch.is_some() || same.entry() == Some(memo.entry))
        && same.output_hash == memo.output_hash
    {
        commit.link(context.workspace().run(*run).checkpoint(&stem), path, same.encode());
        return Ok(());
    }
    let checkpoint = Checkpoint {
        schema_version: Version,
        node_id: task.name.to_string(),
        timestamp: Timestamp::now(),
        cache_keys: if valid && memo.entry != memo.key {
            vec![memo.key, memo.entry]
        } else {
            vec![memo.key]
        },
        output_hash: finished.passed.output_hash,
        valid,
        run_id: context.run.run_id,
        batch: task.batch.is_some(),
        forced: finished.to_commit.as_ref().is_some_and(|to_commit| to_commit.forced),
        checksum: String::new(),
    };
    commit.put(&path, &checkpoint.sealed().encode())
}
