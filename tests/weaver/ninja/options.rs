//! Ninja's options, its output in a pipe, and its exit codes.

use super::*;

const FAILING: &str = "rule fail\n  command = ran $out; echo oops; exit $code\n  description = FAIL $out
build a | a2: fail\n  code = 3\nbuild b: fail\n  code = 4\nbuild c: fail\n  code = 5\nbuild after: cat a";

#[test]
fn it_answers_to_both_names_as_ninja_1_13() {
    let project = manifest("");
    assert_eq!(
        project.sh("ninja --version; weaver ninja --version; weaver -C .. ninja --version"),
        "1.13.2\n".repeat(3)
    );
    project.ninja("").ok().prints("ninja: no work to do.\n");
    project.ninja("-h").exits(1).says("usage: ninja");
}

#[test]
fn install_makes_the_link_and_replaces_only_its_own() {
    let project = Project::empty();
    project.ninja("--install new/bin").ok().prints("export PATH=");
    project.ninja("--install new/bin").ok();
    assert_eq!(project.sh("new/bin/ninja --version"), "1.13.2\n");
    project
        .write("real/ninja", "mine")
        .ninja("--install real")
        .exits(1)
        .says("is no link to weaver");
    assert_eq!(project.read("real/ninja"), "mine");
}

#[test]
fn a_failure_has_ninjas_report_and_the_commands_exit_code() {
    let project = manifest(FAILING);
    assert_eq!(
        project.ninja("-j1").exits(3).stdout,
        "[1/4] FAIL a\nFAILED: [code=3] a a2 \nran a; echo oops; exit 3\noops\nninja: build stopped: subcommand failed.\n"
    );
    project.ninja("-j1 -k2").exits(4).prints("ninja: build stopped: subcommands failed.\n");
    project
        .ninja("-j1 -k0")
        .exits(5)
        .prints("ninja: build stopped: cannot make progress due to previous errors.\n");

    let project = manifest(
        "rule kill\n  command = kill -$out $$$$\nbuild SEGV: kill\nbuild TERM: kill\nrule none\n  command = nowhere\nbuild x: none",
    );
    project.ninja("SEGV").exits(139).prints("FAILED: [code=139] SEGV");
    project.ninja("TERM").exits(130).prints("interrupted by user");
    project.ninja("x").exits(127).prints("not found");
}

#[test]
fn verbose_quiet_folder_and_file() {
    let project = Project::empty();
    project.write(
        "sub/other.ninja",
        "rule r\n  command = printf '\\033[1msaid\\033[0m'\n  description = SAY\nbuild a: r\n",
    );
    let stdout =
        |arguments: &str| project.ninja(&format!("-C sub -fother.ninja {arguments}")).ok().stdout;
    assert_eq!(stdout(""), "ninja: Entering directory `sub'\n[1/1] SAY\nsaid\n");
    assert!(stdout("a -v").contains("[1/1] printf"));
    assert_eq!(stdout("--quiet"), "said\n");
    Ran::of(project.ninja_command("-C sub -f other.ninja").env("CLICOLOR_FORCE", "1"))
        .ok()
        .prints("\x1b[1msaid");
    project.ninja("-C nowhere").exits(1).says("ninja: fatal: chdir to 'nowhere'");
}

#[test]
fn a_bad_command_line_exits_1() {
    let project = manifest("build program: cat in");
    for (arguments, message) in [
        ("-j x", "invalid -j parameter"),
        ("-k x", "-k parameter not numeric"),
        ("-l x", "-l parameter not numeric"),
        ("-Z", "invalid option '-Z'"),
        ("-C", "missing argument"),
        ("-d explian", "did you mean 'explain'?"),
        ("-w other", "unknown warning flag"),
        ("-t cleen", "did you mean 'clean'?"),
        ("-t browse", "weaver has no tool 'browse'"),
        ("progam", "unknown target 'progam', did you mean 'program'?"),
        ("clean", "did you mean 'ninja -t clean'?"),
        ("program^", "'program' has no out edge"),
    ] {
        project.ninja(arguments).exits(1).says(message);
    }
}

#[test]
fn a_caret_names_the_first_output_of_a_source() {
    let project = manifest("build first: cat in\nbuild second: cat in");
    project.write("in", "1").build("./in^").executes(&["first"]);
}

#[test]
fn ninja_status_has_every_placeholder() {
    let project = manifest("build a: cat in\n  description = A\nbuild b: cat a\n  description = B");
    let project = project.with("NINJA_STATUS", "%s %f %t %r %u %p %% %w|%e %o %c %E %W %P|");
    let ran = project.write("in", "1").ninja("-j1").ok();
    let lines: Vec<Vec<&str>> = ran.stdout.lines().map(|line| line.split('|').collect()).collect();
    assert!(
        lines[0][0].starts_with("1 1 2 1 1  50% % 00:")
            && lines[1][0].starts_with("2 2 2 1 0 100% % 00:"),
        "{ran}"
    );
    assert!(
        lines[1][1].split_whitespace().take(4).all(|it| it.parse::<f64>().is_ok())
            && lines[1][2] == "B",
        "{ran}"
    );
    project
        .with("NINJA_STATUS", "%z")
        .ninja("")
        .exits(1)
        .says("unknown placeholder '%z' in $NINJA_STATUS");
}

#[test]
fn a_dry_run_lists_the_edges_and_changes_nothing() {
    let project = manifest(
        "rule r\n  command = cp $in $out\n  description = $out\nbuild a: r in\nbuild b: r a\nbuild c: r other || a",
    );
    project.write("in", "1").write("other", "1");
    assert_eq!(project.ninja("-n").ok().stdout.lines().count(), 3);
    assert_eq!(project.files(""), ["build.ninja", "in", "other"]);
    project.ninja("").ok();
    project.ninja("-n").ok().prints("no work to do");
    assert_eq!(
        project.write("in", "2").ninja("-n -d explain").ok().says("a: input in changed").stdout,
        "[1/2] a\n[2/2] b\n"
    );
    assert_eq!(project.read("b"), "1");
}

/// Six commands that wait until so many run at once, and then note how many do.
fn counting_jobs() -> Project {
    let project = manifest(&String::from_iter(
        (0..6).map(|n| format!("build o{n}: run\n  script = sh count o{n}\n")),
    ));
    project.write(
        "count",
        "mkdir -p ~/jobs/$1
        for try in $(seq 3000); do
            [ $(ls ~/jobs | wc -l) -lt $EXPECTED ] || touch met
            [ -e met ] && break; sleep 0.01
        done
        sleep 0.1; ls ~/jobs | wc -l > $1; rmdir ~/jobs/$1",
    );
    project
}

#[track_caller]
fn runs_at_once(project: &Project, arguments: &str, expected: u32) {
    Ran::of(
        project
            .start_over("o? met ~/.cache")
            .ninja_command(arguments)
            .env("EXPECTED", expected.to_string()),
    )
    .ok();
    let most = project.sh("cat o?").lines().map(|line| line.trim().parse().unwrap()).max();
    assert!(project.exists("met") && most <= Some(expected), "{most:?} at once");
}

#[test]
fn jobs_and_load_limit_the_commands() {
    let project = counting_jobs();
    runs_at_once(&project, "-j 2", 2);
    runs_at_once(&project, "-j 0", 6);
    runs_at_once(&project, "-j 6 -l 0.001", 1);
    runs_at_once(&project, "-j 6 -l 10000", 6);
}

#[test]
fn it_joins_a_jobserver_unless_jobs_are_given() {
    use std::io::{Read, Write};
    let project = counting_jobs();
    project.sh("mkfifo ~/tokens");
    let path = project.home.path().join("tokens");
    let mut pipe = std::fs::File::options().read(true).write(true).open(&path).unwrap();
    pipe.write_all(b"a").unwrap();
    let project =
        project.with("MAKEFLAGS", format!(" -j2 --jobserver-auth=fifo:{}", path.display()));
    runs_at_once(&project, "", 2);
    runs_at_once(&project, "-j 6", 6);
    // The one token is back, and is the same.
    let mut left = [0; 8];
    pipe.write_all(b"z").unwrap();
    let length = pipe.read(&mut left).unwrap();
    assert_eq!(&left[..length], b"az");
    project.with("MAKEFLAGS", "-j2 --jobserver-auth=3,4").ninja("").ok().says("Ignoring jobserver");
}

#[test]
fn a_console_command_has_the_streams_and_other_output_waits() {
    let project = manifest(
        "build asks: run\n  pool = console\n  description = ASK\n  script = gate console && read line && echo got $$line && echo aside >&2
build other: run\n  description = OTHER\n  script = gate other && echo waited && echo 1 > other\nbuild last: run other\n  description = LAST\n  script = gate last",
    );
    let typed = std::fs::File::open(project.write("typed", "yes\n").path("typed")).unwrap();
    let live = Live::of(&project, project.ninja_command("-j 2").stdin(typed));
    project.reach("console");
    project.open("other").reach("last");
    project.open("console");
    let mut live = live;
    live.until(1, "waited");
    project.open("last");
    assert_eq!(
        live.wait().ok().says("aside").stdout,
        "[0/3] ASK\ngot yes\n[1/3] OTHER\nwaited\n[3/3] LAST\n"
    );
}
