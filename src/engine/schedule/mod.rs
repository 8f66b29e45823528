//! The scheduler. It owns every task's state, and makes a job of all that may block. A task starts
//! as soon as its own dependencies are durable; finished tasks are committed in groups.

mod board;
mod dispatch;
mod ending;
mod pool;
mod react;
mod slots;
mod turns;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use hashbrown::HashMap;

pub use self::board::Board;
use self::board::UnitId;
use self::ending::Halt;
pub use self::ending::{Ending, panic_failure};
use self::slots::Slots;
use self::turns::Turns;
use super::attempt::{Means, Setback};
use super::batch::{Collectors, Items, OpenBatch, Succeeded};
use super::finished::Finished;
use super::signals;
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

/// Work that may block. It is given the means to report before its end.
type Job<'e, 'c> = Box<dyn FnOnce(&dyn Fn(Report<'c>)) -> Report<'c> + Send + 'e>;

#[derive(Default)]
struct Jobs<'e, 'c> {
    /// Those of this turn, which have no thread yet.
    new: Vec<Job<'e, 'c>>,
    unfinished: usize,
}

impl<'e, 'c> Jobs<'e, 'c> {
    fn start(&mut self, job: impl FnOnce(&dyn Fn(Report<'c>)) -> Report<'c> + Send + 'e) {
        self.unfinished += 1;
        self.new.push(Box::new(job));
    }
}

/// What jobs tell the scheduler. Every job ends in one of these but `Exited`.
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
    results: Vec<Option<Succeeded>>,
    counts: Counts,
    marked: bool,
    first_failure: Option<Failure>,
}

struct Scheduler<'e, 'c> {
    board: &'e mut Board<'c>,
    means: &'e Means<'e, 'c>,
    collectors: &'e Collectors,
    jobs: Jobs<'e, 'c>,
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
    /// When a commit that is being held back is due.
    commit_at: Option<Instant>,
    kill_at: Option<Instant>,
    next_tick: Instant,
    next_heartbeat: Instant,
    said_edits_are_unseen: bool,
    warned_of_unseen_edits: bool,
}

pub fn run<'c>(board: &mut Board<'c>, means: &Means<'_, 'c>, inbox: &Inbox) -> Ending {
    let collectors = Collectors::default();
    let context = means.context;
    let room = crate::runner::room_for(context.request.local_jobs, context.graph);
    if room < context.request.local_jobs {
        means
            .recorder
            .note_once(format!("`ulimit -n` leaves room for only {room} task(s) at once"));
    }
    board.rank();
    means.recorder.observer.expect(&mut board.expected());
    // An old output is read before it is cleared. That can be done while the tasks before it run.
    let (files, mut old) = (&context.inputs.files, board.outputs_of_few());
    old.retain(|&path| files.is_worth_reading_ahead(path));
    // The run's end waits for this.
    old.truncate(4);
    let scheduler = Scheduler {
        slots: Slots::new(context.request, context.graph, room),
        board,
        means,
        collectors: &collectors,
        jobs: Jobs::default(),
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
        commit_at: None,
        kill_at: None,
        next_tick: Instant::now() + TICK,
        next_heartbeat: Instant::now() + HEARTBEAT,
        said_edits_are_unseen: false,
        warned_of_unseen_edits: false,
    };
    let turns = Turns::new(scheduler, &inbox.signals);
    std::thread::scope(|scope| {
        if !old.is_empty() {
            let read = move || old.iter().for_each(|&path| _ = files.look(path, Moment::now()));
            let _ = std::thread::Builder::new().spawn_scoped(scope, read);
        }
        turns.run(scope);
    });
    let mut scheduler = turns.into_scheduler();
    scheduler.skip_the_rest();
    scheduler.halt.ending(scheduler.board.counts)
}

impl Scheduler<'_, '_> {
    /// When something is due though no job has ended; `None` if the run is over.
    fn next_timer(&self) -> Option<Instant> {
        let retry_at = self.delayed.peek().map(|Reverse((at, _))| *at);
        let timers = [self.commit_at, self.kill_at, retry_at].into_iter().flatten();
        (self.jobs.unfinished > 0 || retry_at.is_some())
            .then(|| timers.fold(self.next_tick, Instant::min))
    }

    fn keep_time(&mut self) {
        let (context, now) = (self.means.context, Instant::now());
        if self.kill_at.take_if(|at| *at <= now).is_some() {
            self.kill();
        }
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            if !self.halt.aborted && context.workspace().abort_request(context.run.run_id).exists()
            {
                self.interrupt(None);
            }
            if let Some(Err(lost)) = context.remote.claim.as_ref().map(Claim::check) {
                self.abandon(lost);
            }
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT;
            self.emit(Event::Heartbeat { running: self.slots.running() });
        }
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
