//! Packet sockets. Frames arrive in a ring shared with the kernel, and leave by `sendmmsg`.

mod ring;
mod sys;
mod udp;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags};
use socket2::{Domain, Socket, Type};

use ring::Ring;
pub(crate) use udp::UdpSocket;

use crate::DropReason;
use crate::pipeline::Frame;
use crate::wire::offload::{self, Offload};

/// The largest IP packet, with room for all the headers before it.
pub(crate) const LARGEST_FRAME: usize = (64 << 10) + 256;

/// Bounds the frames that are too large for the ring, or in a card's queue. The kernel's own limit
/// may be lower. It takes no memory while they are not there.
const SOCKET_BUFFER: usize = 4 << 20;

/// How many frames the ring of a port with so many subinterfaces holds. All of their neighbours may
/// speak at once, as they do when the port comes up.
pub fn ring_frames(subinterfaces: usize) -> usize {
    (2 * subinterfaces).next_power_of_two().clamp(512, 8192)
}

pub(crate) struct PacketSocket {
    socket: Socket,
    ring: Ring,
    /// Zero if it serves every interface of its namespace.
    ifindex: u32,
}

impl PacketSocket {
    pub(crate) fn open_port(ifindex: u32, frames: usize, is_promiscuous: bool) -> io::Result<Self> {
        if ifindex == 0 {
            return Err(Errno::ENODEV.into());
        }
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        sys::receive_more(socket.as_fd(), ifindex, is_promiscuous)?;
        Self::new(socket, ifindex, frames)
    }

    pub(crate) fn adopt(socket: OwnedFd) -> io::Result<Self> {
        Self::new(socket.into(), 0, ring_frames(0))
    }

    fn new(socket: Socket, ifindex: u32, frames: usize) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
        socket.set_send_buffer_size(SOCKET_BUFFER)?;
        for option in [
            libc::PACKET_VNET_HDR,
            libc::PACKET_IGNORE_OUTGOING,
            // A frame too large for its slot is also queued whole on the socket.
            libc::PACKET_COPY_THRESH,
        ] {
            sys::set_option(socket.as_fd(), option, &1)?;
        }
        let ring = Ring::new(socket.as_fd(), frames)?;
        sys::bind(socket.as_fd(), ifindex)?;
        Ok(Self { socket, ring, ifindex })
    }

    /// Shows `take` the next frame and the index of its interface. False if there is none.
    pub(crate) fn receive(
        &mut self,
        spare: &mut [u8],
        take: impl FnOnce(u32, Result<Frame, DropReason>),
    ) -> bool {
        self.ring.consume(|slot| {
            let bytes = match slot.bytes.len() {
                len if len == slot.whole_len => Ok(slot.bytes),
                _ if slot.queued => read_queued(&self.socket, spare, slot.whole_len),
                _ => Err(DropReason::Overrun),
            };
            let frame = bytes.and_then(|bytes| {
                let split = bytes.split_first_chunk::<{ offload::HEADER }>();
                let (header, bytes) = split.ok_or(DropReason::Malformed)?;
                Ok(Frame { bytes, offload: Offload::parse(*header)?, tag: slot.tag })
            });
            take(slot.ifindex, frame);
        })
    }

    /// Sends frames out of `ifindex`, or else the socket's own port. Says how many were refused.
    pub(crate) fn send(
        &self,
        ifindex: Option<u32>,
        frames: &mut dyn Iterator<Item = &[u8]>,
    ) -> usize {
        sys::send_all(self.socket.as_fd(), ifindex.unwrap_or(self.ifindex), frames)
    }

    /// The frames that found the ring full since the last call.
    pub(crate) fn take_overruns(&self) -> u64 {
        sys::take_statistics(self.socket.as_fd()).map_or(0, |statistics| statistics.tp_drops.into())
    }

    /// A port that goes down leaves an error, which wakes the worker until it is read. fibd learns
    /// of the same from netlink.
    pub(crate) fn clear_error(&self) {
        _ = self.socket.take_error();
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn read_queued<'a>(
    socket: &Socket,
    spare: &'a mut [u8],
    len: usize,
) -> Result<&'a [u8], DropReason> {
    loop {
        match socket::recv(socket.as_raw_fd(), spare, MsgFlags::MSG_TRUNC) {
            Ok(read) if read == len => return spare.get(..len).ok_or(DropReason::BadOffload),
            // A frame from before the ring, or the news that the port went down, came first.
            Ok(_) | Err(Errno::ENETDOWN | Errno::EINTR) => {}
            Err(_) => return Err(DropReason::Overrun),
        }
    }
}
