//! Makes the processes that are to be traced. A thread of its own does that, for two reasons. It has the
//! seccomp filter, which they inherit, so the kernel compiles that only once. And it can sleep while a
//! new process borrows this one's memory, as in `vfork`, while the tracer's main thread attaches to it.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_long, c_void};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::ptr::{null, null_mut};
use std::sync::mpsc::{Sender, channel};

use super::filter;
use super::sys::{Tid, checked, child_signal};

const STACK_SIZE: usize = 64 << 10;

/// Variadic calls take their unused arguments at full width.
const NONE: c_long = 0;

/// What a new process does once it is traced.
pub enum Plan {
    /// Makes each of these calls with arguments that it must refuse, and exits.
    SelfCheck(Vec<c_long>),
    Exec(Exec),
}

pub struct Exec {
    pub program: CString,
    pub arguments: Vec<CString>,
    pub environment: Vec<CString>,
    pub dir: CString,
    pub streams: Vec<OwnedFd>,
}

pub struct Spawner(Sender<Order>);

struct Order {
    plan: Plan,
    /// The two ends of a socket: the new process's, and the main thread's.
    channel: UnixStream,
    other_end: RawFd,
}

/// An order with all that must be allocated for it.
struct Prepared<'a> {
    order: &'a Order,
    arguments: Vec<*const c_char>,
    environment: Vec<*const c_char>,
    tracer: libc::c_ulong,
}

impl Spawner {
    /// Fails if the filter cannot be installed.
    pub fn start() -> io::Result<Self> {
        let (orders, inbox) = channel::<Order>();
        let (outcome, installed) = channel();
        std::thread::Builder::new().spawn(move || {
            // From here on, the calls that the filter traps fail in this thread, which nobody traces.
            let _ = outcome.send(install_filter());
            let mut stack = vec![0u128; STACK_SIZE / size_of::<u128>()];
            for order in inbox {
                if let Err(error) = clone(&order, &mut stack) {
                    let errno = error.raw_os_error().unwrap_or(libc::EINVAL);
                    let _ = (&order.channel).write_all(&(-errno).to_ne_bytes());
                }
            }
        })?;
        installed.recv().map_err(io::Error::other)??;
        Ok(Self(orders))
    }

    /// Makes a process that is a child of this one's parent, in a process group of its own. It waits
    /// for a byte on the socket, and exits unless that is 1. If it cannot carry out its plan, it writes
    /// its `errno` there as a byte.
    pub fn spawn(&self, plan: Plan) -> io::Result<(Tid, UnixStream)> {
        let (mut own_end, channel) = UnixStream::pair()?;
        let order = Order { plan, channel, other_end: own_end.as_raw_fd() };
        self.0.send(order).map_err(|_| io::ErrorKind::BrokenPipe)?;
        let mut answer = [0; size_of::<Tid>()];
        own_end.read_exact(&mut answer)?;
        match Tid::from_ne_bytes(answer) {
            errno @ ..0 => Err(io::Error::from_raw_os_error(-errno)),
            pid => Ok((pid, own_end)),
        }
    }
}

fn install_filter() -> io::Result<()> {
    let mut code = filter::program();
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    let mode = c_long::from(libc::SECCOMP_SET_MODE_FILTER);
    // Without this flag, older kernels slow down every process that has a filter.
    let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the kernel only reads the program. Both calls apply to this thread alone.
    unsafe {
        checked(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, NONE + 1, NONE, NONE, NONE).into())?;
        checked(libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program)).map(drop)
    }
}

/// Returns when the new process has executed its program, or has ended.
fn clone(order: &Order, stack: &mut [u128]) -> io::Result<()> {
    let pointers = |texts: &[CString]| -> Vec<*const c_char> {
        texts.iter().map(|text| text.as_ptr()).chain([null()]).collect()
    };
    let (arguments, environment) = match &order.plan {
        Plan::Exec(exec) => (pointers(&exec.arguments), pointers(&exec.environment)),
        Plan::SelfCheck(_) => Default::default(),
    };
    let prepared = Prepared { order, arguments, environment, tracer: std::process::id().into() };
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_PARENT | libc::SIGCHLD;
    let top = stack.as_mut_ptr_range().end.cast();
    // SAFETY: this thread sleeps for as long as the new process uses `stack`, `prepared` and the thread's
    // `errno`, and no other thread can reach any of them.
    checked(
        unsafe { libc::clone(carry_out, top, flags, (&raw const prepared).cast_mut().cast()) }
            .into(),
    )
    .map(drop)
}

/// The new process, until its `execve`.
extern "C" fn carry_out(prepared: *mut c_void) -> c_int {
    // SAFETY: `clone` passes a live `Prepared`. This shares the tracer's memory, so it only makes system
    // calls: it takes no lock, allocates nothing and never returns. Its descriptors are its own copies.
    unsafe {
        let Prepared { order, arguments, environment, tracer } = &*prepared.cast::<Prepared>();
        let channel = order.channel.as_raw_fd();
        libc::close(order.other_end);
        // Under Yama only an ancestor may attach unasked. All later processes are attached at birth.
        libc::prctl(libc::PR_SET_PTRACER, *tracer, NONE, NONE, NONE);
        libc::setpgid(0, 0);
        libc::signal(libc::SIGPIPE, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_UNBLOCK, &child_signal(), null_mut());
        let pid = libc::syscall(libc::SYS_getpid) as Tid;
        libc::write(channel, (&raw const pid).cast(), size_of::<Tid>());
        let mut byte = 0u8;
        if libc::read(channel, (&raw mut byte).cast(), 1) != 1 || byte != 1 {
            libc::_exit(126);
        }
        match &order.plan {
            Plan::SelfCheck(numbers) => {
                for &number in numbers {
                    libc::syscall(number, NONE - 1, NONE - 1, NONE, NONE);
                }
                libc::_exit(0)
            }
            Plan::Exec(exec) => {
                for (number, stream) in (0..).zip(&exec.streams) {
                    libc::dup2(stream.as_raw_fd(), number);
                    libc::close(stream.as_raw_fd());
                }
                if libc::chdir(exec.dir.as_ptr()) == 0 {
                    libc::execve(exec.program.as_ptr(), arguments.as_ptr(), environment.as_ptr());
                }
                let errno = *libc::__errno_location() as u8;
                libc::write(channel, (&raw const errno).cast(), 1);
                libc::_exit(127)
            }
        }
    }
}
