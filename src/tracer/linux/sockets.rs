//! Tells a daemon from a command's own server. A daemon on this machine, such as sccache's or
//! Docker's, reads files for the command where no tracer sees it.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use hashbrown::HashSet;

use super::sys::Tid;

/// The beginnings of the paths of name services and logs, which the C library calls by itself.
const SYSTEM_SERVICES: [&str; 9] = [
    "/run/nscd/",
    "/var/run/nscd/",
    "/run/systemd/userdb/",
    "/run/systemd/resolve/",
    "/run/systemd/journal/",
    "/run/avahi-daemon/",
    "/run/samba/winbindd/",
    "/var/lib/sss/pipes/",
    "/dev/log",
];

const DNS_PORT: u16 = 53;

/// The state of a listening socket in `/proc/net/tcp`.
const LISTENING: &str = "0A";

/// An address on this machine.
pub enum LocalAddress {
    Path(Vec<u8>),
    Abstract(Vec<u8>),
    Port(u16),
}

impl LocalAddress {
    /// From the bytes of a `sockaddr`. `None` if it is not on this machine.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (family, rest) = bytes.split_first_chunk()?;
        let ip = match i32::from(u16::from_ne_bytes(*family)) {
            libc::AF_UNIX => {
                return Some(match rest.split_first()? {
                    (0, name) => Self::Abstract(name.to_vec()),
                    _ => Self::Path(rest.split(|&byte| byte == 0).next()?.to_vec()),
                });
            }
            libc::AF_INET => IpAddr::from(Ipv4Addr::from(*rest.get(2..)?.first_chunk::<4>()?)),
            libc::AF_INET6 => Ipv6Addr::from(*rest.get(6..)?.first_chunk::<16>()?).to_canonical(),
            _ => return None,
        };
        let port = u16::from_be_bytes(*rest.first_chunk()?);
        (ip.is_loopback() || ip.is_unspecified()).then_some(Self::Port(port))
    }
}

/// The sockets that the command has opened itself. Those with a path are known as written files.
#[derive(Default)]
pub struct OwnSockets {
    listening_inodes: HashSet<u64>,
    abstract_names: HashSet<Vec<u8>>,
    ports: HashSet<u16>,
}

impl OwnSockets {
    pub fn add_listener(&mut self, tid: Tid, descriptor: i32) {
        if let Ok(meta) = std::fs::metadata(format!("/proc/{tid}/fd/{descriptor}")) {
            self.listening_inodes.insert(meta.ino());
        }
    }

    pub fn add_abstract(&mut self, name: Vec<u8>) {
        self.abstract_names.insert(name);
    }

    /// Whether something else than the command listens on a TCP port.
    pub fn is_foreign_port(&mut self, tid: Tid, port: u16) -> bool {
        if port == DNS_PORT || self.ports.contains(&port) {
            return false;
        }
        let suffix = format!(":{port:04X}");
        let mut inodes = Vec::new();
        for table in ["tcp", "tcp6"] {
            for line in read_table(tid, table).lines() {
                let fields: Vec<&str> = line.split_ascii_whitespace().collect();
                if let [_, local, _, LISTENING, _, _, _, _, _, inode, ..] = fields[..]
                    && local.ends_with(&suffix)
                {
                    inodes.extend(inode.parse::<u64>());
                }
            }
        }
        let is_foreign = inodes.iter().any(|inode| !self.listening_inodes.contains(inode));
        if !is_foreign && !inodes.is_empty() {
            self.ports.insert(port);
        }
        is_foreign
    }

    /// Whether something else than the command has a socket with this abstract name.
    pub fn is_foreign_name(&self, tid: Tid, name: &[u8]) -> bool {
        // The table shows each NUL of a name as `@`, the leading one too.
        let shown = format!(" @{}", String::from_utf8_lossy(name).replace('\0', "@"));
        !self.abstract_names.contains(name)
            && read_table(tid, "unix").lines().any(|line| line.ends_with(&shown))
    }
}

pub fn is_system_service(path: &[u8]) -> bool {
    SYSTEM_SERVICES.iter().any(|start| path.starts_with(start.as_bytes()))
}

/// The path of a socket without symlinks. `None` if there is none, so that connecting will fail.
pub fn real_path(base: &[u8], path: &[u8]) -> Option<Vec<u8>> {
    let path = Path::new(OsStr::from_bytes(base)).join(OsStr::from_bytes(path));
    Some(path.canonicalize().ok()?.into_os_string().into_encoded_bytes())
}

fn read_table(tid: Tid, name: &str) -> String {
    let bytes = std::fs::read(format!("/proc/{tid}/net/{name}")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}
