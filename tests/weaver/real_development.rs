//! A day's work with the real things: Redis as a service, a bundler and its server under `weaver watch`,
//! and tmux.

use std::net::TcpStream;

use crate::harness::*;
use crate::real_projects::project;

fn is_listening(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

const REDIS: &str = r#"
    params = { primary = 0, replica = 0 }

    [tasks.primary]
    run = "redis-server ./redis.conf --port {{params.primary}}"
    inputs = ["redis.conf"]
    service = true
    ready = { port = "{{params.primary}}" }

    [tasks.replica]
    run = "redis-server ./redis.conf --port {{params.replica}} --replicaof 127.0.0.1 {{params.primary}}"
    deps = ["primary"]
    service = true
    ready = { run = "redis-cli -p {{params.replica}} info replication | grep master_link_status:up" }

    [tasks.write]
    run = "mark; redis-cli -p {{params.primary}} set k $(cat value)"
    inputs = ["value"]
    deps = ["primary"]

    [tasks.read]
    run = """
    gate read
    redis-cli -p {{params.primary}} set k $(cat value)
    until [ "$(redis-cli -p {{params.replica}} get k)" = $(cat value) ]; do sleep 0.01; done
    """
    deps = ["write", "replica"]
    cache = true
"#;

#[test]
#[ignore = "needs Redis"]
fn tests_run_against_a_redis_and_its_replica() {
    let ports = [free_port(), free_port()];
    let graph = REDIS.replace(
        "primary = 0, replica = 0",
        &format!("primary = {}, replica = {}", ports[0], ports[1]),
    );
    let project = Project::new(&graph);
    let conf = "bind 127.0.0.1\nsave ''\nrepl-diskless-sync-delay 0\n";
    project.write("redis.conf", conf).write("value", "1");
    let are_gone = || !ports.into_iter().any(is_listening);

    project.kill_at("read");
    eventually("the servers' end", are_gone);
    let resumed = project.run("").ok().executes(&["primary", "read", "replica"]);
    let stopped =
        Vec::from_iter(resumed.events("service_stopped").iter().map(|it| it["task"].clone()));
    assert!(
        stopped == ["replica", "primary"] && project.count("write") == 1 && are_gone(),
        "{resumed}"
    );
    project.weaver("logs primary").ok().prints("ready to exit");
    project.run("").ok().executes(&[]);

    project.write("value", "2").sh("rm ~/go-read ~/at-read");
    let live = project.start("");
    project.reach("read");
    live.interrupt().exits(130);
    assert!(are_gone());

    let live = Live::of(&project, &mut project.command("run"));
    project.reach("read");
    project.sh(&format!("redis-cli -p {} shutdown", ports[0]));
    live.wait().exits(1).says("failed primary: exited with code 0").says("User requested shutdown");
    assert!(are_gone());

    project.write("redis.conf", "no-such-setting 1\n");
    project
        .weaver("run")
        .exits(1)
        .says("never got ready: exited with code 1")
        .says("  | Bad directive");
}

const WEB: &str = r#"
    default = ["dev", "test"]
    params.port = 0

    [tasks.install]
    run = "npm ci"
    inputs = ["package.json", "package-lock.json"]
    outputs = ["node_modules"]
    pass_env = ["npm_config_*", "NPM_CONFIG_*"]

    [tasks.bundle]
    run = "gate bundle; node_modules/.bin/esbuild src/server.js --bundle --platform=node --outfile=dist/server.js"
    deps = ["install"]
    inputs = ["src"]
    outputs = ["dist"]

    [tasks.dev]
    run = "mark; npm start -- {{params.port}}"
    deps = ["bundle"]
    service = true
    ready = { port = "{{params.port}}" }

    [tasks.test]
    run = "node --test test/*.js"
    inputs = ["test", "src"]
"#;

#[test]
#[ignore = "needs npm, and esbuild from its registry"]
fn a_watch_keeps_a_bundle_and_its_server_up_to_date() {
    let port = free_port();
    let project = project(&WEB.replace("params.port = 0", &format!("params.port = {port}")));
    let manifest = json!({"scripts": {"start": "node dist/server.js"}, "devDependencies": {"esbuild": "0.24.0"}});
    project.write("package.json", manifest.to_string()).write(".gitignore", "node_modules\ndist\n");
    project.write("src/server.js", "require('http').createServer((_, it) => it.end(require('./page'))).listen(process.argv[2], '127.0.0.1')");
    project.write("test/page.js", "require('assert').ok(require('../src/page'))");
    let page = |value: &str| format!("module.exports = {value}");
    let commit = "git add -A; git -c user.name=t -c user.email=t@example.com commit -qm t";
    project
        .write("src/page.js", page("'first'"))
        .sh(&format!("npm install --package-lock-only; {commit}; git checkout -qb large"));
    for number in 0..3000 {
        project
            .write(&format!("src/parts/{}/{number}.js", number / 100), page(&number.to_string()));
    }
    let parts = Vec::from_iter(
        (0..3000).map(|number| format!("require('./parts/{}/{number}')", number / 100)),
    );
    project.write(
        "src/page.js",
        page(&format!("String([{}].reduce((a, b) => a + b))", parts.join(","))),
    );
    project.sh(&format!("{commit}; git checkout -q -"));

    let mut watch = project.open("bundle").watch("");
    let mut serves = |text: &str| {
        eventually(text, || {
            project.sh(&format!("curl -s --noproxy '*' 127.0.0.1:{port} || true")) == text
        });
        watch.goes_quiet();
        let clean = "node_modules/.bin/esbuild src/server.js --bundle --platform=node";
        assert!(
            project.sh(clean) == project.read("dist/server.js"),
            "the bundle that serves {text}"
        );
        project.count("dev")
    };
    assert_eq!(serves("first"), 1);
    project.write("src/.page.js.new", page("'renamed'")).sh("mv src/.page.js.new src/page.js");
    assert_eq!(serves("renamed"), 2);
    // Neither of these changes the bundle.
    project.write("test/more.js", "").write("src/page.js", page("'renamed' // a comment"));
    assert_eq!(serves("renamed"), 2);

    project
        .write("src/page.js", page("require('./words/deep/word')"))
        .write("../words/deep/word.js", page("'moved'"));
    project.sh("sleep 0.3; mv ../words src/words");
    assert_eq!(serves("moved"), 3);

    project.sh("rm ~/go-bundle ~/at-bundle");
    project.write("src/page.js", page("'early'")).reach("bundle");
    project.write("src/page.js", page("'late'")).open("bundle");
    serves("late");

    project.sh("git checkout -qf large");
    let starts = serves("4498500");
    project.edit("weaver.toml", "[tasks.dev]", "[tasks.dev");
    assert_eq!(serves("4498500"), starts);
    project.edit("weaver.toml", "[tasks.dev", "[tasks.dev]").sh("git checkout -q -");
    assert_eq!(serves("first"), starts + 1);

    watch.interrupt().ok().says("weaver.toml:");
    assert!(!is_listening(port));
    project.run("bundle test").ok().executes(&[]);
}

#[test]
#[ignore = "needs a user namespace"]
fn where_watches_run_out_a_watch_polls_and_says_so_once() {
    let project =
        Project::new("[tasks.t]\nrun = 'cat src/*/* > out'\ninputs = ['src']\noutputs = ['out']");
    project.write("src/a/1", "1").write("src/b/2", "2");
    let mut command = project.program("unshare");
    // The limit is that of the new namespace alone.
    command.args([
        "-Ur",
        "sh",
        "-ec",
        "echo 2 > /proc/sys/user/max_inotify_watches; exec weaver watch --json",
    ]);
    let mut watch = Live::of(&project, &mut command);
    watch.until(1, "watching for changes");
    project.write("src/b/2", "3").comes_to_hold("out", "13");
    project.write("src/c/4", "4").comes_to_hold("out", "134");
    watch.goes_quiet();
    let ran = watch.interrupt().ok().says("max_user_watches");
    assert_eq!(ran.stderr.matches("polling").count(), 1, "{ran}");
}

#[test]
#[ignore = "needs tmux"]
fn in_tmux_prompts_are_answered_a_resize_arrives_and_ctrl_z_stops_all() {
    let project = Project::new(
        r#"
        [tasks.login]
        run = ["/usr/bin/python3", "-c", "import getpass; open('got', 'w').write(getpass.getpass() + input('Name? '))"]
        interactive = true
        [tasks.sizes]
        run = ["/usr/bin/python3", "-c", """
import os, signal, time
signal.signal(signal.SIGWINCH, lambda *_: print('columns', os.get_terminal_size().columns))
os.system('gate started')
print('pid', os.getpid())
while os.path.exists('.') and not os.path.exists('done'): time.sleep(0.01)
        """]
        tty = true
        "#,
    );
    // The server ends with its one session, and that with the shell.
    project
        .open("started")
        .sh("tmux -S ~/tmux new -d -x 100 -y 30 'env --default-signal bash --norc'");
    let tmux = |arguments: &str| project.sh(&format!("tmux -S ~/tmux {arguments}"));
    let shows = |text: &str| eventually(text, || tmux("capture-pane -p").contains(text));
    tmux("send-keys 'TMOUT=120; weaver run -j2' Enter");
    shows("Password:");
    project.reach("started");
    tmux("send-keys secret Enter");
    shows("Name?");
    assert!(!tmux("capture-pane -p").contains("[sizes]"));
    tmux("send-keys Ada Enter");
    shows("[sizes] pid ");
    let screen = tmux("capture-pane -p");
    assert!(project.read("got") == "secretAda" && !screen.contains("secret"), "{screen}");
    let pid = screen.split("pid ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();

    tmux("resize-window -x 77");
    shows("[sizes] columns 77");
    tmux("send-keys C-z");
    shows("Stopped");
    eventually("the task to stop", || is_stopped(pid));
    project.write("done", "");
    tmux("send-keys fg Enter");
    shows("completed in");
    tmux("send-keys exit Enter");
}
