//! FRR's other spellings, its tuning, and the parts of BGP that Weft lacks.

use weft_config::{Command, Context, Line, ROOT};

use super::{Commands, FAMILY, ROUTER, also_in_router};

const INERT: &[&str] = &[
    "bgp default <show-hostname|show-nexthop-hostname|software-version-capability|\
     dynamic-capability>@what",
    "bgp default subgroup-pkt-queue-max (20-100)$packets",
    "coalesce-time (0-4294967295)$time",
    "<read-quanta|write-quanta>@way (1-64)$packets",
    "bgp route-map delay-timer (0-600)$seconds",
    "bgp conditional-advertisement timer (5-240)$seconds",
    "bgp bestpath bandwidth ignore",
    // Neither is ever negotiated, and an unchanged route is never sent again.
    "bgp <hard-administrative-reset|suppress-duplicates>@what",
    "neighbor PEER@peer capability <dynamic|software-version|fqdn>@capability",
    // No neighbour is sent its own routes.
    "neighbor PEER@peer solo",
    "neighbor PEER@peer port (179-179)$port",
];

const ROUTES: &str = "this source of routes";
const ROUTING: &str = "segment routing";
const BANDWIDTH: &str = "unequal load sharing";
const CAPABILITIES: &str = "changing how capabilities are negotiated";
const DELAY: &str = "a delay before the first updates";
const FLOWS: &str = "flow specifications";
const SUPPRESSION: &str = "waiting for the FIB before a route is sent";

const BLOCKS: &[(&str, &str)] = &[
    ("address-family l2vpn", "EVPN"),
    ("address-family <ipv4|ipv6> multicast", "multicast routes"),
    ("address-family <ipv4|ipv6> flowspec", FLOWS),
    ("address-family link-state", "link-state routes"),
    ("bmp", "the BGP monitoring protocol"),
    ("segment-routing", ROUTING),
    ("<vnc|vrf-policy|rfp>", "virtual network control (VNC)"),
];

const GLOBAL: &[(&str, &str)] = &[
    ("router bgp ASN view", "BGP views"),
    ("router bgp ASN [vrf VRF] as-notation", "showing AS numbers with a dot"),
    ("bgp no-rib", "`bgp no-rib`; run `bgpd --no-fib`"),
    ("bgp session-dscp", "another DSCP for BGP"),
    ("bgp suppress-fib-pending", SUPPRESSION),
    ("bgp update-delay", DELAY),
];

const IN_ROUTER: &[(&str, &str)] = &[
    ("<auto-summary|synchronization>", "classful routing"),
    ("bgp allow-martian-nexthop", "next hops at reserved addresses"),
    ("bgp bestpath aigp", "accumulated IGP metrics (AIGP)"),
    ("bgp bestpath <as-path|med [missing-as-worst]> confed", "comparing a confederation's members"),
    ("bgp bestpath as-path multipath-relax as-set", "an AS set for paths that share the load"),
    ("bgp bestpath bandwidth <skip-missing|default-weight-for-missing>", BANDWIDTH),
    ("bgp bestpath peer-type", "sharing the load between eBGP and iBGP"),
    ("bgp default <ipv4-multicast|ipv6-multicast>", "multicast routes"),
    ("bgp default <ipv4-flowspec|ipv6-flowspec>", FLOWS),
    ("bgp default l2vpn-evpn", "EVPN"),
    ("bgp default <ipv4-labeled-unicast|ipv6-labeled-unicast>", "labelled unicast by default"),
    ("bgp default shutdown", "shutting down only the neighbours that are added later"),
    ("bgp fast-convergence", "ending a session with the route to its neighbour; use BFD"),
    ("bgp graceful-restart notification", "graceful restart after a NOTIFICATION"),
    ("bgp graceful-restart rib-stale-time", "another time for fibd to keep stale routes"),
    ("bgp labeled-unicast", "explicit null in labelled unicast"),
    ("bgp long-lived-graceful-restart", "long-lived graceful restart"),
    ("bgp max-med on-startup", "a high MED only at the start"),
    ("bgp minimum-holdtime", "a least hold time"),
    ("bgp reject-as-sets", "refusing paths with AS sets"),
    ("bgp suppress-fib-pending", SUPPRESSION),
    ("bgp tcp-keepalive", "TCP keepalives"),
    ("sid vpn", ROUTING),
    ("update-delay", DELAY),
    ("neighbor PEER aigp", "accumulated IGP metrics (AIGP)"),
    ("neighbor PEER bfd (2-255)", "BFD's timers on this line; use a profile"),
    ("neighbor PEER bfd <strict|check-control-plane-failure>", "this use of BFD"),
    ("neighbor PEER capability link-local", "link-local BGP neighbours"),
    ("neighbor PEER <disable-link-bw-encoding-ieee|extended-link-bandwidth>", BANDWIDTH),
    (
        "neighbor PEER <dont-capability-negotiate|override-capability|strict-capability-match|\
         extended-optional-parameters>",
        CAPABILITIES,
    ),
    ("neighbor PEER interface", "unnumbered and link-local BGP neighbours"),
    ("neighbor PEER oad", "one administrative domain across eBGP"),
    ("neighbor PEER path-attribute", "dropping attributes by their number"),
    ("neighbor PEER port", "BGP on another port"),
    ("neighbor PEER remote-as auto", "neighbours of any AS; say `internal` or `external`"),
    ("neighbor PEER shutdown rtt", "shutting a neighbour down by its round-trip time"),
    ("neighbor PEER tcp-mss", "a segment size for a session"),
    ("neighbor PEER timers delayopen", "delaying the OPEN"),
];

/// FRR takes these directly under `router bgp` too.
const IN_FAMILY: &[(&str, &str)] = &[
    (
        "aggregate-address PREFIX {as-set|summary-only|route-map NAME|origin WORD} \
         <matching-MED-only|suppress-map>",
        "aggregating only some routes",
    ),
    ("<bgp|neighbor PEER> dampening", "route flap dampening"),
    ("distance (1-255)", "distances by a route's source; use `distance bgp`"),
    ("maximum-paths ibgp WORD equal-cluster-length", "sharing the load by cluster list length"),
    ("neighbor PEER accept-own", "taking our own VPN routes back (ACCEPT_OWN)"),
    ("neighbor PEER <addpath-tx-best-selected|addpath-rx-paths-limit>", "a number of paths"),
    ("neighbor PEER advertise-map", "conditional advertisement"),
    ("neighbor PEER capability orf", "outbound route filtering"),
    ("neighbor PEER maximum-prefix-out", "limits on the routes sent"),
    ("neighbor PEER nexthop-local", "passing on a link-local next hop"),
    ("neighbor PEER unsuppress-map", "unsuppress maps"),
    ("network PREFIX [route-map NAME] backdoor", "backdoor routes"),
    ("network PREFIX [route-map NAME] label-index", ROUTING),
    ("network PREFIX rd", "VPN routes that belong to no VRF"),
    ("nexthop vpn export", "a fixed next hop for exported routes"),
    ("redistribute <isis|eigrp|nhrp|table|table-direct|vnc|vnc-direct|babel|openfabric>", ROUTES),
    ("redistribute ospf (1-65535)", "numbered OSPF instances"),
    ("<rt|route-target|rt6|route-target6> redirect", FLOWS),
    ("table-map", "route maps between BGP and the routing table"),
];

type Rewrite = fn(&Line<'_>) -> Option<Vec<String>>;

/// Other spellings of the commands of a family.
const RESPELT: [(&str, Rewrite); 3] = [
    ("neighbor PEER@peer next-hop-self all", |line| {
        Some(vec![format!("{}neighbor {} next-hop-self force", line.no(), line.text("peer")?)])
    }),
    ("aggregate-address A.B.C.D@address A.B.C.D@mask [WORD$options...]", |line| {
        Some(vec![with_prefix("aggregate-address", line.text("mask")?, line)?])
    }),
    ("network A.B.C.D@address [route-map$map NAME$options]", |line| {
        let mask = match line.get::<std::net::Ipv4Addr>("address").ok()?.octets() {
            [0, 0, 0, 0] => "0.0.0.0",
            [..128, ..] => "255.0.0.0",
            [..192, ..] => "255.255.0.0",
            _ => "255.255.255.0",
        };
        Some(vec![with_prefix("network", mask, line)?])
    }),
];

fn with_prefix(command: &str, mask: &str, line: &Line<'_>) -> Option<String> {
    let prefix = super::unicast::masked(line.text("address")?, mask)?;
    let [map, options] = ["map", "options"].map(|name| line.text(name).unwrap_or_default());
    Some(format!("{}{command} {prefix} {map} {options}", line.no()))
}

pub(super) fn commands() -> Commands {
    let mut commands = vec![
        Command::always_on(ROUTER, "bgp fast-external-failover"),
        Command::kernel_routes(FAMILY),
        also_in_router("redistribute kernel$source [WORD$options...]"),
        Command::shorthand(
            ROUTER,
            "neighbor PEER@peer enforce-multihop",
            "The same as `disable-connected-check`",
            |line| {
                let (no, peer) = (line.no(), line.text("peer")?);
                Some(vec![format!("{no}neighbor {peer} disable-connected-check")])
            },
        ),
        // The lines after it are still the family's.
        Command::shorthand(
            FAMILY,
            "neighbor PEER@peer peer-group GROUP$group",
            "As directly under `router bgp`",
            |line| Some(vec![FAMILY.closer.into(), line.without(&[])]),
        ),
    ];
    for (pattern, rewrite) in RESPELT {
        commands.push(Command::shorthand(FAMILY, pattern, "An older spelling", rewrite));
        commands.push(also_in_router(pattern));
    }
    commands.extend(INERT.iter().map(|pattern| Command::inert(ROUTER, pattern)));
    commands.extend(BLOCKS.iter().map(|it| Command::unsupported_block(ROUTER, it.0, it.1)));
    let refused: [(Context, &[_]); 4] =
        [(ROOT, GLOBAL), (ROUTER, IN_ROUTER), (ROUTER, IN_FAMILY), (FAMILY, IN_FAMILY)];
    for (context, list) in refused {
        commands.extend(list.iter().map(|it| Command::unsupported(context, it.0, it.1)));
    }
    commands
}
