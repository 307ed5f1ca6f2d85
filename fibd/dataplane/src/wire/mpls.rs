//! Label stacks (RFC 3032 §2.1).

use weft_types::Label;

use super::be32;
use crate::DropReason;

pub(crate) const ENTRY: usize = 4;
const DEPTH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StackEntry {
    pub(crate) label: Label,
    pub(crate) class: u8,
    pub(crate) bottom: bool,
    pub(crate) ttl: u8,
}

impl StackEntry {
    pub(crate) fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let word = be32(bytes, 0)?;
        let (label, class) = (Label::from_bits(word >> 12), (word >> 9 & 7) as u8);
        Ok((Self { label, class, bottom: word & 0x100 != 0, ttl: word as u8 }, &bytes[ENTRY..]))
    }

    pub(crate) fn bytes(self) -> [u8; ENTRY] {
        let flags = u32::from(self.class) << 1 | u32::from(self.bottom);
        (self.label.get() << 12 | flags << 8 | u32::from(self.ttl)).to_be_bytes()
    }
}

/// Parts a labelled packet into its stack and what lies under it.
pub(crate) fn split(bytes: &[u8]) -> Result<(&[u8], &[u8]), DropReason> {
    let mut rest = bytes;
    for depth in 1..=DEPTH {
        let entry;
        (entry, rest) = StackEntry::parse(rest)?;
        if entry.bottom {
            return Ok(bytes.split_at(depth * ENTRY));
        }
    }
    Err(DropReason::TooManyLabels)
}

/// Sets the traffic class throughout a packet's stack, and says how long that is.
pub(crate) fn set_class(packet: &mut [u8], class: u8) -> usize {
    let len = split(packet).map_or(0, |(stack, _)| stack.len());
    packet[..len].chunks_mut(ENTRY).for_each(|entry| entry[2] = entry[2] & 0xf1 | class << 1);
    len
}

pub(crate) fn with_ttl(stack: &[u8], ttl: u8) -> Vec<u8> {
    entries(stack).flat_map(|entry| StackEntry { ttl, ..entry }.bytes()).collect()
}

pub(crate) fn entries(stack: &[u8]) -> impl Iterator<Item = StackEntry> {
    stack.chunks(ENTRY).flat_map(StackEntry::parse).map(|(entry, _)| entry)
}
