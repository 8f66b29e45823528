//! Runs Slurm's command-line tools, each with only the variables that it needs: the caller's
//! defaults for `squeue` or `scancel` would hide jobs, and the variables of an allocation that
//! weaver itself runs in would leak into new ones.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use super::errors::{Class, ToolError, is_retrying};
use crate::fingerprint::read_chunks;
use crate::graph::{Options, Size, Span};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

/// A token with which the tools authenticate. It is a secret.
pub const TOKEN_VARIABLE: &str = "SLURM_JWT";

pub fn tool(name: &str) -> Command {
    let variables = std::env::vars_os().filter(|(name, _)| is_passed_to_tools(name));
    let mut command = Command::new(name);
    // It gets a process group of its own, so that a Ctrl-C does not end it halfway.
    command.env_clear().envs(variables).process_group(0);
    command
}

fn is_passed_to_tools(variable: &OsStr) -> bool {
    match &*variable.to_string_lossy() {
        "PATH" | "LD_LIBRARY_PATH" | "HOME" | "USER" | "SLURM_CONF" | "SLURM_CONF_SERVER" => true,
        TOKEN_VARIABLE | "SLURM_SACK_SOCKET" => true,
        "SBATCH_WAIT" | "SBATCH_ARRAY_INX" | "SBATCH_CLUSTERS" => false,
        name => name.starts_with("SBATCH_"),
    }
}

/// Two variables send a user's jobs to other clusters than that of `slurm.conf`. A later run might not
/// have them, and would then take the jobs for lost. So they are refused, unless they change nothing.
pub fn check_cluster_variables(should_kill: impl Fn() -> bool) -> Result<(), String> {
    for variable in ["SLURM_CLUSTERS", "SBATCH_CLUSTERS"] {
        let Some(wanted) = std::env::var_os(variable).filter(|it| !it.is_empty()) else { continue };
        let config = run(tool("scontrol").args(["show", "config"]), b"", &should_kill)
            .map_err(|error| format!("{variable} is set, and cannot be checked: {error}"))?;
        let own = config.lines().find_map(|line| line.strip_prefix("ClusterName")?.split_once('='));
        let own = own.map_or("", |(_, name)| name.trim());
        if !wanted.eq_ignore_ascii_case(own) {
            return Err(format!(
                "{variable} is `{}`, but weaver submits only to the cluster of slurm.conf, `{own}`; unset it, and for another cluster set SLURM_CONF",
                wanted.display()
            ));
        }
    }
    Ok(())
}

/// The flags of `sbatch` for a task's settings. Its own `slurm` table comes last, and so wins.
pub fn resource_flags(options: &Options, memory: Option<Size>) -> Vec<String> {
    let own = |name: &str| options.slurm.get(name).filter(|value| *value != "false");
    let mut flags = Vec::new();
    // Slurm refuses two ways of asking for CPUs at once, and likewise for memory.
    let names_cpus = |resources: &String| resources.split(',').any(|it| it.starts_with("cpu"));
    if own("cpus-per-gpu").is_none() && !own("tres-per-task").is_some_and(names_cpus) {
        flags.push(format!("--cpus-per-task={}", options.cpus));
    }
    if let Some(Size(bytes @ 1..)) = memory
        && own("mem-per-cpu").or(own("mem-per-gpu")).is_none()
    {
        flags.push(format!("--mem={}M", bytes.div_ceil(1 << 20)));
    }
    if let Some(timeout) = options.timeout {
        flags.push(format!("--time={}", timeout.as_millis().div_ceil(60_000)));
    }
    for (name, value) in options.slurm.iter() {
        match value.as_str() {
            "true" => flags.push(format!("--{name}")),
            "false" => {}
            value => flags.push(format!("--{name}={value}")),
        }
    }
    flags
}

/// Returns the command's standard output, or why it failed. The command is killed after two
/// minutes, as soon as `should_kill` holds, or if it begins to retry by itself.
pub fn run(
    command: &mut Command,
    input: &[u8],
    should_kill: impl Fn() -> bool,
) -> Result<String, ToolError> {
    let name = command.get_program().to_string_lossy().into_owned();
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child
        .map_err(|error| ToolError::refused(format!("`{name}` could not be started: {error}")))?;
    // These threads are not joined after a kill: a child of the command may still hold the pipes.
    let stdout = Printed::read(child.stdout.take());
    let stderr = Printed::read(child.stderr.take());
    if let Some(mut stdin) = child.stdin.take() {
        let input = input.to_vec();
        std::thread::spawn(move || stdin.write_all(&input));
    }
    let began = Instant::now();
    let status = loop {
        if let Some(status) = child.try_wait().map_err(ToolError::refused)? {
            break status;
        }
        let said = stderr.so_far();
        let error = if is_retrying(&said) {
            ToolError::from_stderr(&said)
        } else if should_kill() || began.elapsed() > COMMAND_TIMEOUT {
            let message = format!("`{name}` did not answer in {}", Span(began.elapsed()));
            ToolError { class: Class::Unreachable, message }
        } else {
            std::thread::sleep(Duration::from_millis(2));
            continue;
        };
        // A site's `sbatch` may be a script around the real one. The child has not been reaped, so the
        // group with its id is still its own.
        let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
        let _ = child.kill().and_then(|()| child.wait());
        return Err(error);
    };
    let (stdout, stderr) = (stdout.all(), stderr.all());
    if status.success() {
        Ok(stdout)
    } else if stderr.trim().is_empty() {
        Err(ToolError::refused(format!("`{name}` ended with {status}")))
    } else {
        Err(ToolError::from_stderr(&stderr))
    }
}

/// What a command prints to a pipe, read by a thread of its own.
struct Printed {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Printed {
    fn read(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let filled = bytes.clone();
        let reader = std::thread::spawn(move || {
            let Some(pipe) = pipe else { return };
            let _ = read_chunks(pipe, |chunk| {
                filled.lock().extend_from_slice(chunk);
                Ok(())
            });
        });
        Self { bytes, reader }
    }

    fn so_far(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock()).into_owned()
    }

    fn all(self) -> String {
        let _ = self.reader.join();
        String::from_utf8_lossy(&self.bytes.lock()).into_owned()
    }
}
