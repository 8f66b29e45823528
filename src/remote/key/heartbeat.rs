//! A run's sign of life under its key. The same thread notices that the key has been taken over, or
//! that it may be because the store has been out of reach.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Seat;
use crate::runs::{Record, Version};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Beat {
    schema_version: Version,
    count: u64,
    /// The run is over, and the next need not wait.
    pub ended: bool,
}

impl Record for Beat {}

/// Beats until it is dropped, and then says that the run is over.
pub struct Heartbeat(Option<(Sender<()>, JoinHandle<()>)>);

impl Heartbeat {
    pub fn start(seat: Arc<Seat>) -> io::Result<Self> {
        let (end, ended) = channel::<()>();
        let beat = move || {
            let (pause, mut heard) = (LONGEST_PAUSE.min(seat.stale_after / 6), Instant::now());
            for count in 0.. {
                let ended = ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
                let (place, beat) = (&seat.place, Beat { schema_version: Version, count, ended });
                let sent = place.store.put(&place.heartbeat(seat.number), beat.encode());
                match sent.and_then(|()| if ended { Ok(()) } else { seat.look_for_successor() }) {
                    Ok(()) => heard = Instant::now(),
                    // The next try may take until another run is free to take over.
                    Err(error) if heard.elapsed() > seat.stale_after / 2 => {
                        *seat.lost.lock() = Some(place.blame(error).to_string());
                    }
                    Err(error) => tracing::debug!("a heartbeat was not sent: {error}"),
                }
                if ended || seat.check().is_err() {
                    return;
                }
            }
        };
        Ok(Self(Some((end, std::thread::Builder::new().spawn(beat)?))))
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.0.take() {
            drop(end);
            let _ = thread.join();
        }
    }
}
