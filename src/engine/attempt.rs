//! One attempt at a task, in its job slot: clear its outputs, run its command, and harvest what it
//! made or leave a receipt of how it failed.

use std::cell::LazyCell;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use jiff::Timestamp;

use super::batch::collect_line;
use super::context::{Context, Passed, Upstream};
use super::doubts::Answers;
use super::finished::{Finished, Settled, ToCommit};
use super::recorder::Recorder;
use crate::cache::{self, Handoff, Harvest};
use crate::digest::{Digest, Hasher};
use crate::durable::{self, Commit, Staged, if_present};
use crate::fingerprint::{Fingerprint, Found, Moment};
use crate::graph::{PathId, Span, Task};
use crate::resume::Why;
use crate::runner::{Cut, Ended, Job, Runner, Stop};
use crate::runs::*;

/// A task may have waited long for its slot. Files that were looked at longer ago than this are
/// looked at again, so that it starts from the key of what it will really read.
const FRESH: Duration = Duration::from_secs(1);

/// The means to execute tasks.
pub struct Executor<'e, 'c> {
    pub context: &'c Context<'c>,
    pub recorder: &'e Recorder<'e>,
    pub runner: &'e dyn Runner,
    pub stop: &'e Stop,
    pub answers: &'e Answers,
}

/// An attempt, or a look at a task, that did not succeed.
pub struct Setback {
    pub failure: Box<Failure>,
    pub key: Option<Digest>,
    pub may_retry: bool,
    pub duration: Duration,
}

impl<E: Into<Failure>> From<E> for Setback {
    fn from(failure: E) -> Self {
        Self {
            failure: Box::new(failure.into()),
            key: None,
            may_retry: false,
            duration: Duration::ZERO,
        }
    }
}

/// What a command left besides its outputs.
#[derive(Default)]
struct Made<'a> {
    stdout: &'a [u8],
    handoff: Option<Handoff>,
    log: Option<PathBuf>,
    duration: Duration,
    /// What lay at the outputs when it started.
    kept: HashMap<PathId, Found>,
}

/// The files through which a command and weaver exchange values. The next run removes what is left.
struct Exchange {
    handoff: PathBuf,
    upstream: Option<PathBuf>,
}

impl<'c> Executor<'_, 'c> {
    /// `exited` is called when the command has succeeded, and frees its slot. One that fails keeps
    /// it, so that no other task starts before the failure is known. `None` if the run was stopped
    /// before the command could start.
    pub fn attempt(
        &self,
        task: &'c Task,
        upstream: Upstream,
        attempt: u32,
        exited: impl FnOnce(),
    ) -> Result<Option<Finished<'c>>, Setback> {
        let context = self.context;
        let upstream =
            Upstream { since: upstream.since.max(Moment::now().earlier_by(FRESH)), ..upstream };
        let fingerprint = context.fingerprint(task, upstream.since)?;
        let key = fingerprint.key;
        let why = match context.settle(
            self.recorder,
            task,
            context.assess(task, key, upstream, None)?,
        )? {
            Settled::Finished(finished) => return Ok(Some(finished)),
            Settled::MustExecute(why) => why,
        };
        if self.stop.signal().is_some() {
            return Ok(None);
        }
        let result = self.execute(task, fingerprint, &why, attempt, exited);
        result.map(Some).map_err(|setback| Setback { key: Some(key), ..setback })
    }

    fn execute(
        &self,
        task: &'c Task,
        fingerprint: Fingerprint,
        why: &Why,
        attempt: u32,
        exited: impl FnOnce(),
    ) -> Result<Finished<'c>, Setback> {
        let (context, key) = (self.context, fingerprint.key);
        let subject = || context.subject(task, Some(key));
        let is_guarded = !task.options.idempotent || context.markers.start(&task.name).is_some();
        if let Some(decision) =
            (attempt == 1).then(|| self.answers.decide(context, task)).transpose()?.flatten()
        {
            self.recorder.emit(Event::InDoubtDecided { subject: subject(), decision })?;
            if decision == Choice::Skip {
                self.record_start(task)?;
                let mut finished = self.harvest(
                    task,
                    fingerprint,
                    Made { kept: cache::glance(&context.inputs, task)?, ..Made::default() },
                )?;
                (finished.outcome, finished.reason) =
                    (Outcome::Reused, "in doubt, and taken as done on request".into());
                return Ok(finished);
            }
        }
        let reason = context.reason(task, why, &fingerprint);
        let kept = context.clear_outputs(self.recorder, task)?;
        let exchange = Exchange::new(context, task)?;
        let job = self.job(task, key, attempt, &exchange);
        let log_name = RunDir::log_name(&FileStem::of(&task.name), attempt);
        let announce = |log: &_| self.recorder.observer.output(log);
        let mut log =
            LogWriter::new(task.name.clone(), context.dir().path().join(&log_name), &announce);
        self.recorder.emit(Event::TaskStarted {
            subject: subject(),
            attempt,
            reason: reason.clone(),
        })?;
        if is_guarded {
            self.record_start(task)?;
        }
        let (start_time, started) = (Timestamp::now(), Instant::now());
        let ended = self.runner.run(&job, &mut log);
        let duration = started.elapsed();
        let (log, ended) = (log.close()?, ended?);
        if ended.succeeded()
            && cache::missing_output(&context.inputs, task, Moment::now())
                .is_ok_and(|missing| missing.is_none())
        {
            exited();
        }
        let log_name = log.as_ref().map(|_| log_name);
        let harvested = match ended.succeeded() {
            true => exchange.take_handoff().and_then(|handoff| {
                self.harvest(
                    task,
                    fingerprint,
                    Made { stdout: &ended.stdout, handoff, log, duration, kept },
                )
            }),
            false => Err(failure_of(task, &ended)),
        };
        match harvested {
            Ok(mut finished) => {
                (finished.reason, finished.effect.marked) = (reason.into(), why.marks_downstream());
                if let Some(to_commit) = &mut finished.to_commit {
                    (to_commit.log, to_commit.forced) =
                        (log_name, matches!(why, Why::Clean | Why::Invalidated));
                }
                Ok(finished)
            }
            Err(failure) => {
                let failure = Failure { log: log_name, ..failure };
                self.leave_receipt(task, attempt, &failure, &ended, start_time, is_guarded)?;
                let may_retry = failure.failure_class == FailureClass::Execution
                    && (task.options.idempotent || ended.failed_by_itself());
                Err(Setback { failure: Box::new(failure), key: None, may_retry, duration })
            }
        }
    }

    fn job<'j>(
        &'j self,
        task: &'j Task,
        key: Digest,
        attempt: u32,
        exchange: &Exchange,
    ) -> Job<'j> {
        let (context, run) = (self.context, &self.context.run);
        let is_worker = task.item.is_some() && task.options.persistent;
        let name = if is_worker { context.family(task) } else { &task.name };
        let idempotency =
            Hasher::of("idempotency").field(run.lineage.0.to_bytes()).field(&**name).finish();
        let upstream = exchange.upstream.as_ref().unwrap_or(&self.recorder.no_upstream);
        let mut variables: Vec<(_, std::ffi::OsString)> = vec![
            ("WEAVER_TASK", (&**name).into()),
            ("WEAVER_RUN_ID", run.run_id.to_string().into()),
            ("WEAVER_ATTEMPT", attempt.to_string().into()),
            ("WEAVER_RESUMED", if run.previous_run_id.is_some() { "1" } else { "0" }.into()),
            ("WEAVER_IDEMPOTENCY_KEY", format!("{idempotency:.32}").into()),
            ("WEAVER_UPSTREAM", self.recorder.root.join(upstream).into()),
        ];
        if !is_worker {
            variables.push(("WEAVER_TASK_KEY", key.to_string().into()));
            variables.push(("WEAVER_HANDOFF", self.recorder.root.join(&exchange.handoff).into()));
            variables.extend(
                task.item.as_ref().map(|_| ("WEAVER_ITEM_ID", format!("{key:.16}").into())),
            );
        }
        Job {
            task,
            variables,
            collects: context.collects(task),
            stop: self.stop,
            grace: context.request.grace,
        }
    }

    fn record_start(&self, task: &Task) -> io::Result<()> {
        let (context, workspace) = (self.context, self.context.workspace());
        let start =
            Start::new(&task.name, context.family(task), context.run.run_id, context.run.lineage);
        self.recorder.prepare_start_records()?;
        durable::write(&workspace.start_path(&task.name), &start.encode())
    }

    fn harvest(
        &self,
        task: &'c Task,
        mut fingerprint: Fingerprint,
        made: Made,
    ) -> Result<Finished<'c>, Failure> {
        let Made { stdout, handoff, log, duration, kept } = made;
        let (context, key, since) = (self.context, fingerprint.key, Moment::now());
        let mut harvest = Harvest::new(
            context.cache,
            task,
            context.entry_id(task, key),
            key,
            context.run.run_id.0,
        )?;
        harvest.entry.duration_ms = duration.as_millis() as u64;
        let last = LazyCell::new(|| context.last_success(task));
        harvest.take_outputs(&context.inputs, task, |path, found| {
            kept.get(&path).is_some_and(|before| found.has_stamp_of(before))
                && !last
                    .as_ref()
                    .is_some_and(|last| last.entry.made(context.graph.paths.bytes(path), found))
        })?;
        harvest.take_parts(&mut fingerprint)?;
        log.map(|log| harvest.take_log(&context.inputs.files, &log)).transpose()?;
        let line = task
            .item
            .as_ref()
            .filter(|_| context.collects(task))
            .map(|item| collect_line(key, item, stdout));
        if line.is_some() && str::from_utf8(stdout).is_err() {
            self.recorder.warn(format!(
                "the output of `{}` is not UTF-8; its bad bytes are collected as U+FFFD",
                task.name
            ))?;
        }
        harvest.seal(handoff.clone(), line.as_deref())?;
        context.publish_masks(&harvest.entry);
        let memo = harvest.entry.memo();
        Ok(Finished {
            task,
            outcome: Outcome::Executed,
            reason: "".into(),
            memo,
            passed: Passed { output_hash: memo.output_hash, handoff },
            effect: Upstream { since, marked: false },
            to_commit: Some(Box::new(ToCommit {
                harvest: Some((harvest, fingerprint.reads)),
                line,
                ..ToCommit::default()
            })),
        })
    }

    fn leave_receipt(
        &self,
        task: &Task,
        attempt: u32,
        failure: &Failure,
        ended: &Ended,
        start_time: Timestamp,
        is_guarded: bool,
    ) -> io::Result<()> {
        let receipt = Receipt {
            schema_version: Version,
            node_id: task.name.to_string(),
            attempt,
            status: if failure.error_code == ErrorCode::Signal {
                AttemptStatus::Interrupted
            } else {
                AttemptStatus::Failed
            },
            exit_code: ended.exit_code,
            signal: ended.signal,
            start_time,
            end_time: Timestamp::now(),
            log: failure.log.clone(),
            error_code: failure.error_code,
            error_message: failure.error_message.clone(),
        };
        let (dir, mut commit) = (self.context.dir(), Commit::default());
        if let Some(log) = &failure.log {
            durable::sync_path(&dir.path().join(log))?;
            commit.sync_folder(&dir.logs());
        }
        commit.put(
            &dir.receipts().join(FileStem::of(&task.name).of_attempt(attempt, "json")),
            &receipt.encode(),
        )?;
        if is_guarded && ended.failed_by_itself() {
            commit.remove(self.context.workspace().start_path(&task.name));
        }
        commit.finish()
    }
}

fn failure_of(task: &Task, ended: &Ended) -> Failure {
    let failed = |message| Failure::new(ErrorCode::TaskFailed, message);
    match (&ended.cut, ended.exit_code, ended.signal) {
        (Some(Cut::Interrupted), ..) => Failure::new(ErrorCode::Signal, "interrupted"),
        (Some(Cut::TimedOut), ..) => Failure::new(
            ErrorCode::Timeout,
            format!("timed out after {}", Span(task.options.timeout.unwrap_or_default())),
        ),
        (Some(Cut::NotStarted(cause) | Cut::Broken(cause)), ..) => failed(cause.clone()),
        (None, Some(code), _) => failed(format!("exited with code {code}")),
        (None, None, signal) => {
            failed(format!("killed by {}", super::signals::name(signal.unwrap_or(0))))
        }
    }
}

impl Exchange {
    fn new(context: &Context, task: &Task) -> io::Result<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let file = |name: String| context.workspace().tmp().join(name);
        let member = |&dep: &_| {
            let name = serde_json::to_string(&context.graph.task(dep).name).ok()?;
            Some(format!("{name}:{}", context.passed(dep).handoff?.json()))
        };
        let members: Vec<String> = task.deps.iter().filter_map(member).collect();
        // A dependency's handoff is the same for every item and attempt, so one file serves them all.
        let upstream =
            (!members.is_empty()).then(|| file(format!("upstream-{}.json", task.id.index())));
        if let Some(path) = upstream.as_ref().filter(|path| !path.exists()) {
            Staged::holding(
                &context.workspace().tmp(),
                format!("{{{}}}\n", members.join(",")).as_bytes(),
            )?
            .rename_to(path)?;
        }
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            handoff: file(format!("handoff-{}-{number}.json", context.run.run_id)),
            upstream,
        })
    }

    fn take_handoff(&self) -> Result<Option<Handoff>, Failure> {
        let bad = |cause: String| {
            Failure::new(ErrorCode::BadHandoff, format!("what it wrote to $WEAVER_HANDOFF {cause}"))
        };
        match if_present(std::fs::metadata(&self.handoff))? {
            None => return Ok(None),
            Some(meta) if !meta.is_file() => return Err(bad("is not a file".into())),
            Some(meta) if meta.len() > Handoff::LIMIT.0 => {
                return Err(bad(format!("is larger than the limit of {}", Handoff::LIMIT)));
            }
            Some(_) => {}
        }
        let mut text = String::new();
        let read =
            fs_err::File::open(&self.handoff)?.take(Handoff::LIMIT.0).read_to_string(&mut text);
        let _ = std::fs::remove_file(&self.handoff);
        read.map_err(|_| bad("is not UTF-8".into()))?;
        let parse = |text: String| {
            Handoff::try_from(text).map_err(|error| bad(format!("is not one JSON value: {error}")))
        };
        (!text.trim().is_empty()).then(|| parse(text)).transpose()
    }
}
