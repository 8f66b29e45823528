//! The `main` of a tracer process, whose standard input is its socket.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

pub fn serve() -> io::Result<()> {
    serve_on(&UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?))
}

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
use super::linux::serve_on;

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
fn serve_on(socket: &UnixStream) -> io::Result<()> {
    use super::protocol::{Reply, StartError, send};
    let refusal = StartError::Refused("that takes Linux on x86-64 or Arm64".into());
    send(socket, &Reply { pid: None, result: Err(refusal) }, &[])
}
