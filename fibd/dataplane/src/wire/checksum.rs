//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

use crate::DropReason;
use crate::drops::Verdict;

/// Sums in the machine's own byte order, which RFC 1071 §2 shows to give the same bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sum(u64);

impl Sum {
    pub(crate) fn pseudo_header(
        source: IpAddr,
        destination: IpAddr,
        protocol: u8,
        len: usize,
    ) -> Self {
        let with = |sum: Self, address| match address {
            IpAddr::V4(address) => sum.over(&address.octets()),
            IpAddr::V6(address) => sum.over(&address.octets()),
        };
        let sum = with(with(Self::default(), source), destination);
        sum.over(&[0, protocol]).over(&(len as u32).to_be_bytes())
    }

    /// Only the last part of a sum may have an odd length.
    pub(crate) fn over(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        let last = [0, 1, 2, 3].map(|at| rest.get(at).copied().unwrap_or(0));
        let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(self.0 + words.iter().map(value).sum::<u64>() + value(&last))
    }

    pub(crate) fn finish(self) -> [u8; 2] {
        let mut sum = self.0;
        while sum > 0xffff {
            sum = (sum >> 16) + (sum & 0xffff);
        }
        (!(sum as u16)).to_ne_bytes()
    }

    /// RFC 768: a checksum of zero is sent as all ones, since zero means none.
    pub(crate) fn finish_nonzero(self) -> [u8; 2] {
        match self.finish() {
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        }
    }

    /// Whether the bytes summed hold their own right checksum.
    pub(crate) fn verify(self) -> Verdict {
        if self.finish() == [0, 0] { Ok(()) } else { Err(DropReason::BadChecksum) }
    }
}
