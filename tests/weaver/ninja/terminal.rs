//! A build on a real terminal, which `script` provides.

use std::io::Write;
use std::process::Stdio;

use super::*;

/// Returns the build, and the terminal's keyboard.
fn on_terminal(project: &Project, command: &str) -> (Live, std::io::PipeWriter) {
    let (keys, keyboard) = std::io::pipe().unwrap();
    let mut script = project.program("script");
    script.args(["-qec", &format!("stty cols 30; {command}"), "/dev/null"]).env("TERM", "xterm");
    (Live::of(project, script.stdin(Stdio::from(keys))), keyboard)
}

#[test]
fn status_lines_overwrite_each_other_and_fit_the_width() {
    let project = manifest(
        "build a: cat in\n  description = a description that is far too long to fit
build b: run a\n  description = B\n  script = printf '\\033[1mbold\\033[0m\\n'; exit 2",
    );
    project.write("in", "1");
    let (live, _keyboard) = on_terminal(&project, "ninja");
    assert_eq!(
        live.wait().exits(2).stdout.replace("\r\n", "\n"),
        "\r[0/2] a descr...oo long to fit\x1b[K\r[1/2] a descr...oo long to fit\x1b[K\r[1/2] B\x1b[K\r[2/2] B\x1b[K\n\
         \x1b[31mFAILED: [code=2] \x1b[0mb \nran b && printf '\\033[1mbold\\033[0m\\n'; exit 2\n\x1b[1mbold\x1b[0m\n\
         ninja: build stopped: subcommand failed.\n"
    );
}

const ASKING: &str = "build out: run\n  pool = console\n  script = test -t 1 && gate asks && read answer < /dev/tty && echo $$answer > out";

#[test]
fn a_console_command_reads_the_terminal() {
    let project = manifest(ASKING);
    let (live, mut keyboard) = on_terminal(&project, "ninja");
    project.open("asks").reach("asks");
    keyboard.write_all(b"typed\n").unwrap();
    live.wait().ok();
    assert_eq!(project.read("out"), "typed\n");
}

#[test]
fn ctrl_c_ends_a_console_command_and_the_build() {
    let project = manifest(ASKING);
    let (live, mut keyboard) = on_terminal(&project, "exec ninja");
    let task = project.reach("asks");
    keyboard.write_all(b"\x03").unwrap();
    live.wait().exits(130).prints("interrupted by user");
    assert!(!is_alive(task));
}

#[test]
fn a_console_command_does_not_outlive_a_killed_weaver_and_its_shell_does() {
    let project = manifest(ASKING);
    let (live, _keyboard) =
        on_terminal(&project, "sh -c 'echo $$ > pid; exec ninja'; gate shell; echo survived");
    let task = project.reach("asks");
    project.sh("kill -9 $(cat pid)");
    eventually("the command's end", || !is_alive(task));
    project.open("shell");
    live.wait().ok().prints("survived");
}
