//! Which of the lines that Weft lacks could bear on VPNs. Any could, unless it is listed here.

use weft_types::VrfName;

use super::Scope;

/// A line starts with one of a list's entries. `*` is any word.
type Starts = &'static [&'static str];

/// Management, multicast, and how the backbone finds its paths.
const ANYWHERE: Starts = &[
    "exit",
    "exit-address-family",
    "username",
    "terminal",
    "allow-reserved-ranges",
    "zebra",
    "fpm",
    "mgmt",
    "rpki",
    "bmp",
    "segment-routing",
    "affinity-map",
    "mpls ldp",
    "mpls label",
    "mpls-te",
    "router isis",
    "router openfabric",
    "router eigrp",
    "router babel",
    "router pim",
    "router pim6",
    "* nht",
    "* pim",
    "* igmp",
    "* mld",
    "* msdp",
    "* mroute",
    "* multicast",
    "* ssmpingd",
    "ipv6 router-id",
    "bgp route-map",
    "bgp send-extra-data",
    "bgp session-dscp",
    "bgp input-queue-limit",
    "bgp output-queue-limit",
    "bgp graceful-restart",
    "bgp graceful-shutdown",
    "bgp update-delay",
    "bgp suppress-fib-pending",
    "bgp snmp",
];

/// The headers of blocks in which nothing can. Whatever else OSPF is told, a site may announce any
/// prefix by it.
const BLOCKS: Starts =
    &["line vty", "key chain", "bfd", "mpls ldp", "esp-profile", "router ospf", "router ospf6"];

/// In config with no indentation, one of these may seem to lie in the block before it.
const OUTERMOST: Starts = &[
    "* route",
    "* prefix-list",
    "access-list",
    "* access-list",
    "route-map * permit",
    "route-map * deny",
    "router",
    "vrf",
    "interface * vrf",
];

const IN_INTERFACE: Starts = &[
    "* ospf",
    "* ospf6",
    "* rip",
    "* ripng",
    "* router",
    "isis",
    "openfabric",
    "babel",
    "ipv6 nd",
    "ip irdp",
    "vrrp",
    "multicast",
    "link-params",
    "ptm-enable",
    "bandwidth",
    "description",
];

/// Timers, and the choice among paths.
const IN_BGP: Starts = &[
    "bgp bestpath",
    "bgp dampening",
    "bgp long-lived-graceful-restart",
    "bgp max-med",
    "bgp hard-administrative-reset",
    "bgp suppress-duplicates",
    "bgp fast-convergence",
    "bgp fast-external-failover",
    "bgp minimum-holdtime",
    "bgp tcp-keepalive",
    "bgp default",
    "bgp deterministic-med",
    "bgp labeled-unicast",
    "bgp confederation",
    "update-delay",
    "read-quanta",
    "write-quanta",
    "maximum-paths",
    "neighbor * capability",
    "neighbor * bfd",
    "neighbor * timers",
    "neighbor * tcp-mss",
    "neighbor * port",
    "neighbor * solo",
    "neighbor * dont-capability-negotiate",
    "neighbor * graceful-shutdown",
    "neighbor * sender-as-path-loop-detection",
    "neighbor * extended-optional-parameters",
    "address-family * multicast",
];

const IN_ROUTE_MAP: Starts = &[
    "set src",
    "set aggregator",
    "set atomic-aggregate",
    "set originator-id",
    "set aigp-metric",
    "set extcommunity bandwidth",
    "set label-index",
    "set forwarding-address",
];

/// `None` if the line cannot bear on who reaches whom.
pub(super) fn scope(headers: &[String], line: &str) -> Option<Scope> {
    let words: Vec<_> = line.split_whitespace().collect();
    let words = words.strip_prefix(&["no"]).unwrap_or(&words);
    let outer = headers.first().filter(|it| it.starts_with("vrf") || !is_among(OUTERMOST, words));
    let header: Vec<_> = outer.iter().flat_map(|it| it.split(' ')).collect();
    if is_among(ANYWHERE, words) || is_among(BLOCKS, &header) {
        return None;
    }
    let in_vrf = || vrf_in(&header).map_or(Scope::Router, Scope::Vrf);
    let is_for_vpns = speaks_of_vpns(line) || headers.iter().skip(1).any(|it| speaks_of_vpns(it));
    Some(match header[..] {
        ["interface", ..] if is_among(IN_INTERFACE, words) => return None,
        ["router", "bgp", ..] if is_among(IN_BGP, words) => return None,
        ["route-map", ..] if is_among(IN_ROUTE_MAP, words) => return None,
        ["interface", ..] if is_for_vpns || words.contains(&"address") && header.len() == 2 => {
            Scope::Router
        }
        ["interface", name, ..] => name.parse().map_or(Scope::Router, Scope::Interface),
        ["route-map", name, ..] => Scope::Map(name.into()),
        ["router", "bgp", _] if is_for_vpns => Scope::Router,
        ["router" | "vrf", ..] => in_vrf(),
        // These are the default VRF's.
        _ if is_among(&["* route", "* protocol", "* import-table"], words) && !is_for_vpns => {
            in_vrf()
        }
        _ => Scope::Router,
    })
}

pub(in crate::audit) fn speaks_of_vpns(text: &str) -> bool {
    text.contains("vrf") || text.contains("vpn")
}

fn vrf_in(header: &[&str]) -> Option<VrfName> {
    let named = header.windows(2).find(|pair| pair[0] == "vrf");
    named.map_or(Some(VrfName::DEFAULT), |pair| pair[1].parse().ok())
}

fn is_among(starts: Starts, words: &[&str]) -> bool {
    starts.iter().any(|start| {
        let mut words = words.iter();
        start.split(' ').all(|own| words.next().is_some_and(|word| own == "*" || own == *word))
    })
}
