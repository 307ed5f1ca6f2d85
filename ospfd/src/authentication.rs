//! Passwords and digests on OSPFv2 packets (RFC 2328 Appendix D, RFC 5709).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use weft_policy::{Algorithm, Key, KeyChain};

use crate::discard::Discard;
use crate::packet::{Authentication, v2};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Credentials {
    None,
    Password([u8; 8]),
    /// Sorted by id. The last is sent with.
    Keys(Vec<Key>),
    Chain(KeyChain),
}

fn algorithm(key: &Key) -> Algorithm {
    key.algorithm.unwrap_or(Algorithm::KeyedMd5)
}

/// A packet has room for eight bits of it.
fn key_id(key: &Key) -> u8 {
    key.id as u8
}

impl Credentials {
    /// The most that follows a packet.
    pub(crate) fn overhead(&self) -> usize {
        match self {
            Self::None | Self::Password(_) => 0,
            Self::Keys(_) => Algorithm::KeyedMd5.length(),
            Self::Chain(_) => Algorithm::HmacSha512.length(),
        }
    }

    /// Has `encode` make a packet, and adds its digest. `None` if no key may be sent with.
    pub(crate) fn sign(
        &self,
        clock: Clock,
        encode: impl FnOnce(Authentication) -> Vec<u8>,
    ) -> Option<Vec<u8>> {
        let key = match self {
            Self::None => return Some(encode(Authentication::None)),
            Self::Password(password) => return Some(encode(Authentication::Password(*password))),
            Self::Keys(keys) => keys.last()?,
            Self::Chain(chain) => chain.sending(clock.wall)?,
        };
        let (key_id, length) = (key_id(key), algorithm(key).length() as u8);
        let mut packet =
            encode(Authentication::Digest { key_id, length, sequence: clock.sequence });
        packet.extend(algorithm(key).digest(&key.secret, &packet));
        Some(packet)
    }

    pub(crate) fn can_sign(&self, clock: Clock) -> bool {
        self.sign(clock, |_| Vec::new()).is_some()
    }

    /// Returns the packet's sequence number, which is zero if it has none.
    pub(crate) fn verify(
        &self,
        clock: Clock,
        offered: Authentication,
        bytes: &[u8],
    ) -> Result<u32, Discard> {
        let (keys, id, length, sequence): (Vec<_>, _, _, _) = match (self, offered) {
            (Self::None, Authentication::None) => return Ok(0),
            (Self::Password(ours), Authentication::Password(theirs)) => {
                return if *ours == theirs { Ok(0) } else { Err(Discard::AuthenticationFailed) };
            }
            (Self::Keys(keys), Authentication::Digest { key_id, length, sequence }) => {
                (keys.iter().collect(), key_id, length, sequence)
            }
            (Self::Chain(chain), Authentication::Digest { key_id, length, sequence }) => {
                (chain.accepting(clock.wall).collect(), key_id, length, sequence)
            }
            _ => return Err(Discard::AuthenticationMismatch),
        };
        let mut named = keys.into_iter().filter(|key| key_id(key) == id).peekable();
        named.peek().ok_or(Discard::UnknownKey)?;
        let (packet, digest) = v2::split_digest(bytes, length).ok_or(Discard::Malformed)?;
        let genuine = named.any(|key| algorithm(key).verifies(&key.secret, packet, digest));
        if genuine { Ok(sequence) } else { Err(Discard::AuthenticationFailed) }
    }
}

/// The time of day, by which keys come and go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    wall: SystemTime,
    /// Seconds since 1970, so that a restarted router goes on where it left off. It never falls,
    /// even if the clock is set back.
    sequence: u32,
}

impl Clock {
    pub(crate) const UNSET: Self = Self { wall: UNIX_EPOCH, sequence: 0 };

    pub(crate) fn since_1970(self) -> Duration {
        self.wall.duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    pub(crate) fn set(&mut self, wall: SystemTime) {
        let seconds = wall.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        *self = Self { wall, sequence: self.sequence.max(seconds.try_into().unwrap_or(u32::MAX)) };
    }
}
