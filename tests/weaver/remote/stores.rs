//! A remote of each kind, and a way to its objects that does not go through weaver.

use std::process::Command;

use super::servers::{Daemon, Nginx, conda_tool, tool};
use crate::harness::*;

pub const SECRET: &str = "a-secret-of-the-tests";

pub enum Store {
    Folder(Project),
    Http(Nginx),
    S3 { port: u16, daemon: Daemon, home: Project },
}

impl Store {
    pub fn folder() -> Self {
        Self::Folder(Project::empty())
    }

    pub fn http() -> Self {
        Self::Http(Nginx::start(
            "",
            &format!("if ($http_authorization != 'Bearer {SECRET}') {{ return 401; }}"),
        ))
    }

    pub fn s3() -> Self {
        let (home, port) = (Project::empty(), free_port());
        let mut moto = Command::new(tool("moto_server"));
        let daemon = Daemon::start(&home, moto.args(["-H", "127.0.0.1", "-p", &port.to_string()]));
        Self::with_bucket(port, daemon, home)
    }

    /// Unlike moto, it checks each request's signature.
    pub fn minio() -> Self {
        let (home, port) = (Project::empty(), free_port());
        let mut minio = home.program(conda_tool("minio").to_str().unwrap());
        minio.args(["server", "data", "--address", &format!("127.0.0.1:{port}")]);
        minio.env("MINIO_ROOT_USER", "test").env("MINIO_ROOT_PASSWORD", SECRET);
        let daemon =
            Daemon::start(&home, minio.env("MINIO_UPDATE", "off").env("MINIO_BROWSER", "off"));
        let health = format!("http://127.0.0.1:{port}/minio/health/cluster");
        eventually("MinIO", || {
            Ran::of(home.program("curl").args(["-sf", "--noproxy", "*", &health])).code == Some(0)
        });
        Self::with_bucket(port, daemon, home)
    }

    fn with_bucket(port: u16, daemon: Daemon, home: Project) -> Self {
        let own = Self::S3 { port, daemon: daemon.listening(&home, port), home };
        own.curl("-X PUT", "");
        own
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Folder(_) => panic!("a folder has no port"),
            Self::Http(Nginx { port, .. }) | Self::S3 { port, .. } => *port,
        }
    }

    /// A fresh workspace that uses it.
    pub fn project(&self, graph: &str) -> Project {
        let Self::Folder(home) = self else { return self.project_at(self.port(), graph) };
        let url = format!("file://{}", home.path("www/cache").display());
        Project::new(graph).with("WEAVER_REMOTE", url)
    }

    /// One that reaches it at this port, such as a proxy's. With keys and an endpoint, no client looks
    /// for any others.
    pub fn project_at(&self, port: u16, graph: &str) -> Project {
        let (project, server) = (Project::new(graph), format!("http://127.0.0.1:{port}"));
        match self {
            Self::S3 { .. } => project
                .with("WEAVER_REMOTE", "s3://bucket/cache")
                .with("AWS_ENDPOINT_URL", server)
                .with("AWS_ACCESS_KEY_ID", "test")
                .with("AWS_SECRET_ACCESS_KEY", SECRET),
            _ => {
                project.with("WEAVER_REMOTE", server + "/cache").with("WEAVER_REMOTE_TOKEN", SECRET)
            }
        }
    }

    fn home(&self) -> &Project {
        match self {
            Self::Folder(home) | Self::Http(Nginx { home, .. }) | Self::S3 { home, .. } => home,
        }
    }

    /// `None` for a store whose objects are files.
    fn curl(&self, options: &str, path: &str) -> Option<Vec<u8>> {
        let Self::S3 { port, home, .. } = self else { return None };
        let signed = format!(
            "--aws-sigv4 aws:amz:us-east-1:s3 -u test:{SECRET} -H content-type:binary/octet-stream -H x-amz-content-sha256:UNSIGNED-PAYLOAD"
        );
        home.sh(&format!(": > answer; curl -sSf --noproxy '*' -o answer {signed} {options} 'http://127.0.0.1:{port}/bucket{path}'"));
        Some(std::fs::read(home.path("answer")).unwrap())
    }

    /// The names of the objects that begin with this.
    pub fn names(&self, prefix: &str) -> Vec<String> {
        let names = match self.curl("", "") {
            Some(xml) => String::from_utf8(xml)
                .unwrap()
                .split("<Key>")
                .skip(1)
                .map(|it| it.split('<').next().unwrap().to_owned())
                .collect(),
            None => self.home().files("www"),
        };
        let names = names.iter().map(|name| name.split_once("cache/").unwrap().1.to_owned());
        names.filter(|name| name.starts_with(prefix)).collect()
    }

    #[track_caller]
    pub fn only(&self, prefix: &str) -> String {
        let [name] = self.names(prefix).try_into().unwrap();
        name
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let of_file = || std::fs::read(self.home().path(&format!("www/cache/{name}"))).unwrap();
        self.curl("", &format!("/cache/{name}")).unwrap_or_else(of_file)
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        self.home().write("upload", bytes);
        if self.curl("-X PUT --data-binary @upload", &format!("/cache/{name}")).is_none() {
            self.home().write(&format!("www/cache/{name}"), bytes);
        }
    }

    pub fn remove(&self, name: &str) {
        if self.curl("-X DELETE", &format!("/cache/{name}")).is_none() {
            std::fs::remove_file(self.home().path(&format!("www/cache/{name}"))).unwrap();
        }
    }

    /// Makes it fail, with all that it holds kept, or work again.
    pub fn set_reachable(&self, reachable: bool) {
        match self {
            Self::Folder(home) if reachable => drop(home.sh("rm www; mv away www")),
            // Until the file has taken the folder's place, a heartbeat may make the folder anew.
            Self::Folder(home) => drop(home.sh(
                "mkdir -p www; mv www away; until touch www && test -f www; do rm -rf www; done",
            )),
            Self::S3 { daemon, .. } | Self::Http(Nginx { daemon, .. }) => {
                daemon.signal(if reachable { Signal::CONT } else { Signal::STOP })
            }
        }
    }
}
