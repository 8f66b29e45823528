//! SIGINT, SIGTERM and SIGHUP, turned into messages by a thread of their own.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use crossbeam_channel::Receiver;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Handle;

use super::dispositions::is_ignored;

/// `timeout` and some CI runners send one signal twice within this time: to the process, and to its group.
pub const ECHO: Duration = Duration::from_millis(30);

/// It listens until it is dropped.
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

/// Until it is first asked for, those signals end the process.
#[derive(Default)]
pub struct LazySignals(OnceLock<Signals>);

impl LazySignals {
    pub fn get(&self) -> io::Result<&Signals> {
        if let Some(signals) = self.0.get() {
            return Ok(signals);
        }
        let signals = Signals::listen()?;
        Ok(self.0.get_or_init(|| signals))
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.listener.close();
    }
}

pub fn signal_name(signal: i32) -> String {
    signal_hook::low_level::signal_name(signal).map_or(format!("signal {signal}"), str::to_owned)
}
