//! Fault injection for the crash tests. It exists in debug builds only: in a release build every
//! function here is empty.
//!
//! `WEAVER_TEST_FAULT` is `die:N`, `fail:N` or `panic:N` for the Nth disk operation of the
//! process, optionally counting only those whose description contains `:TEXT`; or `nosync`.
//! `WEAVER_TEST_FAULT_LOG` names a file that gets one line for each operation.

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Write,
    Sync,
    Rename,
    Remove,
    MakeDir,
}

pub use hooks::{before, before_write, syncs_are_off};

#[cfg(not(debug_assertions))]
mod hooks {
    use std::{io, path::Path};

    use crate::durable::faults::Operation;

    pub fn before(_: Operation, _: &Path) -> io::Result<()> {
        Ok(())
    }

    pub fn before_write(file: &fs_err::File, _: &[u8]) -> io::Result<()> {
        before(Operation::Write, file.path())
    }

    pub fn syncs_are_off() -> bool {
        false
    }
}

#[cfg(debug_assertions)]
mod hooks {
    use std::io::{self, Write};
    use std::path::Path;
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use rustix::process::{Signal, getpid, kill_process};

    use crate::durable::faults::Operation;

    static PLAN: LazyLock<String> =
        LazyLock::new(|| std::env::var("WEAVER_TEST_FAULT").unwrap_or_default());
    static LOG: LazyLock<Option<std::fs::File>> = LazyLock::new(|| {
        let path = std::env::var_os("WEAVER_TEST_FAULT_LOG")?;
        std::fs::File::options().create(true).append(true).open(path).ok()
    });
    static SEEN: AtomicUsize = AtomicUsize::new(0);

    pub fn before(operation: Operation, path: &Path) -> io::Result<()> {
        inject(operation, path, || ())
    }

    /// A write that gets the fault leaves its first half behind.
    pub fn before_write(mut file: &fs_err::File, bytes: &[u8]) -> io::Result<()> {
        inject(Operation::Write, file.path(), move || drop(file.write(&bytes[..bytes.len() / 2])))
    }

    pub fn syncs_are_off() -> bool {
        *PLAN == "nosync"
    }

    fn log(line: &str) -> io::Result<()> {
        match LOG.as_ref() {
            Some(mut file) => file.write_all(line.as_bytes()),
            None => Ok(()),
        }
    }

    /// Logs the operation. If it is the one that the plan names, calls `tear` and then fails.
    fn inject(operation: Operation, path: &Path, tear: impl FnOnce()) -> io::Result<()> {
        if PLAN.is_empty() && LOG.is_none() {
            return Ok(());
        }
        let description = format!("{operation:?} {}", path.display());
        log(&format!("{description}\n"))?;
        let mut plan = PLAN.splitn(3, ':');
        let action = plan.next();
        let nth: Option<usize> = plan.next().and_then(|number| number.parse().ok());
        if !description.contains(plan.next().unwrap_or("")) {
            return Ok(());
        }
        if nth != Some(SEEN.fetch_add(1, Ordering::SeqCst) + 1) {
            return Ok(());
        }
        log("struck\n")?;
        tear();
        match action {
            Some("panic") => panic!("injected at {description}"),
            Some("die") => {
                kill_process(getpid(), Signal::KILL)?;
                loop {
                    std::thread::park();
                }
            }
            _ => Err(io::Error::other(format!("injected Input/output error at {description}"))),
        }
    }
}
