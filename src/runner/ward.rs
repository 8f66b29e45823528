//! What one guardian looks after: the tasks of a run, or one service. That says by which variable its
//! processes are known, and how they are ended once weaver is gone.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use rustix::process::Signal;
use ulid::Ulid;

use crate::runs::RunId;

pub const SERVICE_VARIABLE: &str = "WEAVER_SERVICE_ID";

/// A service gets a moment to remove its lock file, or to stop its container. To PostgreSQL the first
/// signal means to wait for its clients, and the second not to.
const SIGNALS_FOR_SERVICE: [(Duration, Signal); 2] =
    [(Duration::from_millis(500), Signal::TERM), (Duration::from_millis(1500), Signal::INT)];

#[derive(Clone, Copy)]
pub enum Ward {
    Run(RunId),
    /// One start of it.
    Service(Ulid),
}

impl Ward {
    /// `environment` is `NAME=value` pairs, each ended by a zero byte.
    pub fn is_in(self, environment: &[u8]) -> bool {
        let value_of = |name: &str| {
            let mut pairs = environment.split(|&byte| byte == 0);
            pairs.find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
        };
        match (self, value_of(SERVICE_VARIABLE)) {
            (Self::Run(run), None) => value_of("WEAVER_RUN_ID") == Some(run.to_string().as_bytes()),
            (Self::Service(id), Some(value)) => value == id.to_string().as_bytes(),
            _ => false,
        }
    }

    /// The signal for its processes, so long after the first.
    pub fn signal_after(self, elapsed: Duration) -> Signal {
        let gentle = SIGNALS_FOR_SERVICE.into_iter().find(|&(until, _)| elapsed < until);
        gentle
            .filter(|_| matches!(self, Self::Service(_)))
            .map_or(Signal::KILL, |(_, signal)| signal)
    }
}

/// As in a guardian's table.
impl fmt::Display for Ward {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Run(run) => write!(f, "{run}"),
            Self::Service(id) => write!(f, "service:{id}"),
        }
    }
}

impl FromStr for Ward {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text.strip_prefix("service:") {
            Some(id) => id.parse().map(Self::Service).map_err(drop),
            None => text.parse().map(Self::Run).map_err(drop),
        }
    }
}
