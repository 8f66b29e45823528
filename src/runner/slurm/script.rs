//! The two scripts of a job: the one that `sbatch` is given, which claims a folder, and the one in
//! that folder, which runs the task. Every value in them is quoted, and none is a secret.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::runner::Job;
use crate::runner::arguments::arguments;

#[derive(Default)]
struct Script(Vec<u8>);

impl Script {
    fn code(&mut self, code: &str) -> &mut Self {
        self.0.extend_from_slice(code.as_bytes());
        self
    }

    fn word(&mut self, word: impl AsRef<OsStr>) -> &mut Self {
        let pieces: Vec<&[u8]> = word.as_ref().as_bytes().split(|&byte| byte == b'\'').collect();
        self.0.extend([b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat());
        self
    }
}

/// The exit code of a submission that finds its folder claimed or gone.
const NOT_NEEDED: u8 = 75;

pub fn of_submission<'p>(name: &str, folders: impl Iterator<Item = &'p Path>) -> Vec<u8> {
    let mut script = Script::default();
    script.code("#!/bin/sh\ncase ${SLURM_ARRAY_TASK_ID:-0} in\n");
    for (index, folder) in folders.enumerate() {
        script.code(&format!("{index}) folder=")).word(folder).code(";;\n");
    }
    script.code("esac\nid=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}\n");
    script.code("ln -s -- ").word(name).code(":\"$id\" \"$folder/claim\"");
    script.code(&format!(" || exit {NOT_NEEDED}\nexec /bin/sh \"$folder/script\"\n"));
    script.0
}

/// The variable in which Slurm carries the value of the nth variable of a task's `env_file`.
pub fn carrier(number: usize) -> String {
    format!("WEAVER_FROM_FILE_{number}")
}

/// A job that Slurm signals leaves no result, whatever its command then does.
pub fn of_task(job: &Job, root: &Path, folder: &Path) -> Vec<u8> {
    let options = &job.task.options;
    let mut script = Script::default();
    script.code("trap 'weaver_signalled=1' HUP INT TERM\n(\n");
    // An `env_file` may hold secrets, and also a `PATH` that `sbatch` must not be given.
    for (number, (name, _)) in job.from_files.iter().enumerate() {
        let carrier = carrier(number);
        script
            .code("set -- \"$@\" ")
            .word(name)
            .code(&format!("=\"${carrier}\"; unset {carrier}\n"));
    }
    script
        .code("cd ")
        .word(root.join(options.dir.as_deref().unwrap_or("")))
        .code(" &&\nexec env -- \"$@\"");
    let (handoff, upstream) = (folder.join("handoff.json"), folder.join("upstream.json"));
    let files = [("WEAVER_HANDOFF", &handoff), ("WEAVER_UPSTREAM", &upstream)];
    let files = files.map(|(name, path)| (OsStr::new(name), path.as_os_str()));
    for (name, value) in job.own_variables().chain(files) {
        script.code(" \\\n").word([name, value].join(OsStr::new("=")));
    }
    // `env` would take a program with `=` in its name for one more variable.
    let arguments = arguments(job.task);
    if arguments.first().is_some_and(|program| program.contains('=')) {
        script.code(" /bin/sh -c 'exec \"$@\"' sh");
    }
    arguments.iter().for_each(|argument| _ = script.code(" ").word(&**argument));
    script.code("\n) <").word(folder.join("stdin")).code(" 2>>").word(folder.join("log"));
    match job.collects {
        true => script.code(" >").word(folder.join("stdout")),
        false => script.code(" >&2"),
    };
    script.code("\nweaver_code=$?\n[ -z \"$weaver_signalled\" ] && cd ").word(folder);
    script.code(" && echo $weaver_code >result.new && mv result.new result\nexit $weaver_code\n");
    script.0
}
