//! The async runtime of the network parts. It starts with their first request, so a local run has
//! none, and callers see only functions that block.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Runtime};

pub fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let start = || Builder::new_multi_thread().worker_threads(cores.min(4)).enable_all().build();
    RUNTIME.get_or_init(start).as_ref().map_err(|error| io::Error::other(error.to_string()))
}
