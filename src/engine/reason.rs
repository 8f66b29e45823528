//! Why a task executes, in words. Where its key has changed, the reason names the part.

use super::observe::{Judge, Verdict};
use hashbrown::HashSet;

use super::context::Context;
use crate::cache::StoredEntry;
use crate::fingerprint::{Difference, Fingerprint, Moment, differences};
use crate::graph::Task;
use crate::resume::{Loss, Why};

pub const TAKEN_AS_DONE: &str = "in doubt, and taken as done on request";

pub fn reason(context: &Context, task: &Task, why: &Why, now: &Fingerprint) -> String {
    fixed_reason(task, why).unwrap_or_else(|| changes_since_last_success(context, task, now))
}

/// Why a service is started.
pub fn service_reason(context: &Context, service: &Task) -> &'static str {
    match context.service_needs.targets.contains(&service.id) {
        true => "it is a service that is asked for",
        false => "a task that needs it has to execute",
    }
}

/// The reason, where it needs no comparison of keys.
pub fn fixed_reason(task: &Task, why: &Why) -> Option<String> {
    let reason = match why {
        Why::Changed => return None,
        Why::UpstreamChanged | Why::NoCheckpoint if task.cacheable => return None,
        Why::Lost(loss) => return Some(loss.to_string()),
        Why::Dirty(cause) => cause,
        Why::EditUndone => "a file that it changes has been made anew",
        Why::Invalidated if task.edge.is_some() => {
            "it did not finish when it last ran, or was invalidated by hand"
        }
        Why::Clean => "--mode clean",
        Why::Invalidated => "invalidated by hand",
        Why::Audited => "it is audited",
        Why::InputChangedWhileRunning => "an input changed while it last ran",
        Why::TrackedFileChanged => "it declares no inputs, and a file that git tracks has changed",
        Why::UpstreamChanged => "something upstream changed or executed",
        Why::NoCheckpoint if task.options.once => {
            "it has `once`, and has not succeeded for this key"
        }
        Why::NoCheckpoint if task.options.cache.is_some() => "cache = false",
        Why::NoCheckpoint if !task.options.idempotent => "idempotent = false, so it is not cached",
        Why::NoCheckpoint => "it declares no inputs or outputs, so it is not cached",
    };
    Some(reason.into())
}

/// In the key's parts, and then in what the command read.
pub fn differences_from(
    context: &Context,
    task: &Task,
    last: &StoredEntry,
    now: &Fingerprint,
) -> Vec<Difference> {
    let mut all =
        differences(&last.entry.parts, now, |digest| context.cache.read_blob(last, digest));
    let declared: HashSet<String> = all.iter().map(|it| it.name.clone()).collect();
    let observed = Judge::new(context, task, Moment::START).differences(last);
    all.extend(observed.into_iter().filter(|it| !declared.contains(&it.name)));
    all
}

pub fn changes_since_last_success(context: &Context, task: &Task, now: &Fingerprint) -> String {
    let memo = context.memos.get(&task.name);
    let last = context.last_success(task);
    if let Some(other) = last.as_ref().and_then(|it| it.entry.foreign_workspace(&context.inputs)) {
        return Loss::OtherWorkspace(other).to_string();
    }
    if let Some(memo) = memo
        && task.cacheable
        && memo.key == now.key
        && !context.is_cached(&memo)
        && (task.edge.is_none() || memo.observations.is_none())
    {
        return "its last result was not cached".into();
    }
    let Some(last) = last else {
        return match memo {
            Some(memo) if memo.key == now.key && memo.observations.is_none() => {
                "its outputs changed, and its result has left the cache".into()
            }
            Some(_) => "the cache has no result for its inputs".into(),
            None => "no earlier result".into(),
        };
    };
    match &differences_from(context, task, &last, now)[..] {
        [] if last.entry.key == now.key => {
            match Judge::new(context, task, Moment::START).of_result(&last, |_| None) {
                Verdict::Unfit(cause) | Verdict::Unreadable(cause) => cause.into(),
                Verdict::Holds | Verdict::Refuted => "its last result was not cached".into(),
            }
        }
        changes => in_few_words(changes),
    }
}

/// For a service that is restarted, and so has no result to compare with.
pub fn changes_between(then: &Fingerprint, now: &Fingerprint) -> String {
    in_few_words(&differences(&then.parts, now, |digest| then.manifest(digest)))
}

fn in_few_words(changes: &[Difference]) -> String {
    match changes {
        [] => "the way its inputs are declared changed".into(),
        [only] => only.to_string(),
        [first, second] => format!("{first}, {second}"),
        [first, rest @ ..] => format!("{first}, and {} more changes", rest.len()),
    }
}
