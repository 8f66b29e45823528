//! Starts one program as the leader of a new process group, with pipes to weaver: either as any other
//! child, or through a tracer. The program cannot tell the two apart by its arguments or its streams.
//! One in Ninja's `console` pool shares weaver's streams, and on a terminal its group too.

use std::ffi::OsStr;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use hashbrown::HashMap;
use rustix::process::Pid;
use serde_bytes::ByteBuf;

use crate::fingerprint::{Variable, which};
use crate::tracer::{Launch, Start, Tracer, Tracers};

const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

pub struct Program<'a> {
    /// With the program's name first.
    pub words: &'a [&'a str],
    /// Of two with one name, the later wins.
    pub variables: Vec<Variable<'a>>,
    /// The workspace, and the working folder. Both are absolute.
    pub root: &'a Path,
    pub dir: &'a Path,
    /// It gets weaver's own standard streams in place of the pipes. It cannot be traced.
    pub is_console: bool,
}

/// weaver's ends of a command's pipes.
pub struct Pipes {
    pub stdin: Option<PipeWriter>,
    pub log: PipeReader,
    pub collected: Option<PipeReader>,
}

/// The command's ends.
pub struct Streams {
    stdin: Option<PipeReader>,
    stdout: PipeWriter,
    stderr: PipeWriter,
}

pub struct Started {
    pub leader: Pid,
    /// If it was to be traced: its tracer, or why it has none.
    pub tracer: Option<Result<Tracer, String>>,
    /// Holds the command's ends of its output pipes open.
    pub output_ends: Box<dyn Send>,
}

impl Pipes {
    pub fn new(has_stdin: bool, collects_stdout: bool) -> io::Result<(Self, Streams)> {
        let (log, stderr) = io::pipe()?;
        let (collected, stdout) = if collects_stdout {
            io::pipe().map(|(reader, writer)| (Some(reader), writer))?
        } else {
            (None, stderr.try_clone()?)
        };
        let (stdin_reader, stdin) = has_stdin.then(io::pipe).transpose()?.unzip();
        if let Some(stdin) = &stdin {
            rustix::io::ioctl_fionbio(stdin, true)?;
        }
        Ok((Self { stdin, log, collected }, Streams { stdin: stdin_reader, stdout, stderr }))
    }
}

impl Program<'_> {
    /// The error says why it did not start.
    pub fn start(&self, streams: Streams, tracers: Option<&Tracers>) -> Result<Started, String> {
        let name = *self.words.first().ok_or("it has no command")?;
        let file = self.find(name).ok_or_else(|| format!("the program `{name}` is not on PATH"))?;
        let started = match tracers {
            Some(tracers) => self.start_traced(&file, streams, tracers),
            None => self.start_plain(&file, streams),
        };
        started.map_err(|error| {
            let hint = match error.kind() {
                io::ErrorKind::ArgumentListTooLong => "; put the long command or value in a file",
                _ => "",
            };
            format!("the program `{name}` could not be started: {error}{hint}")
        })
    }

    fn start_plain(&self, file: &Path, streams: Streams) -> io::Result<Started> {
        let mut command = Command::new(file);
        command.arg0(self.words[0]).args(&self.words[1..]).env_clear().envs(self.environment());
        if self.dir != self.root {
            command.current_dir(self.dir);
        }
        if !self.is_console {
            command.stdin(streams.stdin.map_or(Stdio::null(), Stdio::from));
            command.stdout(streams.stdout).stderr(streams.stderr);
        }
        // Only the process group that is in the foreground may read the terminal.
        if !(self.is_console && std::fs::File::open("/dev/tty").is_ok()) {
            command.process_group(0);
        }
        let leader = Pid::from_child(&command.spawn()?);
        // Closes weaver's copy of the child's standard input.
        command.stdin(Stdio::null());
        Ok(Started { leader, tracer: None, output_ends: Box::new(command) })
    }

    fn start_traced(
        &self,
        file: &Path,
        streams: Streams,
        tracers: &Tracers,
    ) -> io::Result<Started> {
        let bytes = |path: &Path| ByteBuf::from(path.as_os_str().as_bytes());
        let variables: HashMap<_, _> = self.environment().collect();
        let mut variables: Vec<_> = variables.into_iter().collect();
        variables.sort_unstable();
        let assignment =
            |(name, value): Variable| [name.as_bytes(), b"=", value.as_bytes()].concat().into();
        let launch = Launch {
            program: bytes(file),
            arguments: self.words.iter().map(|word| word.as_bytes().to_vec().into()).collect(),
            environment: variables.into_iter().map(assignment).collect(),
            dir: bytes(self.dir),
            root: bytes(self.root),
            passed_over: self.passed_over(file).iter().map(|path| bytes(path)).collect(),
        };
        let null;
        let stdin = match &streams.stdin {
            Some(pipe) => pipe.as_fd(),
            None => {
                null = std::fs::File::open("/dev/null")?;
                null.as_fd()
            }
        };
        match tracers.start(&launch, [stdin, streams.stdout.as_fd(), streams.stderr.as_fd()]) {
            Start::Started(leader, tracer) => {
                let output_ends = Box::new((streams.stdout, streams.stderr));
                Ok(Started { leader, tracer: Some(Ok(tracer)), output_ends })
            }
            Start::Failed(error) => Err(error),
            Start::Refused(reason) => {
                Ok(Started { tracer: Some(Err(reason)), ..self.start_plain(file, streams)? })
            }
        }
    }

    fn environment(&self) -> impl Iterator<Item = Variable<'_>> {
        self.variables.iter().copied().chain([(OsStr::new("PWD"), self.dir.as_os_str())])
    }

    fn search_path(&self) -> &OsStr {
        let variable = self.variables.iter().rfind(|(name, _)| *name == "PATH");
        variable.map_or(OsStr::new(DEFAULT_PATH), |(_, path)| path)
    }

    /// Searches the command's own `PATH`. Given a bare name and a changed `PATH`, the standard library
    /// would fall back from `posix_spawn` to `fork`.
    fn find(&self, name: &str) -> Option<PathBuf> {
        if name.contains('/') {
            return Some(name.into());
        }
        match which(name, self.search_path(), self.dir) {
            None if name == "sh" => Some("/bin/sh".into()),
            found => found,
        }
    }

    /// Where [`Self::find`] looked before it came to `file`.
    fn passed_over(&self, file: &Path) -> Vec<PathBuf> {
        let name = self.words[0];
        let folders = std::env::split_paths(self.search_path()).filter(|_| !name.contains('/'));
        let candidates = folders.map(|folder| folder.join(name));
        candidates.take_while(|it| self.dir.join(it) != self.dir.join(file)).collect()
    }
}
