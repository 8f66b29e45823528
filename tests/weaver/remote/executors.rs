//! What holds of every executor, shown on Slurm and on buildbox-casd.

use super::servers::Casd;
use super::slurm_site::Slurm;
use crate::harness::*;
use crate::{lua, pipelines};

pub enum Engine {
    Slurm(Slurm),
    Reapi(Casd),
}

/// A project, and an executor on which its tasks can call `mark` and `gate`.
pub struct Cluster {
    pub engine: Engine,
    pub flag: String,
    pub project: Project,
}

impl Cluster {
    pub fn slurm(project: Project) -> Self {
        Self::slurm_with("", project)
    }

    /// With more `settings` in `slurm.conf`.
    pub fn slurm_with(settings: &str, project: Project) -> Self {
        let slurm = Slurm::start(settings);
        let project = project.with("SLURM_CONF", &slurm.conf);
        Self { engine: Engine::Slurm(slurm), flag: "--executor slurm".into(), project }
    }

    pub fn reapi(project: Project) -> Self {
        let casd = Casd::start(&project);
        let flag = format!("--executor grpc://127.0.0.1:{}/main", casd.port);
        Self { engine: Engine::Reapi(casd), flag, project }
    }

    /// Puts a script in the place of one of Slurm's commands, for weaver alone.
    pub fn wrap(self, command: &str, script: &str) -> Self {
        let project = self.project;
        project
            .write(&format!("../bin/{command}"), format!("#!/bin/sh\n{script}\n"))
            .sh("chmod +x ~/bin/*");
        let path = project.sh("echo ~/bin:$PATH");
        Self { project: project.with("PATH", path.trim()), ..self }
    }

    /// What `HOME` and `PATH` must be on a worker.
    pub fn graph(&self, tasks: &str) -> &Project {
        let defaults = match self.engine {
            Engine::Slurm(_) => "",
            Engine::Reapi(_) => {
                "[defaults]\nenv = { HOME = '/home', PATH = '/test-bin:/usr/bin' }\n"
            }
        };
        self.project.write("weaver.toml", format!("{defaults}{tasks}"))
    }

    pub fn run(&self, more: &str) -> Ran {
        self.project.run(&format!("{} {more}", self.flag))
    }

    pub fn start(&self, more: &str) -> Live {
        self.project.start(&format!("{} {more}", self.flag))
    }

    /// Kills weaver once so many jobs are on record, and a task is at each gate.
    pub fn kill_at(&self, jobs: usize, gates: &[&str]) -> Ran {
        let mut live = self.start("");
        live.until(jobs, "task_submitted");
        gates.iter().for_each(|gate| _ = self.project.reach(gate));
        live.kill()
    }

    /// Waits until no process holds the lock that a task took with `flock ~/NAME`.
    pub fn outlive(&self, name: &str) {
        self.project.sh(&format!("flock -w 60 ~/{name} true"));
    }
}

macro_rules! on_executors {
    ($scenario:ident) => {
        mod $scenario {
            use super::{Cluster, Project};

            #[test]
            #[ignore = "needs root and Slurm"]
            fn slurm() {
                super::$scenario(&Cluster::slurm(Project::empty()));
            }

            #[test]
            #[ignore = "needs root and buildbox-casd"]
            fn reapi() {
                super::$scenario(&Cluster::reapi(Project::empty()));
            }
        }
    };
}

pub(super) use on_executors;

on_executors!(lua_builds_across_a_kill_and_nothing_runs_twice);
fn lua_builds_across_a_kill_and_nothing_runs_twice(cluster: &Cluster) {
    let (lua, units) = lua::project();
    let project = cluster.graph(&lua.read("weaver.toml").replace("'cc -c", "'mark; cc -c"));
    std::fs::rename(lua.path("src"), project.path("src")).unwrap();
    let mut live = cluster.start("");
    live.until(units.len(), "task_submitted");
    live.until(1, r#""outcome":"executed""#);
    live.kill();
    cluster.run("").ok().says("reattaching to job");
    lua::check(project);
    assert_eq!(
        units.iter().map(|unit| project.count(unit)).collect::<Vec<_>>(),
        vec![1; units.len()]
    );
    project.run("").ok().executes(&[]);
    assert!(
        project.files(".weaver/markers").is_empty() && project.files(".weaver/tmp/jobs").is_empty()
    );
}

on_executors!(a_pipeline_goes_item_by_item_across_a_kill);
fn a_pipeline_goes_item_by_item_across_a_kill(cluster: &Cluster) {
    let project = cluster.graph(pipelines::GRAPH);
    pipelines::write_samples(project);
    let mut live = project.write("../hold-clean-a", "").start(&cluster.flag);
    project.reach("clean-a");
    live.until(6, r#""outcome":"executed""#);
    let first = live.kill();
    assert_eq!(project.files("label"), ["label/b.txt", "label/c.txt"]);
    if let Engine::Slurm(_) = cluster.engine {
        let jobs = first.events("task_submitted");
        let array =
            |job: &Value| job["job"].as_str().unwrap().split_once('_').map(|it| it.0.to_owned());
        assert!(jobs.iter().all(|job| array(job).is_some()), "{first}");
    }
    project.open("clean-a");
    cluster.run("").ok().says("reattaching to job").never_says("runs on this machine");
    assert_eq!(project.read("all.txt"), "a 1\nb 2\nc 3\n");
    assert_eq!(project.marks().len(), 10);
}

on_executors!(a_task_gets_its_parameters_its_arguments_and_the_items_that_it_names);
fn a_task_gets_its_parameters_its_arguments_and_the_items_that_it_names(cluster: &Cluster) {
    let project = cluster.graph(
        r#"[params]
        v = ""
        [tasks.part]
        foreach = { p = { file = "parts.csv", id = "name" } }
        run = "echo {{p.name}} > {{p.name}}.part"
        deps = "part[p={{p.uses}}]"
        outputs = "{{p.name}}.part"
        [tasks.t]
        run = '''(cat a.part b.part keys.json; printf '[%s]' {{params.v}} "$@") > out'''
        args = []
        deps = "part[p=b]"
        inputs = { file = "keys.json", keys = "k" }
        outputs = "out"
        transitive = true"#,
    );
    project.write("parts.csv", "name,uses\na,\nb,a\n").write("keys.json", r#"{"k": 1}"#);
    let mut command = project.command(&format!("run t {}", cluster.flag));
    Ran::of(command.args(["--set", "v=it's $(x)\n", "--", "-k", "a \"b\""])).ok();
    assert_eq!(project.read("out"), "a\nb\n{\"k\": 1}[it's $(x)\n][-k][a \"b\"]");
}

on_executors!(a_task_gets_and_gives_what_it_would_here);
fn a_task_gets_and_gives_what_it_would_here(cluster: &Cluster) {
    let graph = r#"
        [tasks.first]
        run = '''
        echo out; echo err >&2; echo '{"a": 1}' > "$WEAVER_HANDOFF"
        mkdir -p tree/empty gen/deep; seq 900000 > tree/large; cp tool.sh "tree/it's"; : > tree/none; ln -s large tree/link
        cat src/*/* > gen/deep/a.txt; echo "$ODD|$LEVEL|$HIDDEN|$WEAVER_TASK" > gen/b.txt; ./tool.sh > gen/c.txt
        '''
        inputs = ["src", "tool.sh"]
        outputs = ["tree", "gen/**/*.txt"]
        env = { ODD = "it's \"$(odd)\"\n*" }
        env_inputs = "LEVEL"
        [tasks.group]
        deps = "first"
        [tasks.items]
        foreach = { v = ["a b", "'$(x)`y`"] }
        run = 'cat; echo noise >&2; printf %s {{v}}'
        collect = "items.jsonl"
        [tasks.second]
        dir = "src"
        run = 'cd ..; cksum tree/link gen/b.txt items.jsonl "tree/it"?s | cat - "$WEAVER_UPSTREAM" > deep/er/sum'
        deps = ["group", "items", "first"]
        outputs = "deep/er/sum"
    "#;
    let project = cluster.graph(graph);
    let local = Project::new(&project.read("weaver.toml"));
    let facts = "find tree gen deep -printf '%p %y %l %M\n' | sort; cat gen/*.txt gen/deep/* deep/er/sum items.jsonl; weaver logs first";
    for (project, flag) in [(project, &*cluster.flag), (&local, "")] {
        project.sh("mkdir -p src/a; seq 700000 > src/a/large; echo 1 > src/a/small; printf '#!/bin/sh\necho tool' > tool.sh; chmod +x tool.sh");
        let ran = Ran::of(
            project.command(&format!("run --json {flag}")).env("LEVEL", "3").env("HIDDEN", "x"),
        )
        .ok();
        assert_eq!(
            ran.events("task_submitted").len(),
            if flag.is_empty() { 0 } else { 4 },
            "{ran}"
        );
    }
    assert_eq!(project.sh(facts), local.sh(facts));
}

on_executors!(failures_retries_and_timeouts_are_the_local_ones);
fn failures_retries_and_timeouts_are_the_local_ones(cluster: &Cluster) {
    let project = cluster.graph(
        "[tasks.flaky]\nrun = 'mark; test $WEAVER_ATTEMPT = 2'\nretries = 1
        [tasks.bad]\nrun = 'mark; echo why; test -e ~/mended || exit 3'\nidempotent = false
        [tasks.lazy]\nrun = 'true'\noutputs = 'never'
        [tasks.slow]\nrun = 'flock ~/slow gate slow'\ntimeout = '1s'",
    );
    let failed = cluster.run("-k").exits(1).outcome("flaky", "executed").says("why");
    failed.says("exited with code 3").says("`never` was not produced").says("timed out after 1s");
    cluster.outlive("slow");
    project.write("../mended", "").open("slow").edit("weaver.toml", "'1s'", "'1h'");
    project
        .weaver("resume --json -k")
        .exits(1)
        .executes(&["bad", "lazy", "slow"])
        .prints("task_submitted");
    assert_eq!((project.count("flaky"), project.count("bad")), (2, 2));
}

on_executors!(ctrl_c_cancels);
fn ctrl_c_cancels(cluster: &Cluster) {
    let project = cluster.graph("[tasks.t]\nrun = 'mark; flock ~/t gate t'\nidempotent = false");
    let live = cluster.start("");
    project.reach("t");
    live.signal(Signal::INT);
    live.wait().exits(130).outcome("t", "interrupted");
    cluster.outlive("t");
    project.open("t");
    cluster.run("").exits(5).says("`t` is in doubt");
    assert_eq!(project.count("t"), 1);
}

on_executors!(a_resume_reattaches_to_what_runs_and_takes_what_has_ended);
fn a_resume_reattaches_to_what_runs_and_takes_what_has_ended(cluster: &Cluster) {
    let task = |name| {
        format!(
            "[tasks.{name}]\nrun = 'mark; echo early; echo 1 > {name}; flock ~/{name} gate {name}; echo 2 >> {name}'\noutputs = '{name}'\nidempotent = false\n"
        )
    };
    let project = cluster.graph(&["running", "ended"].map(task).concat());
    cluster.kill_at(2, &["running", "ended"]);
    project.open("ended");
    cluster.outlive("ended");
    project.run("").exits(5).says("may still be running").says(&cluster.flag);
    assert!(!project.weaver("status").prints("jobs ended (").stdout.contains("in doubt"));
    let mut live = cluster.start("");
    live.until(1, r#""outcome":"executed""#);
    project.open("running");
    live.wait().ok();
    assert_eq!(
        (project.marks().len(), project.read("running") + &project.read("ended")),
        (2, "1\n2\n1\n2\n".into())
    );
    project.weaver("logs running").prints("early");
    cluster.run("").ok().executes(&["running", "ended"]);
}

on_executors!(a_job_whose_result_would_not_do_is_cancelled);
fn a_job_whose_result_would_not_do_is_cancelled(cluster: &Cluster) {
    let project = cluster.graph("[tasks.t]\nrun = 'v=$(cat in); flock ~/$v gate $v; echo $v > out'\ninputs = 'in'\noutputs = 'out'");
    for (value, next) in [("edited", ""), ("fresh", "--no-resume"), ("aborted", "")] {
        project.write("in", value);
        cluster.kill_at(1, &[value]);
        if value == "aborted" {
            project.weaver("abort").ok();
            cluster.outlive(value);
        }
        let other = format!("after-{value}");
        project.write("in", &other).open(&other);
        cluster.run(next).ok();
        cluster.outlive(value);
        assert_eq!(project.read("out").trim(), other);
    }
}

on_executors!(jobs_in_flight_are_bounded_and_local_tasks_stay_here);
fn jobs_in_flight_are_bounded_and_local_tasks_stay_here(cluster: &Cluster) {
    let project = cluster.graph(
        "[tasks.away]\nforeach = { n = { range = [0, 4] } }\nrun = 'mark in; sleep 0.3; mark out'
        [tasks.here]\nrun = 'touch undeclared'\nlocal = true
        [tasks.worker]\nforeach = { n = [1, 2] }\nrun = 'cat'\npersistent = true",
    );
    let ran = cluster.run("-j2").ok().says("`worker` runs on this machine: a persistent worker");
    assert_eq!((ran.events("task_submitted").len(), ran.events("note").len()), (4, 1));
    let depths = project.marks().into_iter().scan(0, |depth, mark| {
        *depth += if mark == "in" { 1 } else { -1 };
        Some(*depth)
    });
    assert!(depths.max() <= Some(2) && project.exists("undeclared"));
}

// Weaver dies at each write of a job's record, and so also between submitting and recording.
#[cfg(debug_assertions)]
on_executors!(dying_around_a_submission_runs_nothing_twice);
#[cfg(debug_assertions)]
fn dying_around_a_submission_runs_nothing_twice(cluster: &Cluster) {
    for idempotent in [true, false] {
        for nth in 1.. {
            let name = format!("t-{idempotent}-{nth}");
            let project = cluster.graph(&format!("[tasks.{name}]\nrun = 'mark; sleep 0.5; echo made > {name}'\noutputs = '{name}'\nidempotent = {idempotent}"));
            let mut command = project.command(&format!("run {}", cluster.flag));
            if Ran::of(command.env("WEAVER_TEST_FAULT", format!("die:{nth}:jobs"))).code == Some(0)
            {
                assert!(nth > 8, "only {nth} operations");
                break;
            }
            let mut next = cluster.run("");
            if next.code == Some(5) && !idempotent && matches!(cluster.engine, Engine::Reapi(_)) {
                assert!(
                    next.says("in doubt").events("task_submitted").is_empty()
                        && project.count(&name) <= 1
                );
                continue;
            }
            next = next.ok();
            assert_eq!(
                (project.count(&name), project.read(&name)),
                (1, "made\n".into()),
                "{name}{next}"
            );
        }
    }
}
