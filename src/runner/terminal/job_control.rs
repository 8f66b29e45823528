//! Passes on what the terminal tells only its foreground group. At Ctrl-Z all tasks are stopped before
//! weaver is, and they go on when it does. A new window size reaches those that have a pseudo-terminal.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::process::{Pid, Signal, getpid, kill_process, kill_process_group};
use signal_hook::consts::{SIGTSTP, SIGWINCH};

use super::{foreground, pty};
use crate::runner::dispositions::{is_ignored, raise_with_default_action};
use crate::runner::processes;

/// How long weaver has been stopped in all. It is locked for writing throughout a suspension.
static STOPPED_FOR: RwLock<Duration> = RwLock::new(Duration::ZERO);

static SUSPENSIONS: AtomicUsize = AtomicUsize::new(0);

static JOBS: Mutex<Vec<Pid>> = Mutex::new(Vec::new());

/// A process group that stops and goes on with weaver, until this is dropped.
pub struct Job(Pid);

impl Job {
    pub fn new(group: Pid) -> Self {
        JOBS.lock().push(group);
        Self(group)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        JOBS.lock().retain(|&group| group != self.0);
    }
}

/// Starts a thread that lasts as long as the process, unless that has been done.
pub fn start_job_control() -> io::Result<()> {
    static IS_STARTED: AtomicBool = AtomicBool::new(false);
    if IS_STARTED.swap(true, Ordering::SeqCst) {
        return Ok(());
    }
    let wanted = [SIGWINCH].into_iter().chain((!is_ignored(SIGTSTP)).then_some(SIGTSTP));
    let mut signals = signal_hook::iterator::Signals::new(wanted)?;
    std::thread::Builder::new().spawn(move || {
        for signal in signals.forever() {
            if signal == SIGTSTP {
                suspend();
            }
            // The window may also have changed while weaver was stopped.
            pty::resize_all();
        }
    })?;
    Ok(())
}

/// Now, on a clock that stands still while weaver is stopped.
pub fn awake_now() -> Instant {
    let stopped_for = STOPPED_FOR.read();
    Instant::now() - *stopped_for
}

/// How often weaver has been stopped.
pub fn suspensions() -> usize {
    SUSPENSIONS.load(Ordering::SeqCst)
}

/// No suspension begins, or is under way, until the result is dropped. Meanwhile its holder must not ask
/// for the time.
pub fn hold_off_suspension() -> impl Sized {
    STOPPED_FOR.read()
}

fn suspend() {
    let mut stopped_for = loop {
        match STOPPED_FOR.try_write_for(Duration::from_millis(100)) {
            Some(guard) => break guard,
            // Ctrl-Z has stopped a child that had not left weaver's group, and so holds up its start.
            None => signal_each(&processes::children(getpid()), Signal::CONT),
        }
    };
    let began = Instant::now();
    // While this is locked, no group is forgotten, so that its id stays its own.
    let jobs = JOBS.lock();
    foreground::take_back();
    // Not SIGTSTP, which a task may ignore.
    jobs.iter().for_each(|&group| _ = kill_process_group(group, Signal::STOP));
    let strays = processes::descendants_outside(&jobs);
    signal_each(&Vec::from_iter(strays.iter().filter_map(|it| it.live_id())), Signal::STOP);

    SUSPENSIONS.fetch_add(1, Ordering::SeqCst);
    // The kernel discards this where no shell could continue weaver.
    raise_with_default_action(SIGTSTP);

    foreground::hand_over();
    signal_each(&Vec::from_iter(strays.iter().filter_map(|it| it.live_id())), Signal::CONT);
    jobs.iter().for_each(|&group| _ = kill_process_group(group, Signal::CONT));
    *stopped_for += began.elapsed();
}

fn signal_each(processes: &[Pid], signal: Signal) {
    processes.iter().for_each(|&process| _ = kill_process(process, signal));
}
