//! ESP (RFC 4303): the security associations, and what they do to packets.
//!
//! - `cipher`: keys, and the algorithms of RFC 4106, 4543 and 7634.
//! - `outbound`, `inbound`: one association each.
//! - `window`: which sequence numbers have been seen.

mod cipher;
mod inbound;
mod outbound;
#[cfg(test)]
mod tests;
mod window;

use std::ops::Range;

use foldhash::HashMap;

pub use cipher::{Cipher, Fingerprint, Key, Parameters};
pub use inbound::Inbound;
pub use outbound::Outbound;

use crate::id::Slots;
use crate::{DropReason, ProfileId};

/// RFC 3948 §2
pub(crate) const UDP_PORT: u16 = 4500;

/// The SPI, the sequence number and the IV.
pub(crate) const HEADER: usize = 16;
/// The padding's length, and the next header.
const TRAILER: usize = 2;
const ICV: usize = 16;
/// RFC 4303 §2.4: the trailer ends on such a boundary.
const ALIGNMENT: usize = 4;

/// The most that ESP adds to a payload.
pub const ESP_OVERHEAD: usize = HEADER + (ALIGNMENT - 1) + TRAILER + ICV;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub packets: u64,
    /// Of payload.
    pub bytes: u64,
    pub replayed: u64,
    pub unauthentic: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub fingerprint: Fingerprint,
    /// The highest sequence number that was sent or accepted.
    pub sequence: u64,
    pub counters: Counters,
    /// `None` for an inbound association.
    pub supply: Option<Supply>,
}

/// How an outbound association is off for sequence numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supply {
    Ample,
    /// Half of its reservation is used.
    Low,
    /// All of it is.
    Stalled,
    /// The key has no more numbers.
    Exhausted,
}

#[derive(Default)]
pub struct Associations {
    outbound: Slots<ProfileId, Box<Outbound>>,
    inbound: HashMap<u32, Box<Inbound>>,
    has_news: bool,
    /// What is authenticated and not encrypted, which the packet does not hold in one piece.
    scratch: Vec<u8>,
    /// A packet that may be tried twice, as a failed try destroys it.
    copy: Vec<u8>,
}

impl Associations {
    /// In place of any that the profile had.
    pub fn add_outbound(&mut self, profile: ProfileId, association: Outbound) {
        self.outbound.insert(profile, Box::new(association));
    }

    /// In place of any with that SPI.
    pub fn add_inbound(&mut self, association: Inbound) {
        self.inbound.insert(association.spi(), Box::new(association));
    }

    /// Those with the fingerprint of a present one go on where that has got to. Gives the last
    /// state of those that have no such successor.
    pub(crate) fn replace(&mut self, new: Self) -> Vec<Status> {
        let mut retired: HashMap<_, _> = self.statuses().map(|it| (it.fingerprint, it)).collect();
        let old = std::mem::replace(self, new);
        let senders: HashMap<_, _> =
            old.outbound.iter().map(|(_, own)| (own.status().fingerprint, own)).collect();
        for own in self.outbound.values_mut() {
            let fingerprint = own.status().fingerprint;
            retired.remove(&fingerprint);
            senders.get(&fingerprint).inspect(|earlier| own.succeed(earlier));
        }
        for (spi, own) in &mut self.inbound {
            if retired.remove(&own.status().fingerprint).is_some() {
                old.inbound.get(spi).inspect(|earlier| own.succeed(earlier));
            }
        }
        self.has_news = old.has_news;
        retired.into_values().collect()
    }

    pub(crate) fn statuses(&self) -> impl Iterator<Item = Status> {
        let outbound = self.outbound.iter().map(|(_, own)| own.status());
        outbound.chain(self.inbound.values().map(|own| own.status()))
    }

    pub(crate) fn supply(&self, profile: ProfileId) -> Option<Supply> {
        self.outbound.get(profile)?.status().supply
    }

    pub(crate) fn reserve(&mut self, limits: &HashMap<Fingerprint, u64>) {
        for own in self.outbound.values_mut() {
            limits.get(&own.status().fingerprint).inspect(|limit| own.reserve(**limit));
        }
    }

    /// Whether a supply has run low, or out, since the last call.
    pub(crate) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// Protects what follows the [`HEADER`] bytes of room at `start`. An error changes nothing.
    pub(crate) fn seal(
        &mut self,
        profile: ProfileId,
        next_header: u8,
        buffer: &mut Vec<u8>,
        start: usize,
    ) -> Result<(), DropReason> {
        let own = self.outbound.get_mut(profile).ok_or(DropReason::EspNoKey)?;
        own.seal(next_header, buffer, start, &mut self.scratch)?;
        self.has_news |= own.is_at_milestone();
        Ok(())
    }

    /// Gives the profile, the next header and the payload's place. An error may garble the packet.
    pub(crate) fn open(
        &mut self,
        packet: &mut [u8],
    ) -> Result<(ProfileId, u8, Range<usize>), DropReason> {
        let spi = u32::from_be_bytes(*packet.first_chunk().ok_or(DropReason::Malformed)?);
        let own = self.inbound.get_mut(&spi).ok_or(DropReason::EspUnknownSpi)?;
        own.open(packet, &mut self.scratch, &mut self.copy)
    }
}
