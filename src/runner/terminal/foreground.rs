//! Lends the terminal to an interactive task, and takes it back with the modes that it had before.
//! The scheduler runs one such task at a time, so there is at most one loan.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;

use parking_lot::Mutex;
use rustix::process::Pid;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};

use super::controlling::{is_in_background, move_to_foreground, terminal};

/// Leaves the alternate screen, shows the cursor, and turns off colours, mouse reports and bracketed paste.
const RESET: &[u8] =
    b"\x1b[?1047l\x1b[?25h\x1b[0m\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1006l\x1b[?2004l";

static LENT: Mutex<Option<Lent>> = Mutex::new(None);

#[derive(Default)]
struct Lent {
    /// `None` until the task has started.
    group: Option<Pid>,
    /// Set while the task has the terminal: the modes to go back to.
    own_modes: Option<Termios>,
    /// Those that the task had when the terminal was last taken back.
    task_modes: Option<Termios>,
}

/// Dropped, it takes the terminal back.
pub struct Loan(());

impl Loan {
    /// For a command that leads a new process group. If weaver itself is in the background, the command
    /// gets the terminal only once weaver has it.
    #[allow(unsafe_code)]
    pub fn for_command(command: &mut Command) -> Self {
        let mut lent = Lent::default();
        if let Some(terminal) = terminal().filter(|_| !is_in_background()) {
            lent.own_modes = tcgetattr(terminal).ok();
            // SAFETY: the closure makes only system calls. The child makes them, so that the program
            // never finds itself in the background.
            unsafe {
                command.pre_exec(move || {
                    move_to_foreground(terminal, None);
                    Ok(())
                });
            }
        }
        *LENT.lock() = Some(lent);
        Self(())
    }

    pub fn set_group(&self, group: Pid) {
        LENT.lock().get_or_insert_default().group = Some(group);
    }

    /// For a task that was killed, and so has not undone what it did to the screen.
    pub fn reset_screen(&self) {
        take_back();
        if let Some(mut terminal) = terminal().filter(|_| !is_in_background()) {
            let _ = terminal.write_all(RESET);
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        take_back();
        *LENT.lock() = None;
    }
}

/// Does nothing unless a task has the terminal.
pub fn take_back() {
    if let (Some(terminal), Some(lent)) = (terminal(), &mut *LENT.lock())
        && let Some(own_modes) = lent.own_modes.take()
    {
        lent.task_modes = tcgetattr(terminal).ok();
        move_to_foreground(terminal, None);
        let _ = tcsetattr(terminal, OptionalActions::Now, &own_modes);
    }
}

/// Gives the terminal to the task that waits for it, if there is one and weaver has it. Returns whether
/// it did.
pub fn hand_over() -> bool {
    let (Some(terminal), Some(lent)) = (terminal(), &mut *LENT.lock()) else { return false };
    let Some(group) = lent.group.filter(|_| !is_in_background()) else { return false };
    lent.own_modes = tcgetattr(terminal).ok();
    if let Some(modes) = lent.task_modes.take() {
        let _ = tcsetattr(terminal, OptionalActions::Now, &modes);
    }
    move_to_foreground(terminal, Some(group.as_raw_pid()));
    true
}
