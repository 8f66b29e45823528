//! Ports for the servers that tests start.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A TCP port that no other test gets, in this process or another, while this process lives. It lies
/// below the range from which the kernel gives ports to clients, so that none of those takes it either.
pub fn free_port() -> u16 {
    let mut candidates = std::iter::repeat_with(|| fastrand::u16(20_000..32_000));
    candidates.find(|&port| reserve(port)).unwrap()
}

/// A port looks free until its server has started, and again while a test has it down. The UDP port of
/// the same number is the lock for those times, and is in no server's way.
fn reserve(port: u16) -> bool {
    let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
    let lock = UdpSocket::bind(address).ok().filter(|_| can_be_bound(address));
    lock.map(std::mem::forget).is_some()
}

/// The probe does not listen: a child that another thread forks holds it until its `exec`, and would
/// take connections and keep the server out.
fn can_be_bound(address: SocketAddrV4) -> bool {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    probe.set_reuse_address(true).unwrap();
    probe.bind(&address.into()).is_ok()
}

#[test]
fn a_port_that_was_given_out_or_has_a_server_is_not_given_out() {
    assert!(!reserve(free_port()));
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    assert!(!reserve(server.local_addr().unwrap().port()));
}
