use super::*;
use crate::resume::fixtures::{ENTRY, KEY, OTHER, RUN, checkpoint, job, lost_checkpoint, success};
use crate::runs::StartRecord;

/// A cacheable task of which nothing is known, until a row of a table says more.
struct Case {
    facts: Facts<'static>,
    disk: Disk,
}

struct Disk {
    outputs: Digest,
    local: Cached<()>,
    remote: Cached<()>,
    has_failing_observation: bool,
    start: StartRecord,
}

impl Lookups for Disk {
    type Candidate = ();

    fn outputs(&mut self) -> Result<Digest, Failure> {
        Ok(self.outputs)
    }

    fn holds(&mut self, _: &Memo) -> bool {
        !self.has_failing_observation
    }

    fn result(&mut self, source: Source, _: Digest) -> Result<Cached<()>, Failure> {
        let cached = if source == Source::Local { &self.local } else { &self.remote };
        Ok(match cached.clone() {
            Cached::Hit(hit) => Cached::Hit(Hit { source, ..hit }),
            other => other,
        })
    }

    fn doubt_facts(&mut self) -> DoubtFacts {
        self.start.doubt_facts()
    }
}

fn hit(change: fn(&mut Hit<()>)) -> Cached<()> {
    let mut hit = Hit {
        candidate: (),
        source: Source::Local,
        memo: Memo::of_hash(KEY),
        is_in_place: false,
        unrestorable: None,
        other_workspace: None,
        is_of_unknown_workspace: false,
        tracked_files: TrackedChange::Unknown,
    };
    change(&mut hit);
    Cached::Hit(hit)
}

fn apply(case: &mut Case, fact: &str) {
    let Case { facts, disk } = case;
    match fact {
        "unknown key" => facts.planner.key = None,
        "group" => facts.is_group = true,
        "uncached" => facts.planner.cacheable = false,
        "once" => facts.once = true,
        "clean" => facts.planner.clean = true,
        "invalidated" => facts.planner.invalidated = true,
        "upstream changed" => facts.planner.upstream_changed = true,
        "checkpoint" => facts.planner.checkpoint = Some(checkpoint(KEY)),
        "old checkpoint" => facts.planner.checkpoint = Some(checkpoint(OTHER)),
        "success" => facts.planner.success = Some(success()),
        "memo" => facts.memo = Some(Memo::of_hash(KEY)),
        "observed change" => (disk.has_failing_observation, disk.local) = (true, Cached::Outdated),
        "old memo" => facts.memo = Some(Memo::of_hash(OTHER)),
        "partial memo" => facts.memo = Some(Memo { needs_entry: true, ..Memo::of_hash(KEY) }),
        "job" => facts.job = Some(job(KEY)),
        "old job" => facts.job = Some(job(OTHER)),
        "job invalidated" => facts.job_is_invalidated = true,
        "line" => facts.line = Some(ENTRY),
        "may adopt" => facts.may_adopt_line = true,
        "mirrored" => facts.needs_every_result = true,
        "resume" => facts.asked_to_resume = true,
        "edge" => facts.id_in_place = Some(ENTRY),
        "memo in place" => facts.memo = Some(Memo { entry: ENTRY, ..Memo::of_hash(KEY) }),
        "clean by times" => facts.ruling = Ruling::Clean,
        "forced" => facts.ruling = Ruling::Dirty("forced".into()),
        "due" => facts.ruling = Ruling::Due,
        "new dyndep" => facts.ruling = Ruling::Later("new dyndep"),
        "edited" => disk.outputs = OTHER,
        "started" => disk.start = StartRecord::Unfinished(RUN),
        "finished" => disk.start = StartRecord::Finished(RUN),
        "lost checkpoint" => facts.planner.checkpoint = Some(lost_checkpoint(KEY)),
        "hit" => disk.local = hit(|_| ()),
        "in place" => disk.local = hit(|it| it.is_in_place = true),
        "damaged" => disk.local = Cached::Damaged("torn".into()),
        "no blob" => disk.local = hit(|it| it.unrestorable = Some("no blob".into())),
        "foreign" => disk.local = hit(|it| it.other_workspace = Some("/x".into())),
        "old venv" => disk.local = hit(|it| it.is_of_unknown_workspace = true),
        "git edit" => disk.local = hit(|it| it.tracked_files = TrackedChange::Changed),
        "remote" => disk.remote = hit(|_| ()),
        "remote in place" => disk.remote = hit(|it| it.is_in_place = true),
        _ => assert_eq!(fact, "", "no such fact"),
    }
}

fn need(facts: &str) -> String {
    let planner = PlannerFacts { key: Some(KEY), cacheable: true, ..PlannerFacts::default() };
    let disk = Disk {
        has_failing_observation: false,
        outputs: KEY,
        local: Cached::Miss,
        remote: Cached::Miss,
        start: StartRecord::Absent,
    };
    let mut case = Case { facts: Facts { planner, ..Facts::default() }, disk };
    for fact in facts.split(", ") {
        apply(&mut case, fact);
    }
    match check(&case.facts, &mut case.disk).unwrap() {
        Need::Nothing(UpToDate { proof: Proof::Result(_), basis, .. }) => {
            format!("nothing Result {basis:?}")
        }
        Need::Nothing(it) => format!("nothing {:?} {:?}", it.proof, it.basis),
        Need::Capture(_, basis) => format!("capture {basis:?}"),
        Need::Restore(hit, basis) => format!("restore {:?} {basis:?}", hit.source),
        Need::Reattach(LeftJob { outdated: Some(cause), .. }) => format!("cancel: {cause}"),
        Need::Reattach(job) => format!("reattach {:?}", job.why),
        Need::Ask(_, why) => format!("ask {why:?}"),
        Need::Execute(Why::Lost(loss)) => format!("execute {loss:?}"),
        Need::Execute(why) => format!("execute {why:?}"),
        Need::Later(reason) => format!("later: {reason}"),
        Need::Unknown(None) => "unknown".into(),
        Need::Unknown(Some(_)) => "unknown, in doubt".into(),
    }
}

#[test]
fn every_need_and_every_reason() {
    for (facts, expected) in [
        ("group", "nothing Group NoCheckpoint"),
        ("memo", "nothing Memo NoCheckpoint"),
        ("memo, checkpoint", "nothing Memo Checkpoint"),
        ("memo, old checkpoint, in place", "nothing Result OutdatedCheckpoint"),
        ("partial memo, in place", "nothing Result NoCheckpoint"),
        ("memo, mirrored, in place", "nothing Result NoCheckpoint"),
        ("memo, mirrored", "capture NoCheckpoint"),
        ("remote in place", "nothing Result NoCheckpoint"),
        ("once, uncached, success, clean", "nothing Memo Checkpoint"),
        ("line, may adopt, remote", "nothing CollectedLine NoCheckpoint"),
        ("line, may adopt, uncached", "nothing CollectedLine NoCheckpoint"),
        ("memo, edited, hit, remote", "restore Local NoCheckpoint"),
        ("old memo, hit", "restore Local NoCheckpoint"),
        ("checkpoint, uncached, hit, started", "restore Local Checkpoint"),
        ("checkpoint, upstream changed, hit", "restore Local NoCheckpoint"),
        ("checkpoint, old venv", "restore Local Checkpoint"),
        ("checkpoint, uncached, git edit, resume", "restore Local Checkpoint"),
        ("old checkpoint, hit", "restore Local OutdatedCheckpoint"),
        ("remote", "restore Remote NoCheckpoint"),
        ("damaged, remote", "restore Remote NoCheckpoint"),
        ("checkpoint, observed change, remote", "restore Remote OutdatedCheckpoint"),
        ("no blob, remote", "restore Remote NoCheckpoint"),
        ("foreign, remote", "restore Remote NoCheckpoint"),
        ("job, memo, started", "reattach NoCheckpoint"),
        ("job, old checkpoint", "reattach Changed"),
        ("old job", "cancel: what it depends on has changed"),
        ("job, job invalidated", "cancel: it was invalidated"),
        ("started", "ask NoCheckpoint"),
        ("once, uncached, success, edited, started", "ask Lost(Evicted)"),
        ("", "execute NoCheckpoint"),
        ("line", "execute NoCheckpoint"),
        ("uncached, memo, in place", "execute NoCheckpoint"),
        ("memo, mirrored, edited", "execute NoCheckpoint"),
        ("clean, memo, hit, remote, line, may adopt", "execute Clean"),
        ("invalidated, memo, hit, remote", "execute Invalidated"),
        ("old checkpoint, memo", "execute Changed"),
        ("memo, observed change, line, may adopt", "execute NoCheckpoint"),
        ("memo, checkpoint, observed change", "execute Changed"),
        ("memo, checkpoint, uncached, observed change, remote", "execute Changed"),
        ("checkpoint, upstream changed, uncached, hit", "execute UpstreamChanged"),
        ("checkpoint, uncached, git edit", "execute TrackedFileChanged"),
        ("checkpoint, memo, mirrored", "execute Evicted"),
        ("damaged, line, may adopt", "execute Damaged(\"torn\")"),
        ("no blob", "execute Unrestorable(\"no blob\")"),
        ("foreign", "execute OtherWorkspace(\"/x\")"),
        ("old venv", "execute UnknownWorkspace"),
        ("edge, memo in place", "nothing Memo NoCheckpoint"),
        ("memo in place", "execute NoCheckpoint"),
        ("edge, clean by times, edited", "nothing Memo NoCheckpoint"),
        ("edge, clean by times, invalidated", "execute Invalidated"),
        ("edge, forced, memo, checkpoint, hit", "execute Dirty(\"forced\")"),
        ("edge, due, memo, hit", "execute EditUndone"),
        ("edge, new dyndep, memo, invalidated", "later: new dyndep"),
        ("unknown key", "unknown"),
        ("unknown key, group, uncached", "unknown"),
        ("unknown key, started", "unknown, in doubt"),
        ("unknown key, started, job", "unknown"),
        ("unknown key, finished, checkpoint", "unknown"),
        ("unknown key, finished, lost checkpoint", "unknown, in doubt"),
        ("lost checkpoint, hit", "execute Checkpoint(\"gone\")"),
        ("lost checkpoint, remote", "restore Remote NoCheckpoint"),
        ("unknown key, uncached, checkpoint", "unknown"),
        ("unknown key, uncached, may adopt", "unknown"),
        ("unknown key, uncached, once, clean", "unknown"),
        ("unknown key, uncached, once, invalidated", "execute Invalidated"),
        ("unknown key, clean", "execute Clean"),
        ("unknown key, uncached, started", "ask NoCheckpoint"),
        ("unknown key, uncached, started, job", "execute NoCheckpoint"),
    ] {
        assert_eq!(need(facts), expected, "given: {facts}");
    }
}
