//! Runs tasks as processes on this machine, each in a process group of its own.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::arguments::arguments;
use super::group::Group;
use super::guardian::Guardian;
use super::supervise::{Process, Until};
use super::workers::{Worker, Workers};
use super::{Cut, Ended, Job, Runner, Stop, direct};
use crate::fingerprint::{Variable, which};
use crate::graph::{Command, Task};
use crate::runs::{Lock, LogWriter, RunId, Workspace};

const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

pub struct Local<'a> {
    root: PathBuf,
    groups: PathBuf,
    run: RunId,
    lock: &'a Lock,
    workers: Workers<'a>,
    #[cfg(target_os = "linux")]
    banners: super::banner::Banners,
    /// Started with the first task, so that a run which executes nothing has none.
    guardian: Mutex<Option<Arc<Guardian>>>,
}

impl Runner for Local<'_> {
    fn run(&self, job: &Job, log: &mut LogWriter) -> io::Result<Ended> {
        let task = job.task;
        let is_worker = task.item.is_some() && task.options.persistent;
        let ready = is_worker.then(|| self.workers.take(task)).flatten();
        let has_answered = ready.is_some();
        let mut running = match ready {
            Some(worker) => worker,
            None => {
                let _seat = self.workers.seat(job);
                if job.stop.signal().is_some() {
                    return Ok(Ended::cut(Cut::Withdrawn));
                }
                match self.spawn(job, is_worker)? {
                    Ok(process) if is_worker => Worker { process, secrets: job.secrets(), _seat },
                    Ok(process) => Worker { process, secrets: Default::default(), _seat },
                    Err(cause) => return Ok(Ended::cut(Cut::NotStarted(cause))),
                }
            }
        };
        let until = if is_worker { Until::Line } else { Until::Exit };
        let ended = running.process.supervise(job, job.stdin().as_bytes(), until, log)?;
        if is_worker && ended.succeeded() {
            self.workers.put(task, running);
        } else if has_answered && ended.cut == Some(Cut::out_of_step()) {
            self.workers.note_out_of_step(task.id);
        }
        Ok(ended)
    }

    fn release(&self, batch: &Task) -> Vec<String> {
        self.workers.release(batch)
    }
}

impl<'a> Local<'a> {
    pub fn new(
        workspace: &Workspace,
        run: RunId,
        lock: &'a Lock,
        stop: &'a Stop,
        grace: Duration,
    ) -> io::Result<Self> {
        let (root, groups) = (std::env::current_dir()?, workspace.groups());
        Ok(Self {
            root,
            groups,
            run,
            lock,
            workers: Workers::new(stop, grace),
            #[cfg(target_os = "linux")]
            banners: Default::default(),
            guardian: Mutex::default(),
        })
    }

    fn guardian(&self) -> io::Result<Arc<Guardian>> {
        let mut guardian = self.guardian.lock();
        match &*guardian {
            Some(guardian) => Ok(guardian.clone()),
            None => Ok(guardian
                .insert(Arc::new(Guardian::start(&self.groups, self.run, self.lock.share()?)?))
                .clone()),
        }
    }

    /// The inner error says why the command did not start.
    fn spawn(&self, job: &Job, is_worker: bool) -> io::Result<Result<Process, String>> {
        let options = &job.task.options;
        if let Some(dir) = options.dir.as_ref().filter(|dir| !Path::new(dir).is_dir()) {
            return Ok(Err(format!("its folder `{dir}` does not exist")));
        }
        let plain = match &job.task.command {
            Some(Command::Shell(script)) if options.shell.is_none() => direct::plain_words(script),
            _ => None,
        };
        // If the program cannot be started directly, the shell knows what to do or to say.
        if let Some(Ok(process)) =
            plain.map(|words| self.start(job, &words, is_worker)).transpose()?
        {
            return Ok(Ok(process));
        }
        let arguments = arguments(job.task);
        self.start(job, &Vec::from_iter(arguments.iter().map(|word| &**word)), is_worker)
    }

    fn start(
        &self,
        job: &Job,
        arguments: &[&str],
        is_worker: bool,
    ) -> io::Result<Result<Process, String>> {
        let Some((&name, arguments)) = arguments.split_first() else {
            return Ok(Err("it has no command".into()));
        };
        let dir =
            job.task.options.dir.as_ref().map_or(self.root.clone(), |dir| self.root.join(dir));
        let variables = variables_of(job);
        let search = variables
            .iter()
            .rfind(|(name, _)| *name == "PATH")
            .map_or(OsStr::new(DEFAULT_PATH), |(_, path)| path);
        // Given a bare name and a changed `PATH`, the standard library would fall back on `fork`.
        let program = match name {
            _ if name.contains('/') => Some(PathBuf::from(name)),
            "sh" => which(name, search, &dir).or(Some("/bin/sh".into())),
            _ => which(name, search, &dir),
        };
        let Some(program) = program else {
            return Ok(Err(format!("the program `{name}` is not on PATH")));
        };
        let mut command = std::process::Command::new(program);
        command.arg0(name).args(arguments).env_clear().envs(variables).env("PWD", &dir);
        if job.task.options.dir.is_some() {
            command.current_dir(&dir);
        }
        let (log, log_end) = io::pipe()?;
        let (collected, collected_end) =
            (job.collects || is_worker).then(io::pipe).transpose()?.unzip();
        let (stdin_end, stdin) = job.task.item.is_some().then(io::pipe).transpose()?.unzip();
        stdin.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        command.stdin(stdin_end.map_or(Stdio::null(), Stdio::from));
        command.stdout(collected_end.map_or_else(|| log_end.try_clone(), Ok)?).stderr(log_end);
        Ok(match Group::spawn(&mut command, &self.guardian()?)? {
            Ok(group) => {
                // While a long item is still being fed, there are no descriptors to spare.
                let is_short =
                    job.task.item.as_ref().is_none_or(|it| it.line.len() < libc::PIPE_BUF);
                command.stdin(Stdio::null());
                let _ends =
                    (!is_worker && is_short && group.exit_notice.is_some()).then_some(command);
                Ok(Process {
                    #[cfg(target_os = "linux")]
                    first_moves: (stdin.as_ref().zip(collected.as_ref()).filter(|_| is_worker))
                        .and_then(|(stdin, stdout)| self.banners.watch(stdin, stdout)),
                    group,
                    stdin,
                    log: Some(log),
                    collected,
                    _ends,
                })
            }
            Err(error) if error.kind() == io::ErrorKind::ArgumentListTooLong => Err(format!(
                "the program `{name}` could not be started: {error}; put the long command or value in a file"
            )),
            Err(error) => Err(format!("the program `{name}` could not be started: {error}")),
        })
    }
}

/// Later ones win.
fn variables_of<'j>(job: &'j Job) -> Vec<Variable<'j>> {
    let mut variables = Vec::from_iter(job.inputs.environment.passed(&job.task.options));
    variables.extend(job.file_variables().chain(job.own_variables()));
    if let Some(handoff) = &job.handoff {
        variables.push((OsStr::new("WEAVER_HANDOFF"), handoff.as_os_str()));
    }
    variables.push((OsStr::new("WEAVER_UPSTREAM"), job.upstream.as_os_str()));
    variables
}
