//! One ICMP echo from a VRF's host stack: the step of `ping` and `traceroute`.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::sockopt::{self, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use socket2::Socket;
use weft_dataplane::labels_in_error;
use weft_proto::v1::fib_probe_result::Outcome;
use weft_proto::v1::{FibProbe, FibProbeResult};
use weft_types::{Afi, Label};

const ICMP_HEADER: usize = 8;

/// `socket` is a raw ICMP socket of the destination's family.
pub(crate) async fn probe(
    socket: OwnedFd,
    source: Option<IpAddr>,
    destination: IpAddr,
    request: &FibProbe,
) -> io::Result<FibProbeResult> {
    let socket = open(socket.into(), source, destination, request)?;
    let echo = echo_request(destination, request);
    let sent = Instant::now();
    let result = |outcome: Outcome, from: String, mtu| FibProbeResult {
        outcome: outcome.into(),
        from,
        microseconds: sent.elapsed().as_micros() as u32,
        mtu,
        labels: Vec::new(),
    };
    match socket.send_to(&echo, (destination, 0)).await {
        // The stack has learned the path's MTU already.
        Err(error) if Errno::from_io_error(&error) == Some(Errno::MSGSIZE) => {
            return Ok(result(Outcome::TooBig, String::new(), 0));
        }
        other => other?,
    };
    let answer = async {
        let mut buffer = [0; 1500];
        loop {
            let (length, from) = socket.recv_from(&mut buffer).await?;
            // The kernel leaves the IPv4 header on, and takes the IPv6 one off.
            let packet = &buffer[..length];
            let icmp =
                if destination.is_ipv4() { past_ipv4(packet).unwrap_or(&[]) } else { packet };
            if let Some((outcome, mtu)) = read_answer(icmp, destination, &echo) {
                let labels = labels_in_error(Afi::of(destination), icmp);
                let labels = labels.filter(|_| outcome == Outcome::TimeExceeded).into_iter();
                let labels = labels.flatten().map(Label::get).collect();
                return Ok(FibProbeResult {
                    labels,
                    ..result(outcome, from.ip().to_string(), mtu)
                });
            }
        }
    };
    let patience = Duration::from_millis(request.timeout_ms.min(10_000).into());
    tokio::time::timeout(patience, answer)
        .await
        .unwrap_or_else(|_| Ok(result(Outcome::Timeout, String::new(), 0)))
}

fn open(
    socket: Socket,
    source: Option<IpAddr>,
    destination: IpAddr,
    request: &FibProbe,
) -> io::Result<tokio::net::UdpSocket> {
    let ttl = if request.ttl == 0 { 64 } else { request.ttl };
    if destination.is_ipv4() {
        socket.set_ttl_v4(ttl)?;
        let discovery = if request.dont_fragment {
            Ipv4PathMtuDiscovery::DO
        } else {
            Ipv4PathMtuDiscovery::DONT
        };
        sockopt::set_ip_mtu_discover(&socket, discovery)?;
    } else {
        socket.set_unicast_hops_v6(ttl)?;
        let discovery = if request.dont_fragment {
            Ipv6PathMtuDiscovery::DO
        } else {
            Ipv6PathMtuDiscovery::WANT
        };
        sockopt::set_ipv6_mtu_discover(&socket, discovery)?;
    }
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    socket.set_nonblocking(true)?;
    // A raw socket takes the same calls as one for UDP.
    UdpSocket::from(socket).try_into()
}

fn echo_request(destination: IpAddr, request: &FibProbe) -> Vec<u8> {
    let (kind, ip_header) = if destination.is_ipv4() { (8, 20) } else { (128, 40) };
    let mut echo =
        vec![0; (request.size.min(65_535) as usize).saturating_sub(ip_header).max(ICMP_HEADER)];
    echo[0] = kind;
    echo[4..6].copy_from_slice(&(request.identifier as u16).to_be_bytes());
    echo[6..8].copy_from_slice(&(request.sequence as u16).to_be_bytes());
    // The rest is zeros. For IPv6 the kernel puts in its own checksum.
    let sum = (u32::from(kind) << 8) + (request.identifier & 0xffff) + (request.sequence & 0xffff);
    let folded = (sum & 0xffff) + (sum >> 16);
    echo[2..4].copy_from_slice(&(!((folded + (folded >> 16)) as u16)).to_be_bytes());
    echo
}

fn past_ipv4(packet: &[u8]) -> Option<&[u8]> {
    packet.get(usize::from(packet.first()? & 0x0f) * 4..)
}

/// What a message says of our echo, if it is about that; with the MTU if it gives one.
fn read_answer(icmp: &[u8], destination: IpAddr, echo: &[u8]) -> Option<(Outcome, u32)> {
    fn past_ipv6(packet: &[u8]) -> Option<&[u8]> {
        const FRAGMENT: u8 = 44;
        packet.get(if *packet.get(6)? == FRAGMENT { 48 } else { 40 }..)
    }
    let (&[kind, code, _, _, a, b, c, d], quoted) = icmp.split_first_chunk()?;
    let (outcome, mtu) = match (destination.is_ipv4(), kind, code) {
        (true, 0, _) | (false, 129, _) => (Outcome::Reply, 0),
        (true, 3, 4) => (Outcome::TooBig, u32::from_be_bytes([0, 0, c, d])),
        (false, 2, _) => (Outcome::TooBig, u32::from_be_bytes([a, b, c, d])),
        (true, 3, _) | (false, 1, _) => (Outcome::Unreachable, 0),
        (true, 11, _) | (false, 3, _) => (Outcome::TimeExceeded, 0),
        _ => return None,
    };
    let subject = match outcome {
        Outcome::Reply => icmp,
        _ if destination.is_ipv4() => past_ipv4(quoted)?,
        _ => past_ipv6(quoted)?,
    };
    (subject.get(4..ICMP_HEADER)? == echo.get(4..ICMP_HEADER)?).then_some((outcome, mtu))
}
