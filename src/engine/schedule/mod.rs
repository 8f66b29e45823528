//! The scheduler. One thread owns every task's state, and hands all that may block to a pool. A
//! task starts as soon as its own dependencies are durable; finished tasks are committed in groups.

mod board;
mod dispatch;
mod ending;
mod pool;
mod react;
mod slots;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use hashbrown::HashMap;

pub use self::board::Board;
use self::board::UnitId;
use self::ending::Halt;
pub use self::ending::{Ending, panic_failure};
use self::pool::Pool;
use self::slots::Slots;
use super::attempt::{Means, Setback};
use super::batch::{Collectors, Items, OpenBatch};
use super::finished::Finished;
use super::signals;
use crate::digest::Digest;
use crate::fingerprint::Moment;
use crate::remote::{Claim, Offer, SharedCache};
use crate::runs::{Counts, Event, Failure, Stamped};

const HEARTBEAT: Duration = Duration::from_secs(5);

/// How often `weaver abort`'s request, and the loss of a run key, are looked for.
const TICK: Duration = Duration::from_millis(100);

/// Where signals wait. It listens from before the run's record is opened until after it is closed.
pub struct Inbox {
    signals: Receiver<i32>,
    _listener: signals::Listener,
}

impl Inbox {
    pub fn listening() -> io::Result<Self> {
        let (sender, signals) = crossbeam_channel::unbounded();
        Ok(Self { signals, _listener: signals::listen(move |signal| _ = sender.send(signal))? })
    }
}

/// What the pool's threads tell the scheduler. Every job ends in one of these but `Exited`.
enum Report<'c> {
    /// `None` for a task that must execute.
    Assessed(Vec<(UnitId, Result<Option<Finished<'c>>, Setback>)>),
    Exited(UnitId),
    /// `None` if the run was stopped before it started.
    Attempted(UnitId, Result<Option<Finished<'c>>, Setback>),
    Opened(UnitId, Result<(OpenBatch<'c>, Items<'c>), Failure>),
    Closed(UnitId, Result<Finished<'c>, Failure>),
    Committed(Vec<UnitId>, Vec<Finished<'c>>, io::Result<Vec<Stamped>>),
    Uploaded,
    Panicked(Failure),
}

/// A batch between its opening and its closing.
struct Progress<'c> {
    /// Away while it is being closed.
    batch: Option<OpenBatch<'c>>,
    /// Its items are the units from this one on.
    first: UnitId,
    /// The key and the output hash of each item that has succeeded.
    results: Vec<Option<(Digest, Digest)>>,
    counts: Counts,
    marked: bool,
    first_failure: Option<Failure>,
}

struct Scheduler<'s, 'e, 'c> {
    board: &'e mut Board<'c>,
    means: &'e Means<'e, 'c>,
    collectors: &'e Collectors,
    pool: Pool<'s, 'e, Report<'c>>,
    reports: Sender<Report<'c>>,
    to_assess: VecDeque<UnitId>,
    /// The jobs that are assessing or restoring.
    assessing: usize,
    slots: Slots,
    /// Attempts whose command has ended and whose outputs are being harvested.
    harvesting: usize,
    delayed: BinaryHeap<Reverse<(Instant, UnitId)>>,
    to_commit: VecDeque<(UnitId, Finished<'c>, Instant)>,
    committing: usize,
    to_upload: VecDeque<Offer>,
    uploading: usize,
    batches: HashMap<UnitId, Progress<'c>>,
    halt: Halt,
    kill_at: Option<Instant>,
    said_edits_are_unseen: bool,
}

pub fn run<'c>(board: &mut Board<'c>, means: &Means<'_, 'c>, inbox: &Inbox) -> Ending {
    let collectors = Collectors::default();
    let (reports, received) = crossbeam_channel::unbounded();
    let context = means.context;
    let room = crate::runner::room_for(context.request.local_jobs);
    if room < context.request.local_jobs {
        means
            .recorder
            .note_once(format!("`ulimit -n` leaves room for only {room} task(s) at once"));
    }
    board.rank();
    std::thread::scope(|scope| {
        // An old output is read before it is cleared. That can be done while the tasks before it run.
        let (files, mut old) = (&context.inputs.files, board.outputs_of_few());
        old.retain(|&path| files.is_worth_reading_ahead(path));
        // The run's end waits for this.
        old.truncate(4);
        if !old.is_empty() {
            let read = move || old.iter().for_each(|&path| _ = files.look(path, Moment::now()));
            let _ = std::thread::Builder::new().spawn_scoped(scope, read);
        }
        let mut scheduler = Scheduler {
            slots: Slots::new(context.request, context.graph, room),
            board,
            means,
            collectors: &collectors,
            pool: Pool::new(scope, reports.clone(), |panic| Report::Panicked(panic_failure(panic))),
            reports,
            to_assess: VecDeque::new(),
            assessing: 0,
            harvesting: 0,
            delayed: BinaryHeap::new(),
            to_commit: VecDeque::new(),
            committing: 0,
            to_upload: VecDeque::new(),
            uploading: 0,
            batches: HashMap::new(),
            halt: Halt::default(),
            kill_at: None,
            said_edits_are_unseen: false,
        };
        scheduler.run(&received, &inbox.signals)
    })
}

impl<'c> Scheduler<'_, '_, 'c> {
    fn run(&mut self, reports: &Receiver<Report<'c>>, signals: &Receiver<i32>) -> Ending {
        let context = self.means.context;
        self.means.recorder.observer.expect(&mut self.board.expected());
        let (mut next_tick, mut next_heartbeat) =
            (Instant::now() + TICK, Instant::now() + HEARTBEAT);
        loop {
            signals.try_iter().for_each(|signal| self.interrupt(Some(signal)));
            let commit_at = self.dispatch();
            if self.pool.is_idle() && self.delayed.is_empty() {
                break;
            }
            let timers = [commit_at, self.kill_at, self.delayed.peek().map(|Reverse((at, _))| *at)];
            let deadline = timers.into_iter().flatten().fold(next_tick, Instant::min);
            crossbeam_channel::select_biased! {
                recv(signals) -> signal => self.interrupt(signal.ok()),
                recv(reports) -> report => {
                    report.into_iter().chain(reports.try_iter()).for_each(|report| self.react(report));
                }
                default(deadline.saturating_duration_since(Instant::now())) => {}
            }
            let now = Instant::now();
            if self.kill_at.take_if(|at| *at <= now).is_some() {
                self.kill();
            }
            if now >= next_tick {
                next_tick = now + TICK;
                if !self.halt.aborted
                    && context.workspace().abort_request(context.run.run_id).exists()
                {
                    self.interrupt(None);
                }
                if let Some(Err(lost)) = context.remote.claim.as_ref().map(Claim::check) {
                    self.abandon(lost);
                }
            }
            if now >= next_heartbeat {
                next_heartbeat = now + HEARTBEAT;
                self.emit(Event::Heartbeat { running: self.slots.running() });
            }
        }
        self.skip_the_rest();
        std::mem::take(&mut self.halt).ending(self.board.counts)
    }

    fn emit(&mut self, event: Event) {
        if let Err(error) = self.means.recorder.emit(event) {
            self.halt.fail(error.into(), false);
        }
    }

    /// A signal, or with none a request from `weaver abort`.
    fn interrupt(&mut self, signal: Option<i32>) {
        // `timeout` and some CI runners send one signal twice: to the process, and to its group.
        const ECHO: Duration = Duration::from_millis(30);
        let grace = self.means.context.request.grace;
        self.halt.aborted |= signal.is_none();
        match self.halt.interrupted {
            Some((first, at))
                if signal.is_some_and(|signal| signal != first || at.elapsed() > ECHO) =>
            {
                self.kill()
            }
            Some(_) => {}
            None => {
                let reason = signal.map_or("`weaver abort`".into(), signals::name);
                let signal = signal.unwrap_or(libc::SIGTERM);
                self.halt.interrupted = Some((signal, Instant::now()));
                self.means.stop.ask(signal);
                self.means.context.remote.cache.iter().for_each(SharedCache::give_up);
                self.kill_at = Some(Instant::now() + grace);
                self.emit(Event::Stopping { reason, grace_ms: grace.as_millis() as u64 });
            }
        }
    }

    /// Another run may be executing the same tasks by now.
    fn abandon(&mut self, lost: io::Error) {
        if !self.means.stop.is_abandoning() {
            let (reason, grace) =
                ("the loss of its run key".into(), self.means.context.request.grace);
            self.halt.fail(lost.into(), false);
            self.means.stop.abandon();
            self.kill_at.get_or_insert(Instant::now() + grace);
            self.emit(Event::Stopping { reason, grace_ms: grace.as_millis() as u64 });
        }
    }

    fn kill(&mut self) {
        self.means.context.remote.give_up();
        self.means.stop.kill();
        self.means.context.inputs.files.give_up();
    }
}

impl Drop for Scheduler<'_, '_, '_> {
    /// The scope waits for the pool's threads, and they for their tasks.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.kill();
        }
    }
}
