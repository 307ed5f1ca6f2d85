//! The gRPC API of Weft, and the checks between its messages and the types of `weft-types`.

mod attach;
mod bindings;
mod common;
mod trace;

pub use common::{checked, optional_text, vrf_or_default};

#[allow(clippy::all, clippy::pedantic)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/weft.v1.rs"));
}

/// For gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
