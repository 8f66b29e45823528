//! Who may read a copy of a user's file. A copy is never more readable than its original.

use std::sync::LazyLock;

use rustix::fs::Mode;

/// By permission bits alone. The narrowest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Readers {
    Owner,
    Group,
    Everyone,
}

impl Readers {
    pub fn of_file(mode: u32) -> Self {
        if mode & 0o040 == 0 {
            Self::Owner
        } else if mode & 0o004 == 0 {
            Self::Group
        } else {
            Self::Everyone
        }
    }

    /// Who can reach what is in a folder, which its execute bits decide.
    pub fn of_folder(mode: u32) -> Self {
        Self::of_file(mode << 2)
    }

    /// The mode to create a file with, before the umask is applied.
    pub fn mode(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::Group => 0o660,
            Self::Everyone => 0o666,
        }
    }
}

/// The process's umask. It can only be read by setting it, so the first call must come before there
/// is a second thread.
pub fn umask() -> u32 {
    static UMASK: LazyLock<Mode> = LazyLock::new(|| {
        let umask = rustix::process::umask(Mode::from_raw_mode(0o077));
        rustix::process::umask(umask);
        umask
    });
    #[allow(clippy::useless_conversion, reason = "a mode's type differs between systems")]
    UMASK.as_raw_mode().into()
}
