//! A run's id: a ULID. In one workspace ids only grow, even if the clock is set back, so their
//! order is the order in which the runs started.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use ulid::Ulid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RunId(pub Ulid);

impl RunId {
    /// Names no run. `fsck --repair` writes it into the markers that it rebuilds.
    pub(super) const UNKNOWN: Self = Self(Ulid::nil());

    /// A new id that sorts after `latest`.
    pub fn after(latest: Option<Self>) -> Self {
        let fresh = Ulid::generate();
        Self(match latest {
            Some(Self(latest)) if fresh <= latest => {
                Ulid::from_parts(latest.timestamp_ms().saturating_add(1), fresh.random())
            }
            _ => fresh,
        })
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for RunId {
    type Err = ulid::DecodeError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ulid::from_string(text).map(Self)
    }
}
