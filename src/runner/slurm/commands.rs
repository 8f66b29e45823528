//! Slurm's command-line tools, each with only the variables that it needs: the caller's defaults
//! for `squeue` or `scancel` would hide jobs, and an allocation's own would leak into new ones.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::graph::{Options, Size, Span};

const LONGEST: Duration = Duration::from_secs(120);

pub fn tool(name: &str) -> Command {
    let is_needed = |(name, _): &(OsString, OsString)| {
        let name = name.to_string_lossy();
        ["PATH", "LD_LIBRARY_PATH", "HOME", "USER", "SLURM_CONF", "SLURM_CONF_SERVER"]
            .contains(&&*name)
            || (name.starts_with("SBATCH_")
                && !["SBATCH_WAIT", "SBATCH_ARRAY_INX", "SBATCH_CLUSTERS"].contains(&&*name))
    };
    let mut command = Command::new(name);
    // In a group of its own, a Ctrl-C does not end it halfway.
    command.env_clear().envs(std::env::vars_os().filter(is_needed)).process_group(0);
    command
}

/// What a task's settings ask of Slurm. Its own `slurm` table comes last, and so wins.
pub fn resources(options: &Options, memory: Option<Size>) -> Vec<String> {
    let has = |names: &[&str]| names.iter().any(|name| options.slurm.contains_key(*name));
    let mut flags = vec![format!("--cpus-per-task={}", options.cpus)];
    // Slurm refuses two ways of asking for memory at once.
    if let Some(Size(bytes @ 1..)) = memory
        && !has(&["mem-per-cpu", "mem-per-gpu"])
    {
        flags.push(format!("--mem={}M", bytes.div_ceil(1 << 20)));
    }
    flags.extend(
        options.timeout.map(|time| format!("--time={}", time.as_millis().div_ceil(60_000))),
    );
    flags.extend(options.slurm.iter().filter_map(|(name, value)| match value.as_str() {
        "true" => Some(format!("--{name}")),
        "false" => None,
        value => Some(format!("--{name}={value}")),
    }));
    flags
}

/// What the command printed, or why it failed. It is killed once `is_late` holds.
pub fn run(
    command: &mut Command,
    input: &[u8],
    is_late: impl Fn() -> bool,
) -> Result<String, String> {
    let name = OsStr::to_string_lossy(command.get_program()).into_owned();
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| format!("`{name}` could not be started: {error}"))?;
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    // The threads are not joined after a kill: a child of the command may still hold the pipes.
    let (input, stdout, stderr) = (input.to_vec(), text_of(stdout), text_of(stderr));
    std::thread::spawn(move || stdin.map(|mut pipe| pipe.write_all(&input)));
    let began = Instant::now();
    let status = loop {
        match child.try_wait().map_err(|error| error.to_string())? {
            Some(status) => break status,
            None if is_late() || began.elapsed() > LONGEST => {
                let _ = child.kill().and_then(|()| child.wait());
                return Err(format!("`{name}` did not answer in {}", Span(began.elapsed())));
            }
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    };
    match (status.success(), stdout.join().unwrap_or_default(), stderr.join().unwrap_or_default()) {
        (true, stdout, _) => Ok(stdout),
        (false, _, stderr) if stderr.trim().is_empty() => {
            Err(format!("`{name}` ended with {status}"))
        }
        (false, _, stderr) => Err(stderr.trim().lines().collect::<Vec<_>>().join("; ")),
    }
}

fn text_of(pipe: Option<impl Read + Send + 'static>) -> std::thread::JoinHandle<String> {
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = pipe.map(|mut pipe| pipe.read_to_end(&mut bytes));
        String::from_utf8_lossy(&bytes).into_owned()
    })
}
