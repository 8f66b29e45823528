//! Commands and systems that make observing hard. None may cause a wrong result, or another outcome than
//! that of a run without observing.

use std::io::Write;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use super::{DEFAULTS, observed, printing, settles};
use crate::harness::*;

/// With `testdata/traps.c` as `~/traps`, which is a static binary.
fn with_traps(project: Project) -> Project {
    project.sh(&format!("cc -static -pthread '{REPOSITORY}/testdata/traps.c' -o ~/traps"));
    project
}

/// Checks, through an edit to `input`, that the script does what it does without weaver. Returns the
/// first run, and one more with nothing changed.
#[track_caller]
fn behaves_as_unobserved(project: &Project, script: &str) -> [Ran; 2] {
    project.write("weaver.toml", format!("{DEFAULTS}{}", printing(script)));
    let [first, _] = ["1\n", "2\n"].map(|input| {
        project.write("input", input);
        let plain = Ran::of(project.program("sh").args(["-ec", script]));
        let ran = project.run("").exits(i32::from(plain.code != Some(0)));
        assert_eq!(project.read("out"), plain.stdout, "{script}{ran}");
        ran
    });
    [first, project.run("")]
}

#[track_caller]
fn is_seen(project: &Project, script: &str) {
    let [first, again] = behaves_as_unobserved(project, script);
    first.ok().never_says("warning");
    again.ok().executes(&[]);
    assert_eq!(project.read("out"), "2\n", "{script}");
}

#[track_caller]
fn is_not_seen(project: &Project, script: &str, reason: &str) {
    let [first, again] = behaves_as_unobserved(project, script);
    first.ok().says("`t` is not observed").says(reason).says("so it is not cached");
    again.ok().executes(&["t"]).never_says("starts again");
}

#[test]
fn static_binaries_threads_and_deep_trees_are_seen() {
    let project = with_traps(Project::empty());
    for way in ["thread", "deep", "descriptor", "null-statx", "prefers-ring", "own-server socket"] {
        is_seen(&project, &format!("~/traps {way}"));
    }
    is_seen(&project, "id > /dev/null; getent hosts localhost > /dev/null || :; cat input");
}

#[test]
fn calls_that_cannot_be_decoded_are_never_trusted() {
    let project = with_traps(Project::empty());
    // Which of these the kernel allows, and lets a tracer read, depends on the machine and the user.
    for way in ["32-bit", "not-dumpable", "needs-ring"] {
        behaves_as_unobserved(&project, &format!("~/traps {way}"));
    }
    is_not_seen(&project, "~/traps intercept cat input", "intercepts system calls");
}

#[test]
fn a_command_that_traces_runs_unobserved_and_that_is_remembered() {
    let project = with_traps(Project::empty());
    for way in ["debugger", "untraced-child"] {
        is_not_seen(&project, &format!("echo begun; ~/traps {way}"), "traces processes itself");
    }

    // What the script runs is in no hash of the graph, so only an invalidation has it tried again.
    let project = with_traps(observed(&(printing("sh script") + "inputs = 'input'")));
    project.write("input", "1").write("script", "mark; ~/traps debugger");
    project.run("").ok().says("`t` starts again, unobserved").says("goes by what it declares");
    project.run("").ok().executes(&[]);
    project.write("input", "2").run("").ok().executes(&["t"]);
    assert_eq!(project.count("t"), 3);
    project.write("script", "cat input").weaver("invalidate t").ok();
    settles(&project, &["t"]);
    project.write("script", "echo new");
    settles(&project, &["t"]);
}

#[test]
fn an_observed_weaver_inside_an_observed_task_works() {
    let project = Project::empty();
    project.write("inner/weaver.toml", format!("{DEFAULTS}{}", printing("cat ../input")));
    is_not_seen(
        &project,
        "weaver -C inner run -q --mode clean; cat inner/out",
        "traces processes itself",
    );
}

#[test]
fn a_daemon_that_reads_for_the_command_makes_the_observation_incomplete() {
    let project = with_traps(Project::empty());
    let (server, input) =
        (UnixListener::bind(project.path("../daemon")).unwrap(), project.path("input"));
    std::thread::spawn(move || {
        for client in server.incoming() {
            client.unwrap().write_all(&std::fs::read(&input).unwrap()).unwrap();
        }
    });
    is_not_seen(&project, "~/traps client ../daemon", "connects to a daemon");
}

#[test]
fn so_does_a_daemon_on_a_loopback_port() {
    let project = Project::empty();
    let (server, input) = (TcpListener::bind("127.0.0.1:0").unwrap(), project.path("input"));
    let port = server.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in server.incoming() {
            client.unwrap().write_all(&std::fs::read(&input).unwrap()).unwrap();
        }
    });
    let script = format!("bash -c 'cat < /dev/tcp/127.0.0.1/{port}'");
    is_not_seen(&project, &script, &format!("a daemon at port {port}"));
}

#[test]
fn where_the_kernel_refuses_or_a_sandbox_hides_calls_weaver_goes_by_the_declaration() {
    let declared = "[tasks.declared]\nrun = 'cp input copy'\ninputs = 'input'\noutputs = 'copy'";
    for (way, reason) in
        [("forbid-ptrace", "does not allow `ptrace`"), ("intercept", "a sandbox around weaver")]
    {
        let project = with_traps(observed(&(printing("cat input") + declared)));
        let weaver = |arguments: &str| {
            Ran::of(
                project
                    .program("sh")
                    .args(["-c", &format!("exec ~/traps {way} weaver {arguments}")]),
            )
        };
        project.write("input", "1");
        let first = weaver("run --json").ok().executes(&["declared", "t"]).says(reason);
        assert_eq!(first.stderr.matches("warning").count(), 1, "{first}");
        weaver("run --json").ok().executes(&["t"]);
        weaver("audit").exits(2).says(reason);

        // What was observed elsewhere can be checked without a tracer.
        settles(&project, &["declared", "t"]);
        weaver("run --json").ok().executes(&[]);
        project.write("input", "2");
        weaver("run --json").ok().executes(&["declared", "t"]);
        assert_eq!(project.read("out"), "2");
    }
}

#[test]
fn interpreters_and_the_loader_are_seen() {
    let project = observed(&printing("./script; ./program"));
    project.write("script", "#!./interpreter\n").write("interpreter", "#!./shell\necho 1\n");
    project.write("main.c", "int main(void) { return 0; }").sh(
        "cp /bin/sh shell; chmod +x script interpreter
         cp \"$(ldd /bin/sh | awk '/ld-/ { print $1 }')\" loader; cc main.c -Wl,-I./loader -o program",
    );
    settles(&project, &["t"]);
    for file in ["interpreter", "shell", "loader"] {
        project.sh(&format!("echo >> {file}"));
        settles(&project, &["t"]).says(&format!("{file} changed"));
    }
}

#[test]
fn signals_from_background_jobs_make_no_call_fail() {
    let script = "for n in $(seq 600); do true & test -f input || echo lost; test -f input || echo lost; done; wait; cat input";
    is_seen(&Project::empty(), script);
}

#[test]
#[ignore = "needs gdb, strace and LeakSanitizer"]
fn debuggers_and_leak_checkers_work() {
    let project = Project::empty();
    project.write("leak.c", "#include <stdlib.h>\nint main(int count, char **unused) { malloc(count - 1); return system(\"cat input\"); }");
    project
        .write("clean.c", "#include <stdlib.h>\nint main(void) { return system(\"cat input\"); }");
    project.sh("for name in leak clean; do cc -w -fsanitize=address $name.c -o $name; done");
    for script in [
        "./clean",
        "./leak 1 2 3 2>&1 | grep -c 'leaked in'; cat input",
        "strace -o /dev/null cat input",
        "gdb -batch -ex 'run input > copy' /bin/cat > /dev/null; cat copy",
    ] {
        is_not_seen(&project, script, "traces processes itself");
    }
    project.write("weaver.toml", format!("{DEFAULTS}{}", printing("cat input")));
    let traced =
        Ran::of(project.program("strace").args(["-f", "-o", "/dev/null", "weaver", "run"]));
    traced.ok().says("commands cannot be observed here");
}

#[test]
#[ignore = "needs root, to make a setuid program and to be another user"]
fn an_unprivileged_user_observes_and_keeps_setuid() {
    let project = with_traps(observed(""));
    project
        .sh(&format!("cp '{WEAVER}' /usr/bin/id ~; chmod 755 ~; chown nobody .; chmod u+s ~/id"));
    let run = |script: &str| {
        project.write("weaver.toml", format!("{DEFAULTS}{}", printing(script)));
        let command =
            "exec setpriv --reuid nobody --regid nogroup --clear-groups ~/weaver run --json";
        Ran::of(project.program("sh").args(["-c", command])).ok()
    };
    project.write("input", "1");
    run("~/traps thread").executes(&["t"]).never_says("warning");
    run("~/traps thread").executes(&[]);
    run("~/traps not-dumpable").says("does not let its calls be read");
    run("~/id -u").says("which is setuid or setgid");
    assert_eq!(project.read("out"), "0\n");
}
