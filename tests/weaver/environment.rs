//! What a command is given: the caller's variables, dotenv files, its share of the machine, and itself.

use crate::harness::*;

#[test]
fn what_locates_tools_networks_and_devices_is_passed_and_is_in_no_key() {
    let names = [
        "RUSTUP_HOME",
        "LD_LIBRARY_PATH",
        "CUDA_VISIBLE_DEVICES",
        "no_proxy",
        "XDG_CACHE_HOME",
        "SSL_CERT_FILE",
    ];
    let project = Project::new("[tasks.t]\nrun = 'env > seen'\noutputs = 'seen'");
    Ran::of(project.command("run").envs(names.map(|name| (name, "/x"))).env("PYTHONPATH", "/x"))
        .ok();
    assert_eq!(
        project.read("seen").lines().filter(|line| line.ends_with("=/x")).count(),
        names.len()
    );
    assert!(!project.read("seen").contains("PYTHONPATH"));
    project.run("").ok().executes(&[]);
}

#[test]
fn a_failure_names_what_was_withheld_and_never_shows_it() {
    let project = Project::new("[tasks.t]\nrun = 'test -n \"${MY_OWN}\"'\npass_env = 'NODE_ENV'");
    let project = ["CI", "MY_OWN", "NODE_ENV", "UNHEARD_OF"]
        .iter()
        .fold(project, |it, name| it.with(name, "a-value"));
    let expected = "not passed to it: CI, MY_OWN; `env_inputs` or `pass_env`";
    project.run("-q").exits(1).says(expected).never_says("a-value");
    project.weaver("status").ok().prints(expected);
    assert!(!project.holds(".weaver", "a-value"));
}

#[test]
fn the_variables_of_an_env_file_are_set_and_count_and_env_wins() {
    let project = Project::new(
        "[tasks.t]\nrun = 'echo \"$A|$B|$C|$D\" > out'\noutputs = 'out'\nenv_file = ['.env', 'later.env']\nenv = { C = 'graph' }\npass_env = 'D'
        [tasks.other]\nrun = 'echo \"$A\" > other'\noutputs = 'other'\nenv_inputs = 'A'\ndeps = 't'",
    )
    .with("D", "caller");
    project
        .write(".env", "\u{feff}export A='it is'\r\nB=first\r\nC=file\r\nD=unique$x")
        .write("later.env", "B=later");
    project.run("").ok();
    assert_eq!(
        [project.read("out"), project.read("other")],
        ["it is|later|graph|unique$x\n", "\n"]
    );
    project
        .edit(".env", "C=file", "# a note\nC=other")
        .edit(".env", "first", "second")
        .run("")
        .ok()
        .executes(&[]);
    project
        .write("later.env", "B=hidden-value")
        .weaver("explain t")
        .ok()
        .prints("variable B changed");
    project.run("t").ok().executes(&["t"]).never_says("hidden-value");
}

#[test]
fn an_env_file_may_be_another_tasks_output() {
    let project = Project::new(
        "[tasks.use]\nforeach = { n = [1] }\nrun = 'echo $V'\ncollect = 'out.jsonl'\nenv_file = 'gen.env'
        [tasks.gen]\nrun = 'cp in gen.env'\ninputs = 'in'\noutputs = 'gen.env'",
    );
    for value in [1, 2, 1] {
        project
            .write("in", format!("V={value}"))
            .weaver("run -n")
            .ok()
            .prints("depends on gen's result");
        project.run("use").ok();
        assert_eq!(project.lines("out.jsonl")[0]["output"], value);
    }
}

#[test]
fn a_missing_or_bad_env_file_fails_the_task_and_is_not_quoted() {
    let project = Project::new("[tasks.t]\nrun = 'true'\nenv_file = '.env'");
    project.run("").exits(1).executes(&[]).says("`.env` does not exist");
    project
        .write(".env", "A=1\n\nKEY=a secret\n")
        .run("")
        .exits(1)
        .says(".env:3: this is not NAME=value")
        .never_says("a secret");
}

#[test]
fn each_attempt_gets_its_own_size_of_memory_and_sees_its_share() {
    let project = Project::new(
        "[tasks.t]\nrun = 'mark $WEAVER_CPUS/$WEAVER_MEMORY; test $WEAVER_ATTEMPT = 4'\nretries = 3\ncpus = 8\nmemory = ['1KB', 2000, '1GB']
        [tasks.u]\nrun = 'mark $WEAVER_CPUS/${WEAVER_MEMORY-none}'\ndeps = 't'",
    );
    project.run("-j3 --memory 5000").ok();
    assert_eq!(project.marks(), ["3/1000", "3/2000", "3/5000", "3/5000", "1/none"]);
}

#[test]
fn a_retry_that_needs_all_the_memory_runs_alone() {
    let project = Project::new(
        "[tasks.b]\nforeach = { n = [1, 2] }\nretries = 1\nmemory = ['1KB', '2KB']
        run = 'test $WEAVER_ATTEMPT = 2; mkdir ~/alone; sleep 0.1; rmdir ~/alone'",
    );
    project.run("-j2 --memory 2KB").ok();
}

/// A `run` string of 160 KB, which writes its `$0`, its `$#` and a count to `out`.
pub fn long_script() -> String {
    let lines = "n=$((n + 1)) # é \"$1\" '\\\n".repeat(7000);
    format!("[tasks.long]\noutputs = 'out'\nrun = '''\n{lines}echo $0 $# $n > out\n'''\n")
}

#[test]
fn a_run_string_may_be_longer_than_an_argument() {
    let project = Project::new(&long_script());
    project.run("").ok();
    assert_eq!(project.read("out"), "sh 0 7000\n");
    project
        .edit("weaver.toml", "echo $0", "false\necho $0")
        .run("")
        .exits(1)
        .says("exited with code 1");
    project.edit("weaver.toml", "outputs", "shell = ['env', 'bash', '-c']\noutputs").run("").ok();
    assert_eq!(project.read("out"), "bash 0 7000\n");
}

#[test]
fn a_graphs_own_variable_wins_over_the_slots_that_weaver_gives() {
    let project =
        Project::new("[tasks.t]\nrun = 'echo cpus=$WEAVER_CPUS'\nenv = { WEAVER_CPUS = '9' }");
    project.weaver("run").ok().prints("cpus=9");
}

#[test]
fn withheld_variables_are_named_though_another_task_failed_first() {
    let project =
        Project::new("tasks.a = { run = 'true', inputs = 'gone' }\ntasks.b.run = 'false'");
    let project = project.with("CI", "1");
    project.weaver("run -k -j1").exits(1).says("`b`: set here, but not passed to it: CI");
    project.weaver("status").ok().prints("not passed to it: CI");
}
