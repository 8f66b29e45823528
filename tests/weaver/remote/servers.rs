//! Real servers, each started for one test on loopback and ended with it.

use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, kill_process_group};

use crate::harness::*;

/// A process group that this test started.
pub struct Daemon(Child);

impl Daemon {
    pub fn start(home: &Project, command: &mut Command) -> Self {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(home.path("server.log"))
            .unwrap();
        command.process_group(0).stdout(log.try_clone().unwrap()).stderr(log).stdin(Stdio::null());
        Self(
            command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}; run .ci/install")),
        )
    }

    pub fn listening(mut self, home: &Project, port: u16) -> Self {
        eventually("a server's port", || {
            assert!(self.0.try_wait().unwrap().is_none(), "{}", home.read("server.log"));
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        self
    }

    pub fn signal(&self, signal: Signal) {
        kill_process_group(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            self.signal(Signal::KILL);
            let _ = self.0.wait();
        }
    }
}

pub fn tool(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("test-tools/bin").join(name)
}

pub struct Nginx {
    pub port: u16,
    pub daemon: Daemon,
    /// It serves the folder `www`.
    pub home: Project,
}

impl Nginx {
    /// With `ssl` among the `listening` options, `ca.pem` vouches for it.
    pub fn start(listening: &str, directives: &str) -> Self {
        let (home, port) = (Project::empty(), free_port());
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        home.sh(&format!(
            "mkdir www; openssl req -x509 {key} -subj /CN=test -keyout ca.key -out ca.pem
            openssl req -x509 {key} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"));
        home.write(
            "nginx.conf",
            format!(
                "daemon off; master_process off; pid pid; error_log stderr; events {{}}
                http {{ access_log access.log; {}
                  server {{ listen 127.0.0.1:{port} {listening}; ssl_certificate server.pem; ssl_certificate_key server.key;
                    root www; dav_methods PUT DELETE; create_full_put_path on; client_max_body_size 0; {directives} }} }}",
                temporary.concat()
            ),
        );
        let mut nginx = Command::new("/usr/sbin/nginx");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(home.path(""));
        Self { port, daemon: Daemon::start(&home, &mut nginx).listening(&home, port), home }
    }
}

/// Its actions see `/usr`, and as `/home` the `HOME` of one project.
pub struct Casd {
    pub port: u16,
    daemon: Option<Daemon>,
    home: Project,
    shared: PathBuf,
}

impl Casd {
    pub fn start(project: &Project) -> Self {
        let (port, shared) = (free_port(), project.home.path().to_owned());
        let mut own = Self { port, daemon: None, home: Project::empty(), shared };
        own.restart();
        own
    }

    /// It keeps its blobs, and forgets its operations.
    pub fn restart(&mut self) {
        self.daemon = None;
        let mut casd = Command::new(tool("buildbox-casd"));
        casd.arg(format!("--bind=127.0.0.1:{}", self.port)).args([
            "--jobs=4",
            "--reserved=0",
            "--local-server-instance=main",
        ]);
        casd.arg(format!("--buildbox-run={}", tool("buildbox-run").display()));
        let (home, bin) = (
            format!("{}:/home", self.shared.display()),
            format!("{REPOSITORY}/testdata/bin:/test-bin"),
        );
        for mount in [
            "/usr:/usr",
            "/usr/bin:/bin",
            "/usr/lib:/lib",
            "/usr/lib64:/lib64",
            "/etc/alternatives:/etc/alternatives",
            &home,
            &bin,
        ] {
            casd.arg(format!("--runner-arg=--bind-mount={mount}"));
        }
        casd.arg("--runner-arg=--staging-mode=copy-or-link").arg(self.home.home.path().join("cas"));
        self.daemon = Some(Daemon::start(&self.home, &mut casd).listening(&self.home, self.port));
    }
}

/// Two nodes of two CPUs each. The partition `urgent` preempts jobs of the default one.
pub struct Slurm {
    daemons: Vec<Daemon>,
    /// Its commands reach this cluster.
    pub home: Project,
    pub conf: String,
}

impl Slurm {
    pub fn start() -> Self {
        let home = Project::empty();
        let (dir, [port, n1, n2]) =
            (home.home.path().display().to_string(), [(); 3].map(|()| free_port()));
        let conf = format!("{dir}/slurm.conf");
        let home = home.with("SLURM_CONF", &conf);
        let node = |name, port| {
            format!(
                "NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port} CPUs=2 RealMemory=1000"
            )
        };
        let settings = format!(
            "ClusterName=test SlurmctldHost=localhost(127.0.0.1) SlurmctldPort={port} MailProg=/bin/true KillWait=2
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny AuthInfo=socket={dir}/munge.sock
            StateSaveLocation={dir}/state SlurmdSpoolDir={dir}/%n SlurmctldPidFile={dir}/pid SlurmdPidFile={dir}/%n.pid
            ProctrackType=proctrack/linuxproc SelectType=select/cons_tres SelectTypeParameters=CR_CPU
            SchedulerParameters=batch_sched_delay=0,sched_min_interval=0 SlurmdParameters=config_overrides
            PreemptType=preempt/partition_prio PreemptMode=CANCEL"
        );
        let partitions = "PartitionName=main Nodes=ALL Default=YES\nPartitionName=urgent Nodes=ALL PriorityTier=9 PreemptMode=OFF";
        let settings = settings.split_whitespace().collect::<Vec<_>>().join("\n");
        home.write(
            "../slurm.conf",
            format!("{settings}\n{}\n{}\n{partitions}\n", node("n1", n1), node("n2", n2)),
        );
        home.sh("cd; chmod 755 .; mkdir state n1 n2; /usr/sbin/mungekey -c -k munge.key");
        let mut own = Self { daemons: Vec::new(), home, conf };
        let files =
            ["key", "pid", "seed"].map(|it| format!("--{it}-file={dir}/munge.{it}")).join(" ");
        own.add(&format!("munged --foreground --force --socket={dir}/munge.sock {files}"));
        eventually("munge", || own.home.exists("../munge.sock"));
        for daemon in ["slurmd -D -N n1", "slurmd -D -N n2", "slurmctld -D"] {
            own.add(daemon);
        }
        own.until("sinfo -h -N -p main -o %T", "idle\nidle\n");
        own
    }

    fn add(&mut self, line: &str) {
        let mut words = line.split(' ');
        let mut command = self.home.program(&format!("/usr/sbin/{}", words.next().unwrap()));
        self.daemons.push(Daemon::start(&self.home, command.args(words)));
    }

    /// Waits until a command prints this.
    #[track_caller]
    pub fn until(&self, script: &str, wanted: &str) {
        eventually(script, || {
            std::thread::sleep(std::time::Duration::from_millis(50));
            self.home.sh(&format!("{script} || true")) == wanted
        });
    }
}

impl Drop for Slurm {
    /// A job's processes are in no daemon's group.
    fn drop(&mut self) {
        let script = "scancel --me; for _ in $(seq 100); do [ -z \"$(squeue -h)\" ] && break; sleep 0.1; done";
        let _ = self.home.program("sh").args(["-c", script]).output();
    }
}
