//! Reserves loopback ports for the processes of a cluster, which must know each other's addresses in advance.
//!
//! A port is reserved by a socket that is bound to it with `SO_REUSEADDR`, and never listens. While that
//! socket is open, Linux gives the port to no outgoing connection and to no other `bind` to port 0, in any
//! process. The `streamlsh` that is told the port can still listen on it, because its listener sets
//! `SO_REUSEADDR` too.
//!
//! HTTP servers need none of this: they listen on port 0, and the tests read the address from the log.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, getsockname, socket_with, sockopt};

/// Loopback addresses that stay reserved until this is dropped. It prints as a value of `--hosts`.
pub struct Hosts {
    /// By process.
    pub addresses: Vec<SocketAddrV4>,
    _sockets: Vec<OwnedFd>,
}

impl Hosts {
    pub fn reserve(count: usize) -> Self {
        let (addresses, _sockets) = (0..count).map(|_| reserve_port()).unzip();
        Self { addresses, _sockets }
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
    }
}

fn reserve_port() -> (SocketAddrV4, OwnedFd) {
    let socket = socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
    sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
    (getsockname(&socket).unwrap().try_into().unwrap(), socket)
}
