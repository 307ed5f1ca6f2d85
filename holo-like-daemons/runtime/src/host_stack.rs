//! Sockets from a VRF's host stack, and the stack itself. fibd hands them out by requests such as
//! `tcp4 red`.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use tokio::net::TcpSocket;
use weft_types::{Afi, VrfName};

use crate::{RunDir, descriptor};

pub const SOCKET: &str = "fibd.hosts";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Tcp(Afi),
    Namespace,
}

const WANTS: [(Want, &str); 3] = [
    (Want::Tcp(Afi::Ipv4), "tcp4"),
    (Want::Tcp(Afi::Ipv6), "tcp6"),
    (Want::Namespace, "namespace"),
];

/// A TCP socket of the VRF, not yet bound. It is of no use once its host stack has gone.
pub async fn tcp(run_dir: RunDir, vrf: VrfName, afi: Afi) -> io::Result<TcpSocket> {
    let socket =
        tokio::task::spawn_blocking(move || fetch(&run_dir, vrf, Want::Tcp(afi))).await??;
    let socket = std::net::TcpStream::from(socket);
    socket.set_nonblocking(true)?;
    Ok(TcpSocket::from_std_stream(socket))
}

pub fn fetch(run_dir: &RunDir, vrf: VrfName, want: Want) -> io::Result<OwnedFd> {
    let fibd = run_dir.daemons_socket(SOCKET).and_then(UnixStream::connect).map_err(|error| {
        io::Error::other(format!("cannot reach fibd in {}: {error}", run_dir.path().display()))
    })?;
    let word = WANTS.iter().find(|(own, _)| *own == want).map_or("", |(_, word)| word);
    descriptor::request(fibd, &format!("{word} {vrf}"))
}

/// fibd's side: what a request asks for.
pub fn parse_request(line: &str) -> Option<(VrfName, Want)> {
    let (word, vrf) = line.trim_end().split_once(' ')?;
    Some((vrf.parse().ok()?, WANTS.iter().find(|(_, own)| *own == word)?.0))
}
