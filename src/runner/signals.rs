//! SIGINT, SIGTERM and SIGHUP, turned into messages by a thread of their own.

use std::io;

use crossbeam_channel::Receiver;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Handle;

/// It listens from before the run's record is opened until it is dropped, after that is closed.
pub struct Signals {
    pub received: Receiver<i32>,
    listener: Handle,
}

impl Signals {
    pub fn listen() -> io::Result<Self> {
        let mut wanted = vec![SIGINT, SIGTERM];
        // Under `nohup` a hang-up is meant to be ignored.
        if !is_ignored(SIGHUP) {
            wanted.push(SIGHUP);
        }
        let mut signals = signal_hook::iterator::Signals::new(wanted)?;
        let listener = signals.handle();
        let (sender, received) = crossbeam_channel::unbounded();
        std::thread::Builder::new()
            .spawn(move || signals.forever().try_for_each(|it| sender.send(it)))?;
        Ok(Self { received, listener })
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.listener.close();
    }
}

#[allow(unsafe_code)]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

pub fn signal_name(signal: i32) -> String {
    signal_hook::low_level::signal_name(signal).map_or(format!("signal {signal}"), str::to_owned)
}
