//! Writes the two scripts of a job. `sbatch` is given the launcher, which makes the start link in
//! the job's folder and then runs the task's script from there. Every value in them is quoted, and
//! none is a secret.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::commands::TOKEN_VARIABLE;
use crate::runner::arguments::arguments;
use crate::runner::invocation::Invocation;

/// The launcher's exit code if the folder has a start link already, or is gone.
const EXIT_NOT_NEEDED: u8 = 75;

#[derive(Default)]
struct Script(Vec<u8>);

impl Script {
    /// Appends shell code as it is.
    fn code(&mut self, code: &str) -> &mut Self {
        self.0.extend_from_slice(code.as_bytes());
        self
    }

    /// Appends one word, in single quotes.
    fn word(&mut self, word: impl AsRef<OsStr>) -> &mut Self {
        self.0.push(b'\'');
        for &byte in word.as_ref().as_bytes() {
            match byte {
                b'\'' => self.0.extend_from_slice(br"'\''"),
                byte => self.0.push(byte),
            }
        }
        self.0.push(b'\'');
        self
    }
}

/// The script for `sbatch`. In a job array, the nth job takes the nth of `folders`.
pub fn launcher<'p>(job_name: &str, folders: impl Iterator<Item = &'p Path>) -> Vec<u8> {
    let mut script = Script::default();
    script.code("#!/bin/sh\ncase ${SLURM_ARRAY_TASK_ID:-0} in\n");
    for (index, folder) in folders.enumerate() {
        script.code(&format!("{index}) folder=")).word(folder).code(";;\n");
    }
    script.code("esac\nid=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}\n");
    script.code("ln -s -- ").word(job_name).code(":\"$id\" \"$folder/claim\"");
    script.code(&format!(" || exit {EXIT_NOT_NEEDED}\nexec /bin/sh \"$folder/script\"\n"));
    script.0
}

/// The variable in which Slurm carries the value of the nth variable of a task's `env_file`. The
/// value may be a secret, so it is not in the script. It does not travel under its own name,
/// because that may be `PATH`, which would change how `sbatch` itself runs.
pub fn carrier_variable(number: usize) -> String {
    format!("WEAVER_FROM_FILE_{number}")
}

/// The script that runs the command and writes its exit code to the folder. A job that Slurm
/// signals writes no exit code, whatever its command then does.
pub fn task_script(invocation: &Invocation, root: &Path, folder: &Path) -> Vec<u8> {
    let task = invocation.task;
    let mut script = Script::default();
    script.code("trap 'weaver_signalled=1' HUP INT TERM\n(\n");
    // `sbatch` hands its whole environment to the job.
    let mut passed = invocation.inputs.environment.passed_to_node(&task.options);
    if !passed.any(|(name, _)| name == TOKEN_VARIABLE) {
        script.code(&format!("unset {TOKEN_VARIABLE}\n"));
    }
    for (number, (name, _)) in invocation.from_files.iter().enumerate() {
        let carrier = carrier_variable(number);
        script.code("set -- \"$@\" ").word(name);
        script.code(&format!("=\"${carrier}\"; unset {carrier}\n"));
    }
    let dir = root.join(task.options.dir.as_deref().unwrap_or(""));
    script.code("cd ").word(dir).code(" &&\nexec env -- \"$@\"");

    let handoff = folder.join("handoff.json");
    let upstream = folder.join("upstream.json");
    let path_variables = [
        (OsStr::new("WEAVER_HANDOFF"), handoff.as_os_str()),
        (OsStr::new("WEAVER_UPSTREAM"), upstream.as_os_str()),
    ];
    for (name, value) in invocation.own_variables().chain(path_variables) {
        script.code(" \\\n").word([name, value].join(OsStr::new("=")));
    }

    let arguments = arguments(task);
    // `env` would take a program with `=` in its name for one more variable.
    if arguments.first().is_some_and(|program| program.contains('=')) {
        script.code(" /bin/sh -c 'exec \"$@\"' sh");
    }
    for argument in &arguments {
        script.code(" ").word(&**argument);
    }

    script.code("\n) <").word(folder.join("stdin")).code(" 2>>").word(folder.join("log"));
    if invocation.collects_stdout {
        script.code(" >").word(folder.join("stdout"));
    } else {
        script.code(" >&2");
    }
    script.code("\nweaver_code=$?\n[ -z \"$weaver_signalled\" ] && cd ").word(folder);
    script.code(" && echo $weaver_code >result.new && mv result.new result\nexit $weaver_code\n");
    script.0
}
