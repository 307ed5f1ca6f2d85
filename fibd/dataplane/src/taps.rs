//! Those who watch packets, and what they are shown.

use crate::wire::ethernet::{self, Ethernet, Tag};
use crate::{DropReason, InterfaceId, Mac, Scope, VrfId};

/// Each costs the worker a copy of every packet that it sees.
const MOST_TAPS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Interface(InterfaceId),
    /// Its packets to and from the backbone, as its filters see them.
    Vrf(VrfId),
    Drops,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Received,
    Sent,
    Dropped { scope: Scope, reason: DropReason, packets: u64 },
}

/// Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TapId(pub u64);

pub(crate) type Watcher = Box<dyn FnMut(Fate, &[u8]) + Send>;

/// A packet in the form that it has at some step.
#[derive(Clone, Copy)]
pub(crate) enum Sample<'a> {
    /// With any tag that the kernel has taken off.
    Frame(Option<Tag>, &'a [u8]),
    /// With its ethertype.
    Packet(u16, &'a [u8]),
    Ip(&'a [u8]),
    /// It was never made, or is no longer at hand.
    Missing,
}

impl Sample<'_> {
    /// tcpdump reads one link type in a file, so what is no frame gets a header without addresses.
    fn write(self, out: &mut Vec<u8>) {
        let (ethertype, packet) = match self {
            Self::Frame(Some(tag), frame) => {
                return ethernet::write_tagged(out, tag, frame).unwrap_or_default();
            }
            Self::Frame(None, frame) | Self::Packet(ethernet::WHOLE_FRAME, frame) => {
                return out.extend_from_slice(frame);
            }
            Self::Packet(ethertype, packet) => (ethertype, packet),
            Self::Ip(packet @ [0x60..=0x6f, ..]) => (ethernet::IPV6, packet),
            Self::Ip(packet) => (ethernet::IPV4, packet),
            Self::Missing => (ethernet::EXPERIMENTAL, &[][..]),
        };
        let nobody = Mac::default();
        out.extend(Ethernet { destination: nobody, source: nobody, ethertype }.bytes());
        out.extend_from_slice(packet);
    }
}

#[derive(Default)]
pub(crate) struct Taps {
    open: Vec<(TapId, Point, Watcher)>,
    opened: u64,
    frame: Vec<u8>,
}

impl Taps {
    pub(crate) fn open(&mut self, point: Point, watcher: Watcher) -> Option<TapId> {
        (self.open.len() < MOST_TAPS).then(|| {
            self.opened += 1;
            self.open.push((TapId(self.opened), point, watcher));
            TapId(self.opened)
        })
    }

    pub(crate) fn close(&mut self, id: TapId) {
        self.open.retain(|(own, ..)| *own != id);
    }

    /// The id may go to another customer.
    pub(crate) fn close_all_at(&mut self, point: Point) {
        self.open.retain(|(_, own, _)| *own != point);
    }

    /// While there is none, this test is all that a packet pays.
    #[inline(always)]
    pub(crate) fn is_any_open(&self) -> bool {
        !self.open.is_empty()
    }

    pub(crate) fn is_open_at(&self, point: Point) -> bool {
        self.open.iter().any(|(_, own, _)| *own == point)
    }

    #[inline(always)]
    pub(crate) fn show(&mut self, point: Point, fate: Fate, sample: Sample) {
        if self.is_any_open() {
            self.show_to_each(point, fate, sample);
        }
    }

    #[cold]
    #[inline(never)]
    fn show_to_each(&mut self, point: Point, fate: Fate, sample: Sample) {
        self.frame.clear();
        for (.., watcher) in self.open.iter_mut().filter(|(_, own, _)| *own == point) {
            if self.frame.is_empty() {
                sample.write(&mut self.frame);
            }
            watcher(fate, &self.frame);
        }
    }
}
