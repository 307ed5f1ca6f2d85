//! Overlapping prefixes as messages.

use tonic::Status;
use weft_proto::v1::{self, bgp_overlap};
use weft_types::{Afi, VrfName};

use super::router;
use crate::rib::{Origin, Overlap, TableId};
use crate::speaker::Speaker;

const A_CHUNK: usize = 4096;

/// A VRF's, in order, each once, and in at least one chunk.
pub(crate) fn overlaps(
    speaker: &Speaker,
    vrf: VrfName,
) -> Result<impl Iterator<Item = v1::BgpOverlaps> + use<>, Status> {
    router(speaker, vrf)?;
    let tables =
        Afi::ALL.into_iter().filter_map(|afi| speaker.rib.table(TableId::Unicast(vrf, afi)));
    let mut all: Vec<_> = tables.flat_map(|table| table.overlaps()).collect();
    all.sort_unstable();
    all.dedup_by_key(|overlap| overlap.later);
    Ok((0..all.len().max(1)).step_by(A_CHUNK).map(move |start| v1::BgpOverlaps {
        vrf: vrf.to_string(),
        overlaps: all[start..].iter().take(A_CHUNK).map(message).collect(),
    }))
}

fn message(overlap: &Overlap) -> v1::BgpOverlap {
    let origin = |Origin { prefix, site }| {
        Some(bgp_overlap::Origin { prefix: prefix.to_string(), site: site.to_string() })
    };
    v1::BgpOverlap {
        later: origin(overlap.later),
        earlier: origin(overlap.earlier),
        rejected: overlap.is_rejected,
    }
}
