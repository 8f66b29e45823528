//! Runs on a terminal, under a shell with job control: prompts, `tty`, Ctrl-Z and bars.

use crate::harness::terminal::Terminal;
use crate::harness::*;

const CTRL_C: &str = "\x03";
const CTRL_Z: &str = "\x1a";

const PROMPTS: &str = r#"
    [tasks.password]
    run = 'stty -echo; printf "pass""word: " > /dev/tty; read it < /dev/tty; stty echo; echo "$it" > password.txt'
    outputs = ["password.txt"]
    interactive = true
    [tasks.name]
    run = 'printf "na""me? "; read it; echo "$it" > name.txt'
    outputs = ["name.txt"]
    deps = ["password"]
    interactive = true
    [tasks.other]
    run = 'gate other; echo meanwhile; mark'
"#;

#[test]
fn prompts_are_answered_while_other_tasks_run_and_their_output_waits() {
    let project = Project::new(PROMPTS);
    let mut terminal = Terminal::new(&project);
    terminal.types("weaver run -j2\n").shows("password: ");
    project.open("other");
    eventually("the other task", || project.count("other") == 1);
    eventually("its checkpoint", || project.exists(&project.in_run("checkpoints/other.json")));
    let while_typing = terminal.types("se").types("cret\n").shows("[other] meanwhile");
    assert!(!while_typing.contains("secret"), "{while_typing}");
    assert_eq!(project.read("password.txt"), "secret\n", "the output came before the answer");
    terminal.shows("name? ");
    terminal.types("Ada\n").ends_with_code(0);
    assert_eq!(project.read("name.txt"), "Ada\n");
}

#[test]
fn interactive_tasks_have_the_terminal_in_turn_and_json_stays_clean() {
    let project = Project::new(
        "[tasks.ask]\nforeach = { n = [1, 2, 3] }\ninteractive = true\n\
         run = 'mkdir turn; printf \"wh\"\"at? \"; read it; rmdir turn; mark $it'",
    );
    let mut terminal = Terminal::new(&project);
    terminal.types("weaver run -j4 --json > events\n");
    for answer in ["a\n", "b\n", "c\n"] {
        terminal.shows("what? ");
        terminal.types(answer);
    }
    terminal.ends_with_code(0);
    assert_eq!(project.marks(), ["a", "b", "c"]);
    assert_eq!(project.lines("events").last().unwrap()["counts"]["executed"], 3);
}

#[test]
fn without_a_terminal_the_same_fields_run_and_standard_input_is_passed() {
    let project = Project::new(
        "[tasks.ask]\nrun = 'read it; echo got $it'\ninteractive = true\n\
         [tasks.paint]\nrun = 'test ! -t 1; cat; echo plain'\ntty = true\ndeps = ['ask']",
    );
    assert_eq!(
        project.sh("printf 'yes\\nmore\\n' | setsid -w weaver run"),
        "[ask] got yes\n[paint] plain\n"
    );
    project.weaver("logs ask").ok().prints("got yes");
}

#[test]
fn any_other_task_that_wants_the_terminal_fails_at_once() {
    let project = Project::new(
        r#"
        [tasks.reads]
        run = 'read it < /dev/tty'
        [tasks.modes]
        run = 'stty -echo < /dev/tty'
        [tasks.deep]
        run = 'timeout 100 sh -c "read it < /dev/tty"; true'
        [tasks.observed]
        run = 'head -n1 /dev/tty'
        observe = true
        [tasks.on_pty]
        run = 'read it < /dev/tty'
        tty = true
        [tasks.server]
        run = 'read it < /dev/tty'
        service = true
        ready = { line = "never" }
        "#,
    );
    let mut terminal = Terminal::new(&project);
    let modes = terminal.modes();
    for task in ["reads", "modes", "deep", "observed", "on_pty", "server"] {
        let output = terminal.types(&format!("weaver run {task}\n")).ends_with_code(1);
        assert!(
            output.contains("tried to read the terminal")
                && output.contains("`interactive = true`"),
            "{output}"
        );
    }
    assert_eq!(terminal.modes(), modes);
}

#[test]
fn the_modes_are_restored_after_a_task_dies_in_raw_mode() {
    let project = Project::new(
        "[tasks.raw]\nrun = 'stty raw -echo; gate raw; kill -9 $$'\ninteractive = true",
    );
    let mut terminal = Terminal::new(&project);
    let modes = terminal.modes();
    terminal.types("weaver run\n");
    project.reach("raw");
    assert_ne!(terminal.modes(), modes);
    project.open("raw");
    let output = terminal.ends_with_code(1);
    assert!(output.contains("\x1b[?25h") && output.contains("killed by SIGKILL\r\n"), "{output:?}");
    assert_eq!(terminal.modes(), modes);
}

#[test]
fn ctrl_c_at_a_prompt_interrupts_the_whole_run() {
    let project = Project::new(PROMPTS);
    let mut terminal = Terminal::new(&project);
    let modes = terminal.modes();
    terminal.types("weaver run -j2\n").shows("password: ");
    let other = project.reach("other");
    let output = terminal.types(CTRL_C).ends_with_code(130);
    assert!(output.contains("2 interrupted") && !is_alive(other), "{output}");
    assert_eq!(terminal.modes(), modes);
}

#[test]
fn a_tty_task_has_colours_and_follows_a_resize_and_its_log_elsewhere_has_no_escapes() {
    let project = Project::new(
        r#"
        [tasks.paint]
        run = """
        test -t 1; test -t 2
        printf '\\033[2J\\033[31mred\\033[0m\\n'
        printf 'wide%96s\\n' end
        trap 'stty size <&1' WINCH
        stty size <&1
        while [ ! -e ~/go-paint ]; do sleep 0.01; done
        seq 20000
        """
        tty = true
        cache = true
        "#,
    );
    let mut terminal = Terminal::new(&project);
    let before = terminal.types("weaver run\n").shows("[paint] \x1b[31mred\x1b[0m");
    assert!(!before.contains("\x1b[2J"));
    terminal.shows(&format!("[paint] wide{:>88}\r\n", "end"));
    terminal.shows("[paint] 24 100");
    terminal.resize(30, 72).shows("[paint] 30 72");
    project.open("paint");
    assert!(terminal.ends_with_code(0).contains("[paint] 20000\r\n"));

    let log = project.weaver("logs paint").ok().stdout;
    assert!(
        log.starts_with(&format!("red\nwide{:>96}\n24 100\n30 72\n1\n", "end"))
            && log.ends_with("\n20000\n"),
        "{log:.50}"
    );
    project.weaver("run --replay").ok().prints("[paint] red\n");
    terminal.types("weaver logs paint\n").shows("\x1b[31mred");
    terminal.ends_with_code(0);
    terminal.types("weaver run --mode clean | cat\n").shows("exited with code 1");
}

#[test]
fn ctrl_z_stops_everything_and_fg_continues_it_and_the_timeout_waits() {
    let project = Project::new(
        r#"
        [tasks.server]
        run = 'gate server'
        service = true
        [tasks.deaf]
        run = 'trap "" TSTP; gate deaf'
        deps = ["server"]
        [tasks.elsewhere]
        run = 'timeout 100 gate elsewhere; true'
        [tasks.observed]
        run = 'gate observed'
        observe = true
        [tasks.timed]
        run = 'gate timed'
        timeout = "3s"
        deps = ["last"]
        [tasks.last]
        run = 'gate last'
        "#,
    );
    let mut terminal = Terminal::new(&project);
    terminal.types("weaver run -j8\n");
    let mut pids =
        ["server", "deaf", "elsewhere", "observed"].map(|gate| project.reach(gate)).to_vec();
    pids.push(project.open("last").reach("timed"));
    terminal.types(CTRL_Z).shows("Stopped");
    // A shell that has just started its `sleep` waits for that, which is stopped in its place.
    let is_held = |pid: &i32| {
        is_stopped(*pid)
            || project.sh(&format!("ps -o stat= --ppid {pid} || true")).contains(['T', 't'])
    };
    eventually("all to stop", || pids.iter().all(is_held));
    for gate in ["deaf", "elsewhere", "observed", "timed"] {
        project.open(gate);
    }
    std::thread::sleep(std::time::Duration::from_millis(3200));
    assert!(pids.iter().all(|&pid| is_alive(pid)));
    terminal.shows("ready$ ");
    terminal.types("fg\n").ends_with_code(0);
}

#[test]
fn ctrl_z_at_a_prompt_gives_the_shell_its_modes_and_fg_gives_the_task_its_own() {
    let project = Project::new(PROMPTS);
    let mut terminal = Terminal::new(&project);
    let modes = terminal.modes();
    terminal.types("weaver run -j2 password other\n").shows("password: ");
    let silent = terminal.modes();
    project.reach("other");
    terminal.types(CTRL_Z).shows("Stopped");
    terminal.shows("ready$ ");
    assert_eq!(terminal.modes(), modes);
    project.open("other");
    terminal.types("fg\n");
    eventually("the task's modes", || terminal.modes() == silent);
    terminal.types("secret\n").ends_with_code(0);
    assert_eq!(project.read("password.txt"), "secret\n");
}

#[test]
fn a_run_in_the_background_stops_at_a_prompt_until_it_is_in_the_foreground() {
    let project = Project::new(PROMPTS);
    let mut terminal = Terminal::new(&project);
    terminal.types("weaver run password & echo $! > pid\n").shows("ready$ ");
    eventually("weaver to stop", || is_stopped(project.read("pid").trim().parse().unwrap()));
    terminal.types("fg\n").shows("password: ");
    terminal.types("secret\n").ends_with_code(0);
    assert_eq!(project.read("password.txt"), "secret\n");
}

#[test]
fn a_bar_shows_its_latest_line_while_it_runs_and_leaves_its_last() {
    let project =
        Project::new(r#"tasks.load.run = 'printf "1%%\r4%s%%\r" 2; gate bar; printf "100%%\n"'"#);
    let mut live = Live::of(&project, &mut project.command("run"));
    live.until(1, "[load] 42%\n");
    project.open("bar");
    assert_eq!(live.wait().ok().stdout, "[load] 42%\n[load] 100%\n");
    assert_eq!(project.weaver("logs load").stdout, "1%\r42%\r100%\n");

    project.sh("rm ~/go-bar");
    let mut terminal = Terminal::new(&project);
    terminal.types("weaver run\n").shows("42%");
    project.open("bar");
    assert!(terminal.ends_with_code(0).contains("[load] 100%\r\n"));
}

#[test]
fn a_task_that_runs_weaver_in_its_own_workspace_is_refused_at_once() {
    for inner in ["run --wait other", "run other", "gc --wait", "watch other"] {
        let project = Project::new(&format!(
            "tasks.outer.run = 'weaver {inner} || exit $?'\ntasks.other.run = 'mark'"
        ));
        project
            .run("outer")
            .exits(1)
            .says("a task cannot run weaver in its own workspace")
            .says("exited with code 3");
        assert_eq!(project.count("other"), 0);
    }
}

#[test]
#[ignore = "needs `script`"]
fn a_process_that_is_stopped_on_a_terminal_of_the_tasks_own_is_no_concern() {
    let project = Project::new(
        r#"tasks.t.run = ["script", "-qec", "sh -mc 'cat & sleep 0.5'", "/dev/null"]"#,
    );
    Terminal::new(&project).types("weaver run\n").ends_with_code(0);
}
