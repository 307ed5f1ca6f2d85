//! Frames on their way out, end to end in one buffer that is used again and again.

use std::ops::Range;

use crate::wire::offload;
use crate::{InterfaceId, Scope, VrfId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Link {
    Port(InterfaceId),
    Host {
        ifindex: u32,
        vrf: VrfId,
    },
    /// Its frames are bare IP packets, for the UDP sockets.
    Machine,
}

impl Link {
    pub(crate) fn scope(self) -> Scope {
        match self {
            Self::Port(id) => Scope::Interface(id),
            Self::Host { vrf, .. } => Scope::Vrf(vrf),
            Self::Machine => Scope::Vrf(VrfId::DEFAULT),
        }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    frames: Vec<(Link, Range<usize>)>,
}

impl Outbox {
    /// Adds the frame that `write` appends, and says how long it is.
    pub(super) fn push(&mut self, link: Link, write: impl FnOnce(&mut Vec<u8>)) -> usize {
        let start = self.bytes.len();
        self.bytes.extend([0; offload::HEADER]);
        write(&mut self.bytes);
        self.frames.push((link, start..self.bytes.len()));
        self.bytes.len() - start - offload::HEADER
    }

    pub(super) fn last(&self) -> &[u8] {
        self.frames.last().map_or(&[], |(_, range)| &self.bytes[range.start + offload::HEADER..])
    }

    pub(crate) fn len(&self) -> usize {
        self.frames.len()
    }

    /// Hands over each link's frames together and in order, each behind an offload header that
    /// asks for nothing.
    pub(crate) fn drain(&mut self, mut send: impl FnMut(Link, &mut dyn Iterator<Item = &[u8]>)) {
        self.frames.sort_unstable_by_key(|(link, range)| (*link, range.start));
        for frames in self.frames.chunk_by(|(one, _), (other, _)| one == other) {
            send(frames[0].0, &mut frames.iter().map(|(_, range)| &self.bytes[range.clone()]));
        }
        self.frames.clear();
        self.bytes.clear();
    }
}
