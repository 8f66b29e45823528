//! The check: the one function that says what a task or an item needs, and why. A run, a dry run,
//! `explain` and `status` all ask it, so they cannot disagree.
//!
//! It asks the planner what the checkpoint and the markers say, tries the outputs and the two caches,
//! and last asks whether there is doubt. It works on values, which `facts.rs` gathers.

use crate::cache;
use crate::digest::Digest;
use crate::fingerprint::Memo;
use crate::resume::{
    Decision, Doubt, DoubtFacts, Loss, PlannerFacts, Why, decide, doubt, without_checkpoint,
};
use crate::runs::{Failure, Submission};

/// What an action needs. `E` is whatever the caller wants back of a cached result.
#[derive(Debug)]
pub enum Need<E> {
    Nothing(UpToDate<E>),
    /// Its outputs are as this memo has them, but the cache has lost the result and the mirror needs it.
    Capture(Memo, Basis),
    Restore(Hit<E>, Basis),
    /// An earlier run left a job, which may be writing the outputs.
    Reattach(LeftJob),
    /// It would execute, but may have had its effect already. A person must decide.
    Ask(Doubt, Why),
    Execute(Why),
    /// It is left for a later run, for this reason.
    Later(&'static str),
    /// Its key is not known yet, and would decide. The doubt applies if it turns out to execute.
    Unknown(Option<Doubt>),
}

#[derive(Debug)]
pub struct UpToDate<E> {
    pub memo: Memo,
    pub proof: Proof<E>,
    pub basis: Basis,
}

#[derive(Debug)]
pub struct LeftJob {
    pub record: Box<Submission>,
    /// Why its result would not do. It is then cancelled, and the task is checked again.
    pub outdated: Option<&'static str>,
    pub why: Why,
}

/// How it is known that an action needs nothing.
#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "it is made and matched at once, and never stored")]
pub enum Proof<E> {
    /// It has no result: it is a group or a service.
    Group,
    /// The index, or the record of `once`, knows these very outputs for this key.
    Memo,
    /// The outputs are those of a cached result.
    Result(Hit<E>),
    /// It is an item whose line is in the collect file, as after a move to another machine.
    CollectedLine,
}

/// What part the task's checkpoint has in a cache hit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Basis {
    /// It holds, or the task's `once` success does: the task is reused.
    Checkpoint,
    /// It no longer holds. A new one must take its place, and those downstream are outdated too.
    OutdatedCheckpoint,
    NoCheckpoint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Local,
    Remote,
}

/// What Ninja's own rules say of an edge of a manifest.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Ruling {
    /// Nothing: its results decide, as those of any task do.
    #[default]
    ByResults,
    /// It needs nothing, unless it has been invalidated.
    Clean,
    /// It executes, for this reason, and no result of it will be of use.
    Dirty(String),
    /// It executes, to change another edge's file again.
    Due,
    Later(&'static str),
}

/// What is known of an action without reading anything but its records.
#[derive(Default)]
pub struct Facts<'a> {
    pub planner: PlannerFacts<'a>,
    /// It has no result: it is a group or a service.
    pub is_group: bool,
    pub once: bool,
    pub ruling: Ruling,
    /// The id of the result that an edge of a manifest has, if that holds only in place.
    pub id_in_place: Option<Digest>,
    pub memo: Option<Memo>,
    pub job: Option<Box<Submission>>,
    pub job_is_invalidated: bool,
    /// The digest of an item's line in the collect file, and whether a line may stand for a result.
    pub line: Option<Digest>,
    pub may_adopt_line: bool,
    /// The journal's mirror needs a cached result even of a task that is up to date.
    pub needs_every_result: bool,
    /// The person asked to go on with a run, and not just for up-to-date results.
    pub asked_to_resume: bool,
}

/// The facts that cost I/O. The check asks for each only if its answer depends on it.
pub trait Lookups {
    type Candidate;

    /// The digest of the outputs as they are on disk, comparable with a memo's.
    fn outputs(&mut self) -> Result<Digest, Failure>;
    /// Whether a memo's observations hold, and are all that is wanted of them.
    fn holds(&mut self, memo: &Memo) -> bool;
    /// Given the key itself as `id`, it finds any of the key's results that holds.
    fn result(&mut self, source: Source, id: Digest) -> Result<Cached<Self::Candidate>, Failure>;
    fn doubt_facts(&mut self) -> DoubtFacts;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cached<E> {
    Hit(Hit<E>),
    Miss,
    /// There is a result, but what its command read has changed, or was not seen.
    Outdated,
    Damaged(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hit<E> {
    pub candidate: E,
    pub source: Source,
    pub memo: Memo,
    /// The outputs on disk are this result's.
    pub is_in_place: bool,
    /// Why a restore would fail, or has.
    pub unrestorable: Option<String>,
    /// It is not relocatable, and holds only at this other path.
    pub other_workspace: Option<String>,
    /// It is not relocatable, and does not say where it was made.
    pub is_of_unknown_workspace: bool,
    pub tracked_files: TrackedChange,
}

/// For a task that declares no files: whether those that git tracks are as when its result was made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TrackedChange {
    Same,
    Changed,
    Unknown,
}

pub fn check<L: Lookups>(facts: &Facts, lookups: &mut L) -> Result<Need<L::Candidate>, Failure> {
    let decision = decide(&facts.planner);
    let Some(key) = facts.planner.key else {
        return Ok(without_key(facts, decision, lookups));
    };
    if facts.is_group {
        return Ok(nothing(Memo::of_hash(key), Proof::Group, Basis::NoCheckpoint));
    }
    if let Some(job) = &facts.job {
        return Ok(reattach(facts, job, key, decision));
    }
    match (&facts.ruling, decision) {
        (Ruling::Later(reason), _) => Ok(Need::Later(reason)),
        (_, Decision::Execute(why)) if why.is_forced() && facts.id_in_place.is_some() => {
            Ok(Need::Execute(why))
        }
        (Ruling::Dirty(cause), _) => Ok(Need::Execute(Why::Dirty(cause.clone()))),
        (Ruling::Due, _) => Ok(Need::Execute(Why::EditUndone)),
        (Ruling::Clean, _) => {
            let without_result = Memo { outside_cache: true, ..Memo::of_hash(key) };
            let memo = facts.memo.filter(|memo| memo.key == key).unwrap_or(without_result);
            Ok(nothing(memo, Proof::Memo, Basis::NoCheckpoint))
        }
        (Ruling::ByResults, decision) => follow(decision, key, facts, lookups),
    }
}

fn follow<L: Lookups>(
    decision: Decision,
    key: Digest,
    facts: &Facts,
    lookups: &mut L,
) -> Result<Need<L::Candidate>, Failure> {
    // Which result would do, and why the task executes if that is not to be had.
    let (id, basis, why) = match decision {
        // The local cache has lost its checkpoint's result, which the remote may still have.
        Decision::Execute(why @ Why::Lost(_)) if facts.planner.cacheable => {
            let remote = from_remote(facts, key, Basis::NoCheckpoint, lookups)?;
            return Ok(remote.unwrap_or_else(|| execute(why, lookups)));
        }
        Decision::Execute(why) => {
            return Ok(adopt_line(facts, key, &why).unwrap_or_else(|| execute(why, lookups)));
        }
        Decision::Reuse { result_id } => (result_id, Basis::Checkpoint, Why::Lost(Loss::Evicted)),
        Decision::TryCache(why @ (Why::Changed | Why::InputChangedWhileRunning)) => {
            (key, Basis::OutdatedCheckpoint, why)
        }
        Decision::TryCache(why) => (key, Basis::NoCheckpoint, why),
    };

    // The usual case, which does not open the cache.
    let is_wanted = |memo: &Memo| {
        let is_of_key = || {
            Some(memo.entry) == facts.id_in_place
                || memo.entry == cache::id_with_observations(key, memo.observations)
        };
        memo.entry == id || (id == key && is_of_key())
    };
    let index_memo = facts.memo.filter(|memo| {
        memo.key == key && is_wanted(memo) && !memo.needs_entry && lookups.holds(memo)
    });
    let needs_result = |memo: Memo| {
        facts.once
            || basis == Basis::OutdatedCheckpoint
            || (facts.needs_every_result && !memo.outside_cache)
    };
    if let Some(memo) = index_memo
        && !needs_result(memo)
        && lookups.outputs()? == memo.outputs
    {
        return Ok(nothing(memo, Proof::Memo, basis));
    }

    let local = lookups.result(Source::Local, id)?;
    // The record of a `once` success still holds when the cache has lost its result.
    if !matches!(local, Cached::Hit(_))
        && let Some(memo) = facts.planner.success.as_ref().and_then(|success| success.memo(key))
        && lookups.outputs()? == memo.outputs
    {
        return Ok(nothing(memo, Proof::Memo, basis));
    }
    let why = match local {
        Cached::Hit(hit) => match use_hit(facts, hit, basis) {
            Ok(need) => return Ok(need),
            Err(why) => why,
        },
        Cached::Damaged(cause) => Why::Lost(Loss::Damaged(cause)),
        Cached::Outdated if basis == Basis::Checkpoint => {
            return follow(without_checkpoint(&facts.planner, Why::Changed), key, facts, lookups);
        }
        Cached::Outdated => why,
        Cached::Miss => match adopt_line(facts, key, &why) {
            Some(need) => return Ok(need),
            None => why,
        },
    };

    if let Some(need) = from_remote(facts, id, basis, lookups)? {
        return Ok(need);
    }
    // The outputs are right, and only the mirror lacks a result, so they are captured again.
    if let Some(memo) = index_memo
        && facts.needs_every_result
        && basis != Basis::Checkpoint
        && lookups.outputs()? == memo.outputs
    {
        return Ok(Need::Capture(memo, basis));
    }
    Ok(execute(why, lookups))
}

fn from_remote<L: Lookups>(
    facts: &Facts,
    id: Digest,
    basis: Basis,
    lookups: &mut L,
) -> Result<Option<Need<L::Candidate>>, Failure> {
    let Cached::Hit(hit) = lookups.result(Source::Remote, id)? else { return Ok(None) };
    Ok(use_hit(facts, hit, basis).ok())
}

fn nothing<E>(memo: Memo, proof: Proof<E>, basis: Basis) -> Need<E> {
    Need::Nothing(UpToDate { memo, proof, basis })
}

/// What a cache hit leaves to do, or why it is of no use.
fn use_hit<E>(facts: &Facts, hit: Hit<E>, basis: Basis) -> Result<Need<E>, Why> {
    if let Some(other) = hit.other_workspace {
        return Err(Why::Lost(Loss::OtherWorkspace(other)));
    }
    if hit.tracked_files == TrackedChange::Changed && !facts.asked_to_resume {
        return Err(Why::TrackedFileChanged);
    }
    if hit.is_in_place {
        return Ok(nothing(hit.memo, Proof::Result(hit), basis));
    }
    if hit.is_of_unknown_workspace && basis != Basis::Checkpoint {
        return Err(Why::Lost(Loss::UnknownWorkspace));
    }
    if let Some(cause) = hit.unrestorable {
        return Err(Why::Lost(Loss::Unrestorable(cause)));
    }
    Ok(Need::Restore(hit, basis))
}

/// Takes an item without a checkpoint as done if the collect file has a line for its key.
fn adopt_line<E>(facts: &Facts, key: Digest, why: &Why) -> Option<Need<E>> {
    let line = facts.line.filter(|_| facts.may_adopt_line && *why == Why::NoCheckpoint)?;
    Some(nothing(cache::memo_of_line(key, line), Proof::CollectedLine, Basis::NoCheckpoint))
}

fn reattach<E>(facts: &Facts, job: &Submission, key: Digest, decision: Decision) -> Need<E> {
    let outdated = if job.key != key {
        Some("what it depends on has changed")
    } else if facts.job_is_invalidated {
        Some("it was invalidated")
    } else {
        None
    };
    let why = match decision {
        Decision::Execute(why) | Decision::TryCache(why) => why,
        Decision::Reuse { .. } => Why::NoCheckpoint,
    };
    Need::Reattach(LeftJob { record: Box::new(job.clone()), outdated, why })
}

fn execute<L: Lookups>(why: Why, lookups: &mut L) -> Need<L::Candidate> {
    match doubt(&lookups.doubt_facts()) {
        Some(doubt) => Need::Ask(doubt, why),
        None => Need::Execute(why),
    }
}

/// Even without its key it may be plain that no key would spare a task an execution.
fn without_key<L: Lookups>(
    facts: &Facts,
    decision: Decision,
    lookups: &mut L,
) -> Need<L::Candidate> {
    let is_certain = |why: &Why| match why {
        Why::Invalidated => true,
        _ if facts.once => false,
        Why::Clean | Why::Audited => true,
        Why::NoCheckpoint if facts.may_adopt_line => false,
        _ => !facts.planner.cacheable,
    };
    match decision {
        _ if facts.is_group => Need::Unknown(None),
        // A job will say itself how it ended, so its task is in no doubt so far.
        Decision::Execute(why) if is_certain(&why) && facts.job.is_some() => Need::Execute(why),
        _ if facts.job.is_some() => Need::Unknown(None),
        Decision::Execute(why) if is_certain(&why) => execute(why, lookups),
        Decision::Execute(_) if !facts.once => Need::Unknown(doubt(&lookups.doubt_facts())),
        // One that has finished will most likely be reused, so that alone is no cause to ask.
        _ => Need::Unknown(
            doubt(&lookups.doubt_facts()).filter(|it| !matches!(it, Doubt::Finished(_))),
        ),
    }
}

#[cfg(test)]
mod tests;
