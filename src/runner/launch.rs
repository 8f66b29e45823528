//! Starts one program as the leader of a new process group, with pipes to weaver: either as any other
//! child, or through a tracer. The program cannot tell the two apart by its arguments or its streams.
//! An interactive one, and one in Ninja's `console` pool, shares weaver's streams.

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

use super::output_pipe::OutputPipe;
use super::terminal::{Loan, has_terminal};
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
    pub sharing: Sharing,
}

/// What a program has of weaver's own standard streams. One that has any is not traced.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Nothing,
    /// An interactive task where there is no terminal.
    Stdin,
    /// An interactive task: all three, and the terminal's foreground.
    Terminal {
        stdout_is_reserved: bool,
    },
    /// Ninja's `console` pool: all three, and on a terminal weaver's process group.
    Console,
}

/// weaver's ends of a command's pipes.
pub struct Pipes {
    pub stdin: Option<PipeWriter>,
    pub log: OutputPipe,
    pub collected: OutputPipe,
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
    pub loan: Option<Loan>,
}

impl Pipes {
    pub fn new(
        has_stdin: bool,
        collects_stdout: bool,
        has_pty: bool,
    ) -> io::Result<(Self, Streams)> {
        let (log, stderr) = OutputPipe::open(has_pty)?;
        let (collected, stdout) = if collects_stdout {
            OutputPipe::open(false)?
        } else {
            (OutputPipe::Closed, stderr.try_clone()?)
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
        let stdin = streams.stdin.map_or(Stdio::null(), Stdio::from);
        match self.sharing {
            Sharing::Nothing => {
                _ = command.stdin(stdin).stdout(streams.stdout).stderr(streams.stderr)
            }
            Sharing::Stdin => _ = command.stdout(streams.stdout).stderr(streams.stderr),
            Sharing::Terminal { stdout_is_reserved: true } => _ = command.stdout(io::stderr()),
            Sharing::Terminal { .. } | Sharing::Console => {}
        }
        // Only the process group that is in the foreground may read the terminal.
        if !(self.sharing == Sharing::Console && has_terminal()) {
            command.process_group(0);
        }
        let loan = matches!(self.sharing, Sharing::Terminal { .. })
            .then(|| Loan::for_command(&mut command));
        let leader = Pid::from_child(&command.spawn()?);
        if let Some(loan) = &loan {
            loan.set_group(leader);
        }
        // Closes weaver's copy of the child's standard input.
        command.stdin(Stdio::null());
        Ok(Started { leader, tracer: None, output_ends: Box::new(command), loan })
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
                Ok(Started { leader, tracer: Some(Ok(tracer)), output_ends, loan: None })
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
