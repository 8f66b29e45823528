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

/// A program from PyPI.
pub fn tool(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("test-tools/bin").join(name)
}

/// A program from conda-forge.
pub fn conda_tool(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(format!("test-tools/{name}/bin/{name}"))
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
