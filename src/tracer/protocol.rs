//! What weaver and a tracer process say to each other over their socket. Both are the same binary,
//! so the encoding is no stored format.
//!
//! The tracer begins with the `Reply` of its self-check. Then, for each command: weaver sends a
//! `Launch` with the three standard streams, and gets a `Reply`. Once the command's process group is
//! gone it sends `()`, and gets the `Report`.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::access::Trace;

/// The hidden command that makes weaver's binary a tracer.
pub const COMMAND: &str = "__tracer";

#[derive(Serialize, Deserialize)]
pub struct Launch {
    pub program: ByteBuf,
    /// With the program's name first.
    pub arguments: Vec<ByteBuf>,
    /// Each as `NAME=value`.
    pub environment: Vec<ByteBuf>,
    /// The working folder and the workspace, both absolute.
    pub dir: ByteBuf,
    pub root: ByteBuf,
    /// Where weaver has looked for the program in vain.
    pub passed_over: Vec<ByteBuf>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Reply {
    /// The new process, which is weaver's child, and so weaver's to reap.
    pub pid: Option<i32>,
    pub result: Result<(), StartError>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum StartError {
    /// The program did not start, with this `errno`.
    Exec(i32),
    /// The system does not let it be traced.
    Refused(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    pub trace: Trace,
    /// A process has outlived the command. The tracer stays with it, and takes no other command.
    pub is_occupied: bool,
}

pub(super) fn send(
    mut socket: &UnixStream,
    message: &impl Serialize,
    streams: &[BorrowedFd],
) -> io::Result<()> {
    let mut frame = postcard::to_extend(message, vec![0; 8]).map_err(io::Error::other)?;
    let length = frame.len() as u64 - 8;
    frame[..8].copy_from_slice(&length.to_le_bytes());
    let mut sent = 0;
    if !streams.is_empty() {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(streams));
        let data = [IoSlice::new(&frame)];
        sent =
            rustix::io::retry_on_intr(|| sendmsg(socket, &data, &mut control, SendFlags::empty()))?;
    }
    socket.write_all(&frame[sent..])
}

/// The next message, and the descriptors that came with it.
pub(super) fn receive<T: DeserializeOwned>(
    mut socket: &UnixStream,
) -> io::Result<(T, Vec<OwnedFd>)> {
    let mut length = [0; 8];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = rustix::io::retry_on_intr(|| {
        recvmsg(socket, &mut [IoSliceMut::new(&mut length)], &mut control, RecvFlags::empty())
    })?;
    let mut streams = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(descriptors) = message {
            streams.extend(descriptors);
        }
    }
    socket.read_exact(&mut length[received.bytes..])?;
    let mut body = vec![0; u64::from_le_bytes(length) as usize];
    socket.read_exact(&mut body)?;
    Ok((postcard::from_bytes(&body).map_err(io::Error::other)?, streams))
}
