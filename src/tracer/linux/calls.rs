//! The system calls at which a command is stopped, and what each means. The filter is made from this
//! table too, so no call is trapped without being understood.

use libc::c_long;

use crate::tracer::access::Uses;
use crate::tracer::recorder::Follow;

/// Which arguments of a call name a path, by their positions.
#[derive(Clone, Copy)]
pub struct PathArgument {
    /// The descriptor of the folder that it starts from. `None` for the working folder.
    pub folder: Option<usize>,
    pub path: usize,
}

#[derive(Clone, Copy)]
pub enum Following {
    Fixed(Follow),
    /// Unless this argument has `AT_SYMLINK_NOFOLLOW`.
    ByFlags(usize),
}

#[derive(Clone, Copy)]
pub enum Call {
    Path(PathArgument, Following, Uses),
    /// The flags of `open` are the argument after the path.
    Open(PathArgument),
    /// The flags are the first field of the structure that follows the path.
    OpenHow(PathArgument),
    Rename(PathArgument, PathArgument),
    Link(PathArgument, PathArgument),
    Exec(PathArgument),
    List,
    Bind,
    Listen,
    Connect,
    /// It is trapped only with `CLONE_UNTRACED`, which a leak checker gives its own tracer.
    UntracedClone,
    Clone3,
    Ptrace,
    Seccomp,
    IoUringSetup,
    /// After it, files can be reached by ways that the tracer cannot follow.
    Gap(&'static str),
}

const fn named(path: usize) -> PathArgument {
    PathArgument { folder: None, path }
}

const fn at(folder: usize) -> PathArgument {
    PathArgument { folder: Some(folder), path: folder + 1 }
}

const FOLLOW: Following = Following::Fixed(Follow::Yes);
const NO_FOLLOW: Following = Following::Fixed(Follow::No);
pub const TOUCH: Uses = Uses { touched: true, ..Uses::LOOK };
const MOUNTS: Call = Call::Gap("it changes its mounts or its root folder, as a container does");

/// It has this number on every architecture, and the `libc` crate has it only for some.
const SYS_FCHMODAT2: c_long = 452;

const COMMON: &[(c_long, Call)] = &[
    (libc::SYS_openat, Call::Open(at(0))),
    (libc::SYS_openat2, Call::OpenHow(at(0))),
    (libc::SYS_newfstatat, Call::Path(at(0), Following::ByFlags(3), Uses::LOOK)),
    (libc::SYS_statx, Call::Path(at(0), Following::ByFlags(2), Uses::LOOK)),
    (libc::SYS_faccessat, Call::Path(at(0), FOLLOW, Uses::LOOK)),
    (libc::SYS_faccessat2, Call::Path(at(0), Following::ByFlags(3), Uses::LOOK)),
    (libc::SYS_readlinkat, Call::Path(at(0), NO_FOLLOW, Uses::LOOK)),
    (libc::SYS_chdir, Call::Path(named(0), FOLLOW, Uses::LOOK)),
    (libc::SYS_getdents64, Call::List),
    (libc::SYS_execve, Call::Exec(named(0))),
    (libc::SYS_execveat, Call::Exec(at(0))),
    (libc::SYS_mkdirat, Call::Path(at(0), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_mknodat, Call::Path(at(0), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_unlinkat, Call::Path(at(0), NO_FOLLOW, Uses::ALTER)),
    (libc::SYS_symlinkat, Call::Path(at(1), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_truncate, Call::Path(named(0), FOLLOW, Uses::ALTER)),
    (libc::SYS_renameat, Call::Rename(at(0), at(2))),
    (libc::SYS_renameat2, Call::Rename(at(0), at(2))),
    (libc::SYS_linkat, Call::Link(at(0), at(2))),
    (libc::SYS_fchmodat, Call::Path(at(0), FOLLOW, TOUCH)),
    (SYS_FCHMODAT2, Call::Path(at(0), Following::ByFlags(3), TOUCH)),
    (libc::SYS_fchownat, Call::Path(at(0), Following::ByFlags(4), TOUCH)),
    (libc::SYS_utimensat, Call::Path(at(0), Following::ByFlags(3), TOUCH)),
    (libc::SYS_bind, Call::Bind),
    (libc::SYS_listen, Call::Listen),
    (libc::SYS_connect, Call::Connect),
    (libc::SYS_clone, Call::UntracedClone),
    (libc::SYS_clone3, Call::Clone3),
    (libc::SYS_ptrace, Call::Ptrace),
    (libc::SYS_seccomp, Call::Seccomp),
    (libc::SYS_io_uring_setup, Call::IoUringSetup),
    (libc::SYS_mount, MOUNTS),
    (libc::SYS_move_mount, MOUNTS),
    (libc::SYS_chroot, MOUNTS),
    (libc::SYS_pivot_root, MOUNTS),
    (libc::SYS_setns, MOUNTS),
    (libc::SYS_open_by_handle_at, Call::Gap("it opens files by their handles")),
];

/// The calls from before there were folder descriptors, which newer architectures lack.
#[cfg(target_arch = "x86_64")]
const OLD: &[(c_long, Call)] = &[
    (libc::SYS_readlink, Call::Path(named(0), NO_FOLLOW, Uses::LOOK)),
    (libc::SYS_access, Call::Path(named(0), FOLLOW, Uses::LOOK)),
    (libc::SYS_stat, Call::Path(named(0), FOLLOW, Uses::LOOK)),
    (libc::SYS_lstat, Call::Path(named(0), NO_FOLLOW, Uses::LOOK)),
    (libc::SYS_open, Call::Open(named(0))),
    (libc::SYS_getdents, Call::List),
    (libc::SYS_creat, Call::Path(named(0), FOLLOW, Uses::WRITE)),
    (libc::SYS_mkdir, Call::Path(named(0), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_mknod, Call::Path(named(0), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_rmdir, Call::Path(named(0), NO_FOLLOW, Uses::ALTER)),
    (libc::SYS_unlink, Call::Path(named(0), NO_FOLLOW, Uses::ALTER)),
    (libc::SYS_symlink, Call::Path(named(1), NO_FOLLOW, Uses::WRITE)),
    (libc::SYS_rename, Call::Rename(named(0), named(1))),
    (libc::SYS_link, Call::Link(named(0), named(1))),
    (libc::SYS_chmod, Call::Path(named(0), FOLLOW, TOUCH)),
    (libc::SYS_chown, Call::Path(named(0), FOLLOW, TOUCH)),
    (libc::SYS_lchown, Call::Path(named(0), NO_FOLLOW, TOUCH)),
    (libc::SYS_utime, Call::Path(named(0), FOLLOW, TOUCH)),
    (libc::SYS_utimes, Call::Path(named(0), FOLLOW, TOUCH)),
    (libc::SYS_futimesat, Call::Path(at(0), FOLLOW, TOUCH)),
];

#[cfg(not(target_arch = "x86_64"))]
const OLD: &[(c_long, Call)] = &[];

pub fn all() -> impl Iterator<Item = (c_long, Call)> {
    OLD.iter().chain(COMMON).copied()
}

pub fn find(number: u64) -> Option<Call> {
    all().find(|&(its, _)| its as u64 == number).map(|(_, call)| call)
}

/// The calls by which files are read, of those that every kernel and every container permits.
pub fn for_self_check() -> Vec<c_long> {
    let newer = [libc::SYS_openat2, libc::SYS_statx, libc::SYS_faccessat2, libc::SYS_execveat];
    let reads = |call| match call {
        Call::Path(_, _, uses) => uses == Uses::LOOK,
        _ => matches!(call, Call::Open(_) | Call::Exec(_) | Call::List),
    };
    all().filter(|(number, call)| reads(*call) && !newer.contains(number)).map(|it| it.0).collect()
}
