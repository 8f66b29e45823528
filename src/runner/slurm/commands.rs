//! Runs Slurm's command-line tools, each with only the variables that it needs: the caller's
//! defaults for `squeue` or `scancel` would hide jobs, and the variables of an allocation that
//! weaver itself runs in would leak into new ones.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::graph::{Options, Size, Span};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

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
        "SBATCH_WAIT" | "SBATCH_ARRAY_INX" | "SBATCH_CLUSTERS" => false,
        name => name.starts_with("SBATCH_"),
    }
}

/// The flags of `sbatch` for a task's settings. Its own `slurm` table comes last, and so wins.
pub fn resource_flags(options: &Options, memory: Option<Size>) -> Vec<String> {
    let mut flags = vec![format!("--cpus-per-task={}", options.cpus)];
    // Slurm refuses two ways of asking for memory at once.
    if let Some(Size(bytes @ 1..)) = memory
        && !options.slurm.contains_key("mem-per-cpu")
        && !options.slurm.contains_key("mem-per-gpu")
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
/// minutes, or as soon as `should_kill` holds.
pub fn run(
    command: &mut Command,
    input: &[u8],
    should_kill: impl Fn() -> bool,
) -> Result<String, String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| format!("`{name}` could not be started: {error}"))?;
    // These threads are not joined after a kill: a child of the command may still hold the pipes.
    let stdout = read_in_background(child.stdout.take());
    let stderr = read_in_background(child.stderr.take());
    if let Some(mut stdin) = child.stdin.take() {
        let input = input.to_vec();
        std::thread::spawn(move || stdin.write_all(&input));
    }
    let began = Instant::now();
    let status = loop {
        if let Some(status) = child.try_wait().map_err(|error| error.to_string())? {
            break status;
        }
        if should_kill() || began.elapsed() > COMMAND_TIMEOUT {
            let _ = child.kill().and_then(|()| child.wait());
            return Err(format!("`{name}` did not answer in {}", Span(began.elapsed())));
        }
        std::thread::sleep(Duration::from_millis(2));
    };
    let stdout = stdout.join().unwrap_or_default();
    let stderr = stderr.join().unwrap_or_default();
    if status.success() {
        Ok(stdout)
    } else if stderr.trim().is_empty() {
        Err(format!("`{name}` ended with {status}"))
    } else {
        Err(stderr.trim().lines().collect::<Vec<_>>().join("; "))
    }
}

fn read_in_background(pipe: Option<impl Read + Send + 'static>) -> JoinHandle<String> {
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        if let Some(mut pipe) = pipe {
            let _ = pipe.read_to_end(&mut bytes);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    })
}
