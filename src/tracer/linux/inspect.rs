//! Reads the arguments of the call at which a tracee is stopped, and records what they mean.

use std::io;

use hashbrown::HashSet;
use rustix::io::Errno;

use super::calls::{self, Call, Following, PathArgument, TOUCH};
use super::executable;
use super::filter::ARCHITECTURE;
use super::sockets::{self, LocalAddress, OwnSockets};
use super::sys::{self, Tid};
use crate::tracer::access::Uses;
use crate::tracer::recorder::{Follow, Recorder};

/// The kernel follows a script's interpreter that is a script too only this often.
const MAX_INTERPRETERS: usize = 6;

const HIDDEN: &str = "one of its processes does not let its calls be read";
const DEBUGS: &str = "it traces processes itself, as a debugger or a leak checker does";

pub struct Inspector {
    pub recorder: Recorder,
    sockets: OwnSockets,
    /// The executed files whose interpreters are recorded.
    executed: HashSet<Vec<u8>>,
    /// The command has been refused io_uring, and has not used the workspace since.
    pub lacks_io_uring: bool,
    /// Why the command cannot run under a tracer.
    pub obstacle: Option<String>,
}

/// A tracee at the entry of a call.
struct Stopped {
    tid: Tid,
    arguments: [u64; 6],
}

impl Inspector {
    pub fn new(root: &[u8]) -> Self {
        Self {
            recorder: Recorder::new(root),
            sockets: OwnSockets::default(),
            executed: HashSet::new(),
            lacks_io_uring: false,
            obstacle: None,
        }
    }

    pub fn inspect(&mut self, tid: Tid) {
        self.recorder.process = tid;
        match self.try_inspect(tid).map_err(|error| Errno::from_io_error(&error)) {
            // The tracee has been killed, or has passed an argument that the kernel will refuse too.
            Ok(()) | Err(Some(Errno::SRCH | Errno::FAULT | Errno::NOENT)) => {}
            Err(Some(Errno::NAMETOOLONG)) => {
                self.recorder.note_gap("it uses a path that is too long to be checked");
            }
            Err(_) => self.recorder.note_gap(HIDDEN),
        }
    }

    fn try_inspect(&mut self, tid: Tid) -> io::Result<()> {
        let stopped_call = sys::stopped_call(tid)?;
        let is_native = stopped_call.architecture == ARCHITECTURE;
        let Some(call) = calls::find(stopped_call.number).filter(|_| is_native) else {
            self.recorder.note_gap("it makes 32-bit system calls, which are not decoded");
            return Ok(());
        };
        let stopped = &Stopped { tid, arguments: stopped_call.arguments };
        let arguments = stopped.arguments;
        match call {
            Call::Path(path, following, uses) => {
                let follow = match following {
                    Following::Fixed(follow) => follow,
                    Following::ByFlags(flags) => {
                        follow_unless(arguments[flags] as i32 & libc::AT_SYMLINK_NOFOLLOW != 0)
                    }
                };
                self.record(stopped, path, follow, uses)?;
            }
            Call::Open(path) => self.open(stopped, path, arguments[path.path + 1] as i32)?,
            Call::OpenHow(path) => self.open(stopped, path, stopped.word(path.path + 1)? as i32)?,
            Call::Rename(from, to) => {
                let renamed = Uses { renamed: true, ..Uses::WRITE };
                self.record(
                    stopped,
                    from,
                    Follow::No,
                    Uses { read: true, needs_existing: true, ..renamed },
                )?;
                self.record(stopped, to, Follow::No, renamed)?;
            }
            Call::Link(from, to) => {
                let follows =
                    from.folder.is_some() && arguments[4] as i32 & libc::AT_SYMLINK_FOLLOW != 0;
                self.record(stopped, from, follow_unless(!follows), Uses { read: true, ..TOUCH })?;
                self.record(stopped, to, Follow::No, Uses::WRITE)?;
            }
            Call::Exec(path) => self.exec(stopped, path)?,
            Call::List => {
                let folder = stopped.folder(Some(0))?;
                if folder.starts_with(b"/") && !folder.ends_with(b" (deleted)") {
                    self.recorder.record_listing(&folder);
                }
            }
            Call::Bind => self.bind(stopped)?,
            Call::Listen => self.sockets.add_listener(tid, arguments[0] as i32),
            Call::Connect => self.connect(stopped)?,
            Call::Clone3 if stopped.word(0)? & libc::CLONE_UNTRACED as u64 == 0 => {}
            Call::Clone3 | Call::UntracedClone | Call::Ptrace => {
                self.obstacle = Some(DEBUGS.into())
            }
            Call::Seccomp => {
                // The calls that such a filter takes no longer stop.
                if arguments[1] & libc::SECCOMP_FILTER_FLAG_NEW_LISTENER != 0 {
                    self.recorder.note_gap("it intercepts system calls itself");
                }
            }
            // A ring opens files with no call of their own. Programs fall back to the usual calls.
            Call::IoUringSetup => {
                sys::refuse_call(tid);
                self.lacks_io_uring = true;
            }
            Call::Gap(reason) => self.recorder.note_gap(reason),
        }
        Ok(())
    }

    /// Returns the path as it was recorded. An empty one stands for a descriptor, whose file was
    /// recorded when it was opened.
    fn record(
        &mut self,
        stopped: &Stopped,
        argument: PathArgument,
        follow: Follow,
        uses: Uses,
    ) -> io::Result<Option<Vec<u8>>> {
        let path = stopped.text(argument.path)?;
        let base = match path.first() {
            None => return Ok(None),
            Some(b'/') => Vec::new(),
            Some(_) => stopped.folder(argument.folder)?,
        };
        let recorded = self.recorder.record(&base, &path, follow, uses);
        self.lacks_io_uring = self.lacks_io_uring
            && !recorded.as_ref().is_some_and(|path| self.recorder.is_in_workspace(path));
        Ok(recorded)
    }

    fn open(&mut self, stopped: &Stopped, path: PathArgument, flags: i32) -> io::Result<()> {
        let has = |bits: i32| flags & bits == bits;
        let is_new = has(libc::O_CREAT | libc::O_EXCL);
        let uses = if has(libc::O_PATH) || has(libc::O_DIRECTORY) {
            Uses::LOOK
        } else {
            Uses {
                read: !has(libc::O_WRONLY) && !has(libc::O_TRUNC) && !is_new,
                written: flags & (libc::O_WRONLY | libc::O_RDWR | libc::O_CREAT | libc::O_TRUNC)
                    != 0,
                appended: has(libc::O_APPEND) && !has(libc::O_TRUNC) && !is_new,
                needs_existing: !has(libc::O_CREAT),
                ..Uses::LOOK
            }
        };
        self.record(stopped, path, follow_unless(has(libc::O_NOFOLLOW) || is_new), uses).map(drop)
    }

    fn exec(&mut self, stopped: &Stopped, path: PathArgument) -> io::Result<()> {
        let mut file = self.record(stopped, path, Follow::Yes, Uses::READ)?;
        if path.folder.is_some() && stopped.text(path.path)?.is_empty() {
            let link = format!("/proc/self/fd/{}", stopped.arguments[0] as i32);
            file = self.recorder.record(b"", link.as_bytes(), Follow::Yes, Uses::READ);
        }
        for _ in 0..MAX_INTERPRETERS {
            let Some(path) = file.take().filter(|path| is_executable_file(path)) else { break };
            if !self.executed.insert(path.clone()) && !self.recorder.was_written(&path) {
                break;
            }
            if executable::grants_privileges(&path) {
                let path = String::from_utf8_lossy(&path);
                self.obstacle = Some(format!("it runs `{path}`, which is setuid or setgid"));
            }
            if let Some(interpreter) = executable::interpreter(&path)? {
                let base = stopped.folder(None)?;
                file = self.recorder.record(&base, &interpreter, Follow::Yes, Uses::READ);
            }
        }
        Ok(())
    }

    fn bind(&mut self, stopped: &Stopped) -> io::Result<()> {
        match stopped.address()? {
            Some(LocalAddress::Path(path)) => {
                self.recorder.record(&stopped.folder(None)?, &path, Follow::No, Uses::WRITE);
            }
            Some(LocalAddress::Abstract(name)) => self.sockets.add_abstract(name),
            Some(LocalAddress::Port(_)) | None => {}
        }
        Ok(())
    }

    fn connect(&mut self, stopped: &Stopped) -> io::Result<()> {
        let daemon = match stopped.address()? {
            Some(LocalAddress::Path(path)) if !sockets::is_system_service(&path) => {
                // A client may name the socket by a descriptor of its folder.
                let own = format!("/proc/{}/", stopped.tid);
                let path = match path.strip_prefix(b"/proc/self/") {
                    Some(rest) => [own.as_bytes(), rest].concat(),
                    None => path,
                };
                sockets::real_path(&stopped.folder(None)?, &path)
                    .filter(|real| !self.recorder.was_written(real))
                    .map(|real| format!("`{}`", String::from_utf8_lossy(&real)))
            }
            Some(LocalAddress::Abstract(name))
                if self.sockets.is_foreign_name(stopped.tid, &name) =>
            {
                Some(format!("`@{}`", String::from_utf8_lossy(&name).trim_end_matches('\0')))
            }
            Some(LocalAddress::Port(port)) if self.sockets.is_foreign_port(stopped.tid, port) => {
                Some(format!("port {port}"))
            }
            _ => None,
        };
        if let Some(daemon) = daemon {
            self.recorder.note_gap(&format!(
                "it connects to a daemon at {daemon}, which may read files for it"
            ));
        }
        Ok(())
    }
}

fn follow_unless(is_told_not_to: bool) -> Follow {
    if is_told_not_to { Follow::No } else { Follow::Yes }
}

fn is_executable_file(path: &[u8]) -> bool {
    rustix::fs::stat(path)
        .is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFREG && stat.st_mode & 0o111 != 0)
}

impl Stopped {
    /// The string that an argument points to. One that is too long for the kernel is empty.
    fn text(&self, argument: usize) -> io::Result<Vec<u8>> {
        // Most paths end within the first block. A block never crosses a page, which may be the last.
        const BLOCK: u64 = 512;
        let mut address = self.arguments[argument];
        let mut text = Vec::new();
        while text.len() < libc::PATH_MAX as usize {
            let mut block = [0; BLOCK as usize];
            let wanted = (BLOCK - address % BLOCK) as usize;
            let length = sys::read_memory(self.tid, address, &mut block[..wanted])?;
            let end = memchr::memchr(0, &block[..length]);
            text.extend_from_slice(&block[..end.unwrap_or(length)]);
            if end.is_some() {
                return Ok(text);
            }
            address += length as u64;
        }
        Ok(Vec::new())
    }

    /// The 64 bits that an argument points to.
    fn word(&self, argument: usize) -> io::Result<u64> {
        let mut bytes = [0; 8];
        sys::read_memory(self.tid, self.arguments[argument], &mut bytes)?;
        Ok(u64::from_ne_bytes(bytes))
    }

    /// The address of a `bind` or a `connect`.
    fn address(&self) -> io::Result<Option<LocalAddress>> {
        let mut bytes = [0; size_of::<libc::sockaddr_storage>()];
        let wanted = bytes.len().min(self.arguments[2] as u32 as usize);
        let length = sys::read_memory(self.tid, self.arguments[1], &mut bytes[..wanted])?;
        Ok(LocalAddress::parse(&bytes[..length]))
    }

    /// The path of the folder whose descriptor is this argument, or else of the working folder.
    fn folder(&self, argument: Option<usize>) -> io::Result<Vec<u8>> {
        let link = match argument.map(|argument| self.arguments[argument] as i32) {
            None | Some(libc::AT_FDCWD) => format!("/proc/{}/cwd", self.tid),
            Some(descriptor) => format!("/proc/{}/fd/{descriptor}", self.tid),
        };
        Ok(rustix::fs::readlink(link, Vec::new())?.into_bytes())
    }
}
