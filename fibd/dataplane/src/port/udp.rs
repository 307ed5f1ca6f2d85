//! The machine's UDP sockets, each shared by all the tunnels of one address and port.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::cmsg_space;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg,
    sendmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use super::{LARGEST_FRAME, SOCKET_BUFFER};
use crate::pipeline::Datagram;

/// Datagrams in one `recvmmsg`.
const BURST: usize = 32;

pub(crate) struct UdpSocket {
    socket: Socket,
    address: SocketAddr,
    /// How many datagrams had found the queue full, when the kernel last said.
    overruns: u32,
}

impl UdpSocket {
    pub(crate) fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        // Only the machine's root may go beyond the kernel's limits.
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
            .or_else(|_| socket.set_recv_buffer_size(SOCKET_BUFFER))?;
        setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)
            .or_else(|_| socket.set_send_buffer_size(SOCKET_BUFFER))?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        match address {
            SocketAddr::V4(_) => socket.set_recv_tos_v4(true)?,
            SocketAddr::V6(_) => socket.set_recv_tclass_v6(true)?,
        }
        socket.bind(&address.into())?;
        Ok(Self { socket, address, overruns: 0 })
    }

    /// Shows `take` a batch of datagrams, and says how many were lost before them.
    pub(crate) fn receive(&mut self, space: &mut Vec<u8>, mut take: impl FnMut(Datagram)) -> u32 {
        if space.is_empty() {
            // Its pages take no memory until they are written.
            *space = vec![0; BURST * LARGEST_FRAME];
        }
        let mut slices: Vec<_> =
            space.chunks_mut(LARGEST_FRAME).map(|it| [IoSliceMut::new(it)]).collect();
        let mut headers =
            MultiHeaders::<SockaddrStorage>::preallocate(BURST, Some(cmsg_space!(u32, i32)));
        let (fd, known) = (self.socket.as_raw_fd(), self.overruns);
        let messages = recvmmsg(fd, &mut headers, &mut slices, MsgFlags::empty(), None);
        for message in messages.into_iter().flatten() {
            let mut class = 0;
            for note in message.cmsgs().into_iter().flatten() {
                match note {
                    ControlMessageOwned::Ipv4Tos(own) => class = own,
                    ControlMessageOwned::Ipv6TClass(own) => class = own as u8,
                    ControlMessageOwned::RxqOvfl(count) => self.overruns = count,
                    _ => {}
                }
            }
            if let Some(peer) = message.address.as_ref().and_then(address_of) {
                let payload = message.iovs().next().unwrap_or_default();
                take(Datagram { socket: self.address, peer, class, payload });
            }
        }
        self.overruns.wrapping_sub(known)
    }

    /// Sends datagrams that are all of one class. Says how many were refused.
    pub(crate) fn send(&self, class: u8, datagrams: &[Datagram]) -> usize {
        let wide = class.into();
        let (note, space) = match self.address {
            SocketAddr::V4(_) => ([ControlMessage::Ipv4Tos(&class)], cmsg_space!(u8)),
            SocketAddr::V6(_) => ([ControlMessage::Ipv6TClass(&wide)], cmsg_space!(i32)),
        };
        let far_end = |it: &Datagram| SocketAddr::new(it.peer, self.address.port()).into();
        let peers: Vec<Option<SockaddrStorage>> = datagrams.iter().map(far_end).map(Some).collect();
        let slices: Vec<_> = datagrams.iter().map(|it| [IoSlice::new(it.payload)]).collect();
        let mut headers = MultiHeaders::preallocate(datagrams.len(), Some(space));
        let (fd, mut done, mut refused) = (self.socket.as_raw_fd(), 0, 0);
        while done < datagrams.len() {
            let (slices, peers) = (&slices[done..], &peers[done..]);
            let sent = sendmmsg(fd, &mut headers, slices, peers, note, MsgFlags::empty());
            let sent = sent.map_or(0, Iterator::count);
            // It stops at the first that fails, which must not hold up those behind it.
            refused += usize::from(sent == 0);
            done += sent.max(1);
        }
        refused
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn address_of(storage: &SockaddrStorage) -> Option<IpAddr> {
    let ipv4 = storage.as_sockaddr_in().map(|it| it.ip().into());
    ipv4.or_else(|| Some(storage.as_sockaddr_in6()?.ip().into()))
}
