//! `show ip ospf database`

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use weft_proto::v1::OspfLsa;
use weft_proto::v1::ospf_lsa::router::Link;
use weft_proto::v1::ospf_lsa::{Body, External};
use weft_runtime::output::Table;

use super::{Report, joined, push, words};
use crate::packet::v2_lsa::RouterLink;

pub(crate) struct Database {
    pub router_id: String,
    pub lsas: Vec<OspfLsa>,
    pub detail: bool,
}

/// What a type of LSA is called: in a command, in a heading, as a JSON key, and by itself.
pub(super) struct Kind {
    pub word: &'static str,
    title: &'static str,
    pub key: &'static str,
    pub name: &'static str,
}

pub(super) fn kind(lsa: &OspfLsa) -> Kind {
    let (word, title, key, name) = match lsa.r#type {
        1 => ("router", "Router", "routerLinkStates", "router-LSA"),
        2 => ("network", "Net", "networkLinkStates", "network-LSA"),
        3 => ("summary", "Summary", "summaryLinkStates", "summary-LSA"),
        4 => ("asbr-summary", "ASBR-Summary", "asbrSummaryLinkStates", "summary-LSA"),
        5 => ("external", "AS External", "asExternalLinkStates", "AS-external-LSA"),
        7 => ("nssa-external", "NSSA-external", "nssaExternalLinkStates", "NSSA-LSA"),
        9 => ("opaque-link", "Link-Local Opaque", "linkLocalOpaqueLsa", "Link-Local Opaque-LSA"),
        10 => ("opaque-area", "Area-Local Opaque", "areaLocalOpaqueLsa", "Area-Local Opaque-LSA"),
        // OSPFv3 has this number too.
        11 if lsa.interface.is_some() => ("", "", "GR", "Grace"),
        11 => ("opaque-as", "AS-external Opaque", "asExternalOpaqueLsa", "AS-external Opaque-LSA"),
        // OSPFv3 has short names for keys, and no headings.
        0x2001 => ("router", "", "Rtr", "Router"),
        0x2002 => ("network", "", "Net", "Network"),
        0x2003 => ("inter-prefix", "", "IAP", "Inter-Prefix"),
        0x2004 => ("inter-router", "", "IAR", "Inter-Router"),
        0x4005 => ("as-external", "", "ASE", "AS-External"),
        0x2007 => ("type-7", "", "Type7", "NSSA"),
        0x0008 => ("link", "", "Lnk", "Link"),
        0x2009 => ("intra-prefix", "", "INP", "Intra-Prefix"),
        _ => ("", "", "Unk", "Unknown"),
    };
    Kind { word, title, key, name }
}

/// What a link leads to, and the JSON keys of its id and data.
fn link_names(link: &Link) -> [&'static str; 3] {
    const OURS: &str = "routerInterfaceAddress";
    match link.r#type as u8 {
        RouterLink::POINT_TO_POINT => ["another Router (point-to-point)", "neighborRouterId", OURS],
        RouterLink::TRANSIT => ["a Transit Network", "designatedRouterAddress", OURS],
        RouterLink::STUB => ["Stub Network", "networkAddress", "networkMask"],
        RouterLink::VIRTUAL => ["a Virtual Link", "neighborRouterId", OURS],
        _ => ["an unknown kind of link", "linkId", "linkData"],
    }
}

fn metric_type(external: &External) -> &'static str {
    if external.metric_type2 { "E2" } else { "E1" }
}

fn forwarding_address(external: &External) -> &str {
    external.forwarding_address.as_deref().unwrap_or("0.0.0.0")
}

fn hex(data: &[u8]) -> String {
    data.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn prefix_length(prefix: &str) -> Option<u8> {
    prefix.split_once('/')?.1.parse().ok()
}

fn brief_text(lsas: &[OspfLsa], out: &mut dyn Write) -> io::Result<()> {
    let mut table = Table::new(&["Link ID", "ADV Router", "Age", "Seq#", "CkSum", "Contents"]);
    for lsa in lsas {
        let contents = match &lsa.body {
            Some(Body::Router(router)) => format!("{} links", router.links.len()),
            Some(Body::Network(network)) => format!("{} routers", network.routers.len()),
            Some(Body::Summary(summary)) if lsa.r#type == 3 => summary.prefix.clone(),
            Some(Body::External(route)) => {
                format!("{} {} [{:#x}]", metric_type(route), route.prefix, route.tag)
            }
            _ => String::new(),
        };
        let (sequence, sum) = (format!("{:#010x}", lsa.sequence), format!("{:#06x}", lsa.checksum));
        table.row(&[&lsa.id, &lsa.advertising_router, &lsa.age, &sequence, &sum, &contents]);
    }
    writeln!(out, "{table}")
}

pub(super) fn detail_text(lsa: &OspfLsa, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "  LS age: {}\n  Options: {:#x}", lsa.age, lsa.options)?;
    writeln!(out, "  LS Type: {}\n  Link State ID: {}", kind(lsa).name, lsa.id)?;
    writeln!(out, "  Advertising Router: {}", lsa.advertising_router)?;
    writeln!(out, "  LS Seq Number: {:08x}", lsa.sequence)?;
    writeln!(out, "  Checksum: {:#06x}\n  Length: {}", lsa.checksum, lsa.length)?;
    match &lsa.body {
        Some(Body::Router(router)) => {
            let flags = [
                (" ABR", router.border),
                (" ASBR", router.boundary),
                (" VL-endpoint", router.virtual_link),
                (" NSSA-translator", router.translator),
            ];
            writeln!(out, "  Flags:{}", words(&flags))?;
            for link @ Link { id, data, metric, .. } in &router.links {
                writeln!(out, "    Link connected to: {}", link_names(link)[0])?;
                writeln!(out, "      Link ID {id}, Link Data {data}, Metric {metric}")?;
            }
        }
        Some(Body::Network(network)) => {
            if lsa.r#type == 2 {
                writeln!(out, "  Network Mask: /{}", network.prefix_length)?;
            }
            network.routers.iter().try_for_each(|id| writeln!(out, "    Attached Router: {id}"))?;
        }
        Some(Body::Summary(summary)) => {
            let what = if summary.prefix.contains('/') { "Network" } else { "Router" };
            writeln!(out, "  {what}: {}{}", summary.prefix, words(&[(", DN", summary.down)]))?;
            writeln!(out, "    Metric: {}", summary.metric)?;
        }
        Some(Body::External(route)) => {
            let bits = words(&[(", DN", route.down), (", P", route.propagate)]);
            writeln!(out, "  Network: {}{bits}", route.prefix)?;
            writeln!(out, "    Metric Type: {}\n    Metric: {}", metric_type(route), route.metric)?;
            let forward = route.forwarding_address.as_deref().unwrap_or("none");
            writeln!(out, "    Forward Address: {forward}")?;
            writeln!(out, "    External Route Tag: {}", route.tag)?;
        }
        Some(Body::Prefixes(all)) => {
            if let Some(address) = &all.link_local_address {
                writeln!(out, "  Link-Local Address: {address}")?;
            }
            for prefix in &all.prefixes {
                writeln!(out, "    Prefix: {}, Metric {}", prefix.prefix, prefix.metric)?;
            }
        }
        Some(Body::Data(data)) => writeln!(out, "  Data: {}", hex(data))?,
        None => {}
    }
    writeln!(out)
}

fn brief_json(lsa: &OspfLsa) -> Value {
    let header = json!({
        "lsId": lsa.id,
        "advertisedRouter": lsa.advertising_router,
        "lsaAge": lsa.age,
        "sequenceNumber": format!("{:x}", lsa.sequence),
        "checksum": format!("{:x}", lsa.checksum),
    });
    let body = match &lsa.body {
        Some(Body::Router(router)) => json!({ "numOfRouterLinks": router.links.len() }),
        Some(Body::Summary(to)) if lsa.r#type == 3 => json!({ "summaryAddress": to.prefix }),
        Some(Body::External(route)) => {
            json!({ "metricType": metric_type(route), "route": route.prefix, "tag": route.tag })
        }
        _ => Value::Null,
    };
    joined(header, body)
}

fn detail_json(lsa: &OspfLsa) -> Value {
    let header = json!({
        "lsaAge": lsa.age,
        "lsaType": kind(lsa).name,
        "linkStateId": lsa.id,
        "advertisingRouter": lsa.advertising_router,
        "lsaSeqNumber": format!("{:08x}", lsa.sequence),
        "checksum": format!("{:x}", lsa.checksum),
        "length": lsa.length,
    });
    let link = |(number, link): (usize, &Link)| {
        let [to, id, data] = link_names(link);
        let fields =
            json!({ "linkType": to, id: link.id, data: link.data, "tos0Metric": link.metric });
        (format!("link{number}"), fields)
    };
    let attached = |id: &String| (id.clone(), json!({ "attachedRouterId": id }));
    let body = match &lsa.body {
        Some(Body::Router(router)) => json!({
            "abr": router.border.then_some(true),
            "asbr": router.boundary.then_some(true),
            "numOfLinks": router.links.len(),
            "routerLinks": router.links.iter().enumerate().map(link).collect::<Map<_, _>>(),
        }),
        Some(Body::Network(network)) => json!({
            "networkMask": network.prefix_length,
            // As FRR spells it.
            "attchedRouters": network.routers.iter().map(attached).collect::<Map<_, _>>(),
        }),
        Some(Body::Summary(summary)) => {
            json!({
                "networkMask": prefix_length(&summary.prefix).unwrap_or(0),
                "tos0Metric": summary.metric,
                "downBit": summary.down.then_some(true),
            })
        }
        Some(Body::External(route)) => json!({
            "networkMask": prefix_length(&route.prefix),
            "metricType": match metric_type(route) {
                "E2" => "E2 (Larger than any link state path)",
                other => other,
            },
            "metric": route.metric,
            (if lsa.r#type == 7 { "nssaForwardAddress" } else { "forwardAddress" }):
                forwarding_address(route),
            "downBit": route.down.then_some(true),
            "externalRouteTag": route.tag,
        }),
        Some(Body::Data(data)) => json!({ "opaqueData": hex(data) }),
        Some(Body::Prefixes(_)) | None => Value::Null,
    };
    joined(header, body)
}

impl Database {
    /// The LSAs of each area and type, with the first of them.
    fn sections(&self) -> impl Iterator<Item = (&OspfLsa, &[OspfLsa])> {
        let sections = self.lsas.chunk_by(|a, b| (&a.area, a.r#type) == (&b.area, b.r#type));
        sections.filter_map(|lsas| Some((lsas.first()?, lsas)))
    }
}

impl Report for Database {
    fn text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "OSPF Router with ID ({})\n", self.router_id)?;
        for (first, lsas) in self.sections() {
            let area = first.area.as_ref().map(|area| format!(" (Area {area})"));
            writeln!(out, "{} Link States{}\n", kind(first).title, area.unwrap_or_default())?;
            match self.detail {
                true => lsas.iter().try_for_each(|lsa| detail_text(lsa, out))?,
                false => brief_text(lsas, out)?,
            }
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let mut top = json!({ "routerId": self.router_id });
        for (first, lsas) in self.sections() {
            let key = kind(first).key;
            if self.detail {
                let list = match &first.area {
                    Some(area) => &mut top[key]["areas"][area],
                    None => &mut top[key],
                };
                lsas.iter().for_each(|lsa| push(list, detail_json(lsa)));
            } else {
                let holder = match &first.area {
                    Some(area) => &mut top["areas"][area],
                    None => &mut top,
                };
                lsas.iter().for_each(|lsa| push(&mut holder[key], brief_json(lsa)));
                holder[format!("{key}Count")] = holder[key].as_array().map(Vec::len).into();
            }
        }
        top
    }
}
