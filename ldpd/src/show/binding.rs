//! `show mpls ldp binding`

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::LdpBinding;
use weft_runtime::output::Table;

use super::{View, family_of, listed, notes, with};

pub(crate) struct Bindings(pub Vec<LdpBinding>);
pub(crate) struct Detail(pub Vec<LdpBinding>);

fn label(label: Option<u32>) -> String {
    match label {
        None => "-".into(),
        Some(0 | 2) => "exp-null".into(),
        Some(3) => "imp-null".into(),
        Some(label) => label.to_string(),
    }
}

impl Bindings {
    /// A row for each neighbour's label, or a single one if there is none.
    fn rows(&self) -> impl Iterator<Item = (&LdpBinding, &str, String, bool)> {
        self.0.iter().flat_map(|binding| {
            let remote = binding.remote.iter();
            let rows = remote.map(move |own| (binding, &*own.lsr_id, Some(own.label), own.in_use));
            let alone = binding.remote.is_empty().then_some((binding, "0.0.0.0", None, false));
            rows.chain(alone).map(|(binding, id, own, in_use)| (binding, id, label(own), in_use))
        })
    }
}

impl View for Bindings {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table =
            Table::new(&["AF", "Destination", "Nexthop", "Local Label", "Remote Label", "In Use"]);
        for (binding, neighbor, remote, in_use) in self.rows() {
            let (local, in_use) = (label(binding.local_label), if in_use { "yes" } else { "no" });
            table.row(&[
                &family_of(&binding.prefix),
                &binding.prefix,
                &neighbor,
                &local,
                &remote,
                &in_use,
            ]);
        }
        write!(out, "{table}")
    }

    fn to_json(&self) -> Value {
        let rows = self.rows().map(|(binding, neighbor, remote, in_use)| {
            json!({
                "addressFamily": family_of(&binding.prefix),
                "prefix": binding.prefix,
                "neighborId": neighbor,
                "localLabel": label(binding.local_label),
                "remoteLabel": remote,
                "inUse": u8::from(in_use),
            })
        });
        json!({ "bindings": Value::from_iter(rows) })
    }
}

impl View for Detail {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        for binding in &self.0 {
            writeln!(out, "{}", binding.prefix)?;
            writeln!(out, "  Local binding: label: {}", label(binding.local_label))?;
            let lines = [
                ("Not advertised", &binding.withheld_reason),
                ("Advertised to", &listed(&binding.advertised_to)),
                ("Requested from", &listed(&binding.requested_from)),
            ];
            notes(out, "  ", lines)?;
            for remote in &binding.remote {
                let (id, usage) = (&remote.lsr_id, if remote.in_use { ", in use" } else { "" });
                let age = if remote.stale { ", stale" } else { "" };
                writeln!(
                    out,
                    "  Remote binding: {id}:0, label: {}{usage}{age}",
                    label(Some(remote.label))
                )?;
                let hops = remote.hop_count.filter(|hops| *hops != 0).map(|hops| hops.to_string());
                notes(out, "    ", [("Hop count", &hops), ("Path", &listed(&remote.path))])?;
            }
        }
        Ok(())
    }

    fn to_json(&self) -> Value {
        let entry = |binding: &LdpBinding| {
            let holders = binding.advertised_to.iter().map(|id| json!({ "neighborId": id }));
            let remote = binding.remote.iter().map(|remote| {
                json!({
                    "neighborId": remote.lsr_id,
                    "label": label(Some(remote.label)),
                    "inUse": u8::from(remote.in_use),
                    "stale": remote.stale,
                    "hopCount": remote.hop_count,
                    "pathVector": remote.path,
                })
            });
            let object = json!({
                "localLabel": label(binding.local_label),
                "advertisedTo": Value::from_iter(holders),
                "remoteLabels": Value::from_iter(remote),
                "requestedFrom": binding.requested_from,
            });
            (binding.prefix.clone(), with(object, [("withheldReason", &binding.withheld_reason)]))
        };
        self.0.iter().map(entry).collect()
    }
}
