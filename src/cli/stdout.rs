//! Writes to standard output. Unlike `println!`, it does not panic when the reader has gone away.

use std::io::{self, Write};

use super::error::CliError;

pub fn print(bytes: impl AsRef<[u8]>) -> Result<(), CliError> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(CliError::StdoutClosed),
        Err(error) => Err(error.into()),
    }
}
