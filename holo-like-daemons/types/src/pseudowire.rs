//! What LDP tells fibd of a pseudowire.

use std::net::IpAddr;

use crate::Label;

/// The outcome of signalling: how to send, or why not.
pub type Signal = Result<FarLabel, String>;

/// It names the pseudowire that it was given for, since fibd's config may have moved on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FarLabel {
    pub far_end: IpAddr,
    pub id: u32,
    pub label: Label,
    pub has_control_word: bool,
}

pub type MacAddress = [u8; 6];
