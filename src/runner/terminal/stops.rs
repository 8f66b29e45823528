//! Notices that the terminal has stopped a task. One in the background is stopped when it reads the
//! terminal or changes its modes, and an interactive one by Ctrl-Z. No descriptor announces that, so it
//! is asked for, less often the longer the task has run.

use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_current_process_group, kill_process_group, waitid,
};

use super::foreground::{self, Loan};
use super::job_control::{awake_now, hold_off_suspension};
use crate::runner::processes::{self, ProcessInfo, own_ids};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(30);

pub struct StopWatcher {
    /// Set for an interactive task.
    pub loan: Option<Loan>,
    longest_interval: Duration,
    started: Instant,
    /// On the clock of [`awake_now`].
    pub next_look: Instant,
}

impl StopWatcher {
    pub fn new(loan: Option<Loan>, is_service: bool) -> Self {
        let longest_interval = match &loan {
            Some(_) => SHORTEST_INTERVAL,
            None if is_service => Duration::from_secs(60),
            None => Duration::from_secs(1),
        };
        let started = awake_now();
        Self { loan, longest_interval, started, next_look: started + SHORTEST_INTERVAL }
    }

    /// Looks, if that is due. Returns whether the task is stopped for wanting a terminal that it will
    /// never get. `leader` must not have been reaped.
    pub fn is_stuck(&mut self, leader: Pid) -> bool {
        let now = awake_now();
        if now < self.next_look {
            return false;
        }
        self.next_look =
            now + ((now - self.started) / 4).clamp(SHORTEST_INTERVAL, self.longest_interval);
        // Otherwise weaver's own stop of the task could be taken for the terminal's.
        let _awake = hold_off_suspension();
        let stopped = waitid(WaitId::Pid(leader), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
        let signal = stopped.ok().flatten().and_then(|status| status.stopping_signal());
        let wants_terminal = |signal: i32| matches!(signal, libc::SIGTTIN | libc::SIGTTOU);
        if self.loan.is_none() {
            let on_this_terminal = |it: &ProcessInfo| it.session == own_ids().session;
            // A program such as `timeout` runs its child in a further group.
            let of_others = || {
                processes::descendants(leader)
                    .into_iter()
                    .filter(on_this_terminal)
                    .filter_map(|it| it.stopped_by)
            };
            return signal.is_some_and(wants_terminal) || of_others().any(wants_terminal);
        }
        match signal {
            None => {}
            Some(signal) if wants_terminal(signal) && foreground::hand_over() => {
                let _ = kill_process_group(leader, Signal::CONT);
            }
            // As if Ctrl-Z had reached weaver, and whatever has started it.
            Some(_) => {
                foreground::take_back();
                let _ = kill_current_process_group(Signal::TSTP);
            }
        }
        false
    }
}
