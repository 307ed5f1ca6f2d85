//! `show bgp overlaps`.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Map, Value, json};
use weft_config::Args;
use weft_proto::v1::{BgpOverlap, BgpOverlaps};
use weft_runtime::Session;
use weft_runtime::output::Table;

use super::{answer, client, scope};

pub(super) async fn show(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut stream = client(session).get_overlaps(scope(args)).await?.into_inner();
    let mut vrfs: Vec<BgpOverlaps> = Vec::new();
    while let Some(chunk) = stream.message().await? {
        match vrfs.last_mut() {
            Some(last) if last.vrf == chunk.vrf => last.overlaps.extend(chunk.overlaps),
            _ => vrfs.push(chunk),
        }
    }
    let mut answers = Map::new();
    for vrf in vrfs {
        let out: &mut dyn Write = if args.has("json") { &mut io::sink() } else { session };
        answers.insert(vrf.vrf.clone(), list(out, vrf)?);
    }
    answer(session, args, answers)
}

pub(crate) fn list(
    out: &mut dyn Write,
    BgpOverlaps { vrf, overlaps }: BgpOverlaps,
) -> io::Result<Value> {
    let mut table = Table::new(&["Later prefix", "From", "Earlier prefix", "From", "Later is"]);
    let mut values = Vec::new();
    for BgpOverlap { later, earlier, rejected } in overlaps {
        let (later, earlier) = (later.unwrap_or_default(), earlier.unwrap_or_default());
        let fate = if rejected { "rejected" } else { "accepted" };
        table.row(&[&later.prefix, &later.site, &earlier.prefix, &earlier.site, &fate]);
        let [later, earlier] =
            [later, earlier].map(|it| json!({"prefix": it.prefix, "site": it.site}));
        values.push(json!({"later": later, "earlier": earlier, "rejected": rejected}));
    }
    match values.is_empty() {
        true => writeln!(out, "No overlaps in VRF {vrf}")?,
        false => write!(out, "Overlaps in VRF {vrf}:\n{table}")?,
    }
    Ok(json!({"vrfName": vrf, "overlaps": values}))
}
