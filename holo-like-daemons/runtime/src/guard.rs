//! The socket options that keep strangers out: TCP MD5 (RFC 2385) and TTL security (RFC 5082).
//! No crate in use has the first, or the least TTL.
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use ipnet::IpNet;
use socket2::{SockAddr, SockRef};
use weft_types::Afi;

const CLASS_SELECTOR_6: u32 = 0xc0;

/// Linux's `struct tcp_md5sig`, after its address.
const ADDRESS_LEN: usize = 128;
const KEY_LEN: usize = 80;
const WITH_PREFIX: u8 = 1;

fn set_option(socket: &impl AsFd, level: i32, name: i32, value: &[u8]) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), value.len() as libc::socklen_t);
    // SAFETY: the kernel only reads the value, within the length given.
    match unsafe { libc::setsockopt(fd, level, name, value.as_ptr().cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The longest prefix that covers a peer gives its key. Without a password, the key is removed.
pub fn set_password(socket: &impl AsFd, peers: IpNet, password: Option<&str>) -> io::Result<()> {
    let mut value =
        Vec::from(SockAddr::from(SocketAddr::new(peers.addr(), 0)).family().to_ne_bytes());
    // After the port, and for IPv6 the flow label.
    match peers.addr() {
        IpAddr::V4(address) => value.extend([0; 2].into_iter().chain(address.octets())),
        IpAddr::V6(address) => value.extend([0; 6].into_iter().chain(address.octets())),
    }
    value.resize(ADDRESS_LEN, 0);
    let key = password.unwrap_or_default().as_bytes();
    value.extend([WITH_PREFIX, peers.prefix_len()]);
    value.extend((key.len() as u16).to_ne_bytes());
    value.extend(0i32.to_ne_bytes());
    let start = value.len();
    value.extend(key);
    value.resize(start + KEY_LEN, 0);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &value)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot set a TCP MD5 key: {error}")))
}

/// Makes it a socket for network control, of one family.
pub fn prepare(socket: &impl AsFd, afi: Afi) -> io::Result<()> {
    let options = SockRef::from(socket);
    options.set_tcp_nodelay(true)?;
    match afi {
        Afi::Ipv4 => options.set_tos_v4(CLASS_SELECTOR_6),
        Afi::Ipv6 => {
            options.set_tclass_v6(CLASS_SELECTOR_6).and_then(|()| options.set_only_v6(true))
        }
    }
}

pub fn set_ttl(socket: &impl AsFd, afi: Afi, ttl: u8) -> io::Result<()> {
    match afi {
        Afi::Ipv4 => SockRef::from(socket).set_ttl_v4(ttl.into()),
        Afi::Ipv6 => SockRef::from(socket).set_unicast_hops_v6(ttl.into()),
    }
}

/// Segments that arrive with less are dropped.
pub fn set_least_ttl(socket: &impl AsFd, afi: Afi, ttl: u8) -> io::Result<()> {
    let least = i32::from(ttl).to_ne_bytes();
    match afi {
        Afi::Ipv4 => set_option(socket, libc::IPPROTO_IP, libc::IP_MINTTL, &least),
        Afi::Ipv6 => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &least),
    }
}

/// A listener serves near and far neighbours, and so cannot have a least TTL of its own.
pub fn save_first_packets(listener: &impl AsFd) -> io::Result<()> {
    set_option(listener, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &1i32.to_ne_bytes())
}

/// The TTL of an accepted connection's SYN. Under a SYN flood the kernel keeps none.
pub fn first_ttl(socket: &impl AsFd) -> u8 {
    let mut headers = [0u8; 512];
    let (fd, mut len) = (socket.as_fd().as_raw_fd(), headers.len() as libc::socklen_t);
    let (level, name) = (libc::IPPROTO_TCP, libc::TCP_SAVED_SYN);
    // SAFETY: the kernel writes no more than `len` bytes to the buffer, and then `len` itself.
    unsafe { libc::getsockopt(fd, level, name, headers.as_mut_ptr().cast(), &mut len) };
    match headers[0] >> 4 {
        4 => headers[8],
        6 => headers[7],
        _ => u8::MAX,
    }
}
