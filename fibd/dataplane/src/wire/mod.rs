//! Packet formats: checked views over borrowed bytes, and writers for what the router sends.

pub(crate) mod address;
pub(crate) mod arp;
pub(crate) mod bfd;
pub(crate) mod checksum;
pub(crate) mod echo;
pub(crate) mod ethernet;
pub(crate) mod fragment;
pub(crate) mod gre;
pub(crate) mod icmp;
pub(crate) mod ip;
pub(crate) mod mpls;
pub(crate) mod ndp;
pub(crate) mod offload;
pub(crate) mod options;
pub(crate) mod transport;

use crate::DropReason;

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], DropReason> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(DropReason::Malformed)
}

fn be16(bytes: &[u8], at: usize) -> Result<u16, DropReason> {
    field(bytes, at).map(u16::from_be_bytes)
}

fn be32(bytes: &[u8], at: usize) -> Result<u32, DropReason> {
    field(bytes, at).map(u32::from_be_bytes)
}

/// Overwrites a field of a header whose length has been checked.
fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}
