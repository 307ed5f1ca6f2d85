//! The frames that pass a port, in either direction.

use std::fs::File;
use std::io::{self, IoSliceMut, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, bind, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, Socket, Type};

use crate::plan::{Endpoint, Name};
use crate::running::Running;

/// More than the largest frame that a veth carries.
const SNAP_LENGTH: u32 = 256 << 10;
/// The bytes of a VLAN tag, and of the two addresses before it.
const TAG: usize = 4;
const ADDRESSES: usize = 12;
const SOCKET_BUFFER: usize = 16 << 20;

#[derive(Debug, clap::Args)]
pub(crate) struct Capture {
    lab: Name,
    #[arg(value_name = "NODE:PORT")]
    port: Endpoint,
    /// Write a pcap file; `-` is standard output
    #[arg(short = 'w', long = "write", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N")]
    count: Option<u64>,
}

pub(crate) struct Tap {
    socket: Socket,
    index: usize,
    buffer: Vec<u8>,
}

pub(crate) struct Frame<'a> {
    /// Since 1970.
    pub(crate) time: Duration,
    pub(crate) outgoing: bool,
    pub(crate) bytes: &'a [u8],
}

impl Tap {
    pub(crate) fn open(lab: &Running, end: &Endpoint) -> Result<Self> {
        lab.plan.check_port(end)?;
        let open = || {
            let address = (getifaddrs()?.filter(|link| link.interface_name == end.port.as_str()))
                .find_map(|link| link.address?.as_link_addr().copied())
                .ok_or(Errno::ENODEV)?;
            let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(everything))?;
            bind(socket.as_raw_fd(), &address)?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            ask_for_vlan_tags(&socket)?;
            if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER).is_err() {
                socket.set_recv_buffer_size(SOCKET_BUFFER)?;
            }
            Ok(Self { socket, index: address.ifindex(), buffer: vec![0; SNAP_LENGTH as usize] })
        };
        lab.network(&end.node)?.run(open).with_context(|| format!("cannot listen on {end}"))
    }

    /// The next frame that waits.
    pub(crate) fn next(&mut self) -> io::Result<Option<Frame<'_>>> {
        let mut control = nix::cmsg_space!(TimeSpec, libc::tpacket_auxdata);
        loop {
            let buffers = &mut [IoSliceMut::new(&mut self.buffer[TAG..])];
            let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
            let message = match recvmsg::<LinkAddr>(socket, buffers, Some(&mut control), flags) {
                Err(Errno::EAGAIN) => return Ok(None),
                Err(Errno::ENETDOWN) => continue,
                other => other?,
            };
            // Until it was bound, the socket took the frames of every port.
            let Some(from) = message.address.filter(|from| from.ifindex() == self.index) else {
                continue;
            };
            let (mut time, mut tag) = (Duration::ZERO, None);
            for extra in message.cmsgs()? {
                match extra {
                    ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                    ControlMessageOwned::Unknown(other) => tag = vlan_tag(&other.data_bytes),
                    _ => {}
                }
            }
            let (outgoing, end) = (from.pkttype() == libc::PACKET_OUTGOING, TAG + message.bytes);
            if let Some(tag) = tag {
                self.buffer.copy_within(TAG..TAG + ADDRESSES, 0);
                self.buffer[ADDRESSES..][..TAG].copy_from_slice(&tag);
            }
            let start = if tag.is_some() { 0 } else { TAG };
            return Ok(Some(Frame { time, outgoing, bytes: &self.buffer[start..end] }));
        }
    }
}

/// The kernel takes the tag out of a frame that it receives, and hands it over separately.
#[allow(unsafe_code)]
fn ask_for_vlan_tags(socket: &Socket) -> io::Result<()> {
    let (socket, on) = (socket.as_raw_fd(), 1 as libc::c_int);
    let (value, size) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the pointer and the size are those of `on`, which outlives the call.
    Errno::result(unsafe {
        libc::setsockopt(socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, value, size)
    })?;
    Ok(())
}

/// From a `tpacket_auxdata`, which starts with a status, and ends with the tag's two halves.
fn vlan_tag(data: &[u8]) -> Option<[u8; TAG]> {
    let (status, &[a, b, c, d]) = (u32::from_ne_bytes(*data.first_chunk()?), data.last_chunk()?);
    let tag = u32::from(u16::from_ne_bytes([c, d])) << 16 | u32::from(u16::from_ne_bytes([a, b]));
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}

impl Capture {
    pub(crate) fn run(self) -> Result<()> {
        let stops = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
        stops.thread_block()?;
        let lab = Running::find(&self.lab)?;
        let (stop, life) = (SignalFd::new(&stops)?, lab.life()?);
        let mut tap = Tap::open(&lab, &self.port)?;
        let mut out = io::BufWriter::new(self.output()?);
        if self.file.is_some() {
            // Microseconds, version 2.4, no time zone, Ethernet.
            write_words(&mut out, &[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, SNAP_LENGTH, 1])?;
        }
        out.flush()?;
        eprintln!("Capturing on {}", self.port);

        let mut left = self.count.unwrap_or(u64::MAX);
        while left > 0 {
            let is_last = has_ended(tap.socket.as_fd(), [stop.as_fd(), life.as_fd()])?;
            // A bound on each round, so that a flood cannot keep a signal waiting.
            for _ in 0..left.min(if is_last { 1 << 16 } else { 256 }) {
                let Some(frame) = tap.next()? else { break };
                self.write(&mut out, &frame)?;
                left -= 1;
            }
            out.flush()?;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    fn output(&self) -> Result<Box<dyn Write>> {
        let Some(path) = self.file.as_ref().filter(|path| path.as_os_str() != "-") else {
            return Ok(Box::new(io::stdout()));
        };
        Ok(Box::new(
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
        ))
    }

    fn write(&self, out: &mut impl Write, frame: &Frame<'_>) -> io::Result<()> {
        let (seconds, micros) = (frame.time.as_secs() as u32, frame.time.subsec_micros());
        let length = frame.bytes.len() as u32;
        if self.file.is_some() {
            write_words(out, &[seconds, micros, length, length])?;
            return out.write_all(frame.bytes);
        }
        let way = if frame.outgoing { "out" } else { "in " };
        writeln!(out, "{}", weft_capture::line(frame.time, way, frame.bytes, frame.bytes.len()))
    }
}

fn write_words(out: &mut impl Write, words: &[u32]) -> io::Result<()> {
    words.iter().try_for_each(|word| out.write_all(&word.to_le_bytes()))
}

/// Waits for a frame, or for one of the reasons to end.
fn has_ended(frames: BorrowedFd<'_>, [stop, life]: [BorrowedFd<'_>; 2]) -> io::Result<bool> {
    let mut waited = [frames, stop, life].map(|source| PollFd::new(source, PollFlags::POLLIN));
    poll(&mut waited, PollTimeout::NONE)?;
    Ok(waited[1..].iter().any(|source| source.any().unwrap_or(true)))
}
