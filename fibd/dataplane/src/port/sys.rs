//! The calls on packet sockets for which no crate has a safe form (packet(7)).

#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{mem, ptr};

use libc::{c_int, socklen_t};
use nix::errno::Errno;

/// Frames in one `sendmmsg`.
const BURST: usize = 64;

pub(super) fn set_option<T>(socket: BorrowedFd, option: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (ptr::from_ref(value).cast(), size_of::<T>() as socklen_t);
    // SAFETY: the kernel only reads `len` bytes at `value`, which is a live `T`.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, len) };
    Ok(Errno::result(result).map(drop)?)
}

/// Asks for all multicast, or for every frame. The kernel undoes this when the socket closes.
pub(super) fn receive_more(
    socket: BorrowedFd,
    ifindex: u32,
    is_promiscuous: bool,
) -> io::Result<()> {
    let kind = if is_promiscuous { libc::PACKET_MR_PROMISC } else { libc::PACKET_MR_ALLMULTI };
    let request = libc::packet_mreq {
        mr_ifindex: ifindex as c_int,
        mr_type: kind as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(socket, libc::PACKET_ADD_MEMBERSHIP, &request)
}

pub(super) fn take_statistics(socket: BorrowedFd) -> io::Result<libc::tpacket_stats> {
    let mut statistics = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
    let mut len = size_of_val(&statistics) as socklen_t;
    let (socket, value) = (socket.as_raw_fd(), (&raw mut statistics).cast());
    // SAFETY: the kernel writes at most `len` bytes at `value`, and any bytes are valid there.
    let result = unsafe {
        libc::getsockopt(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS, value, &raw mut len)
    };
    Ok(Errno::result(result).map(|_| statistics)?)
}

fn link_address(ifindex: u32, protocol: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

/// Starts to receive frames of every kind.
pub(super) fn bind(socket: BorrowedFd, ifindex: u32) -> io::Result<()> {
    let address = link_address(ifindex, libc::ETH_P_ALL as u16);
    let len = size_of_val(&address) as socklen_t;
    // SAFETY: the kernel only reads `len` bytes of `address`.
    let result = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) };
    Ok(Errno::result(result).map(drop)?)
}

/// Says how many frames the kernel refused.
pub(super) fn send_all(
    socket: BorrowedFd,
    ifindex: u32,
    frames: &mut dyn Iterator<Item = &[u8]>,
) -> usize {
    // With no protocol here, the kernel reads it from each frame.
    let mut address = link_address(ifindex, 0);
    let mut slices = [IoSlice::new(&[]); BURST];
    // SAFETY: a message header is integers and pointers, for all of which zero is valid.
    let mut messages: [libc::mmsghdr; BURST] = unsafe { mem::zeroed() };
    let (name, mut refused) = ((&raw mut address).cast(), 0);
    loop {
        let mut count = 0;
        for ((message, slice), frame) in messages.iter_mut().zip(&mut slices).zip(&mut *frames) {
            *slice = IoSlice::new(frame);
            message.msg_hdr.msg_name = name;
            message.msg_hdr.msg_namelen = size_of::<libc::sockaddr_ll>() as socklen_t;
            message.msg_hdr.msg_iov = ptr::from_mut(slice).cast();
            message.msg_hdr.msg_iovlen = 1;
            count += 1;
        }
        let mut done = 0;
        while done < count {
            let rest = &mut messages[done..count];
            // SAFETY: each of these messages points at `address` and at one of `slices`, which has
            // the layout of an `iovec` and borrows its frame. The kernel writes only `msg_len`.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            // It stops at the first frame that fails, which must not hold up those behind it.
            refused += usize::from(sent < 1);
            done += sent.max(1) as usize;
        }
        if count < BURST {
            return refused;
        }
    }
}
