//! Thin wrappers of `ptrace` and its kin. With `spawn.rs` they are all the `unsafe` of tracing, which runs
//! only in a tracer process. The wrappers of the `nix` crate fail on real-time signals.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long, c_void};
use std::io;
use std::ptr::{null, null_mut};

/// The id of a thread, as `ptrace` knows it.
pub type Tid = libc::pid_t;

/// Attaches to a process and to all that it will start. They are killed if the tracer is.
pub fn seize(pid: Tid) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESECCOMP
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_EXITKILL;
    command(libc::PTRACE_SEIZE as _, pid, 0, options as usize)
}

/// Lets a stopped tracee go on, with this signal unless it is 0. It may have been killed meanwhile.
pub fn resume(tid: Tid, signal: c_int) {
    let _ = command(libc::PTRACE_CONT as _, tid, 0, signal as usize);
}

/// Leaves a tracee stopped until it gets SIGCONT, as it would be without a tracer.
pub fn leave_stopped(tid: Tid) {
    let _ = command(libc::PTRACE_LISTEN as _, tid, 0, 0);
}

/// Makes the call at which a tracee is stopped fail with `ENOSYS`.
pub fn refuse_call(tid: Tid) {
    #[cfg(target_arch = "x86_64")]
    let _ = command(libc::PTRACE_POKEUSER as _, tid, 8 * libc::ORIG_RAX as usize, usize::MAX);
    #[cfg(not(target_arch = "x86_64"))]
    let _ = tid;
}

/// For the requests that take only numbers.
fn command(request: c_long, tid: Tid, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: none of the requests that are passed here reads or writes this process's memory.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, request, c_long::from(tid), address, data) })
        .map(drop)
}

/// The kernel's `ptrace_syscall_info`, as it is at a seccomp stop.
#[repr(C)]
#[derive(Default)]
pub struct StoppedCall {
    _operation: [u8; 4],
    pub architecture: u32,
    _instruction_and_stack: [u64; 2],
    pub number: u64,
    pub arguments: [u64; 6],
}

/// Needs Linux 5.3.
pub fn stopped_call(tid: Tid) -> io::Result<StoppedCall> {
    const PTRACE_GET_SYSCALL_INFO: c_long = 0x420e;
    let mut call = StoppedCall::default();
    let (tid, size) = (c_long::from(tid), size_of::<StoppedCall>());
    // SAFETY: the kernel writes at most `size` bytes, and any bytes are a valid `StoppedCall`.
    checked(unsafe {
        libc::syscall(libc::SYS_ptrace, PTRACE_GET_SYSCALL_INFO, tid, size, &raw mut call)
    })?;
    Ok(call)
}

/// At the stop after an `exec`: the id that the thread had before, which is no longer in use.
pub fn former_id(tid: Tid) -> Option<Tid> {
    let mut message: libc::c_ulong = 0;
    // SAFETY: the kernel writes one `c_ulong`.
    let result =
        unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, tid, null::<c_void>(), &raw mut message) };
    (result == 0).then_some(message as Tid)
}

/// Reads a tracee's memory, up to the first page that it lacks. Returns the number of bytes.
pub fn read_memory(tid: Tid, address: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let local = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let remote = libc::iovec { iov_base: address as *mut c_void, iov_len: buffer.len() };
    // SAFETY: the kernel writes only to `buffer`, and checks the other process's address itself.
    let count = unsafe { libc::process_vm_readv(tid, &local, 1, &remote, 1, 0) };
    checked(count as c_long).map(|count| count as usize)
}

pub enum Waited {
    /// With its status, in the form that `waitpid` gives.
    Event(Tid, c_int),
    NothingYet,
    NoTracees,
}

/// The next stop or end of any tracee.
pub fn wait(blocks: bool) -> Waited {
    let options = libc::__WALL | if blocks { 0 } else { libc::WNOHANG };
    let mut status = 0;
    // SAFETY: the kernel writes one `c_int`.
    match checked(unsafe { libc::waitpid(-1, &raw mut status, options) }.into()) {
        Ok(0) => Waited::NothingYet,
        Ok(tid) => Waited::Event(tid as Tid, status),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Waited::NothingYet,
        Err(_) => Waited::NoTracees,
    }
}

/// Keeps SIGCHLD pending for [`pause_briefly`].
pub fn block_child_signal() {
    // SAFETY: the set is initialized, and the old one is not asked for.
    unsafe { libc::sigprocmask(libc::SIG_BLOCK, &child_signal(), null_mut()) };
}

/// Sleeps for a millisecond, or until a tracee stops or ends.
pub fn pause_briefly() {
    let timeout = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };
    // SAFETY: both arguments are initialized, and the signal's details are not asked for.
    unsafe { libc::sigtimedwait(&child_signal(), null_mut(), &timeout) };
}

pub fn child_signal() -> libc::sigset_t {
    // SAFETY: all zeros are the empty set.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, libc::SIGCHLD);
        set
    }
}

pub fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
