//! The commands of FRR that belong to none of Weft's daemons.

use crate::command::Context;
use crate::common::{INTERFACE, ROOT, VRF, VTY};

/// Those that cannot affect routing.
pub(crate) const INERT: &[(Context, &str)] = &[
    (ROOT, "frr version WORD$version..."),
    (ROOT, "domainname WORD$name"),
    (ROOT, "password WORD$password..."),
    (ROOT, "enable password WORD$password..."),
    (ROOT, "username WORD@name nopassword"),
    (ROOT, "service WORD@service..."),
    (ROOT, "banner WORD$text..."),
    (ROOT, "terminal paginate"),
    (ROOT, "log WORD@what [WORD$how...]"),
    (ROOT, "debug WORD@what..."),
    (ROOT, "dump bgp WORD@what WORD$where..."),
    (ROOT, "agentx"),
    (ROOT, "exec-timeout WORD$time..."),
    (ROOT, "zebra WORD@tuning..."),
    (ROOT, "ipv6 router-id X:X::X:X$id [vrf VRF@of]"),
    (ROOT, "ip nht hide-backup-events"),
    (ROOT, "route-map NAME@route_map optimization"),
    (ROOT, "bgp <send-extra-data|route-map|input-queue-limit|output-queue-limit>@what WORD$how..."),
    (ROOT, "bgp community alias WORD@community WORD$alias"),
    (VRF, "ipv6 router-id X:X::X:X$id"),
    // They shape router advertisements, which cannot be turned on.
    (
        INTERFACE,
        "ipv6 nd <adv-interval-option|dnssl|home-agent-config-flag|home-agent-lifetime|\
         home-agent-preference|managed-config-flag|mtu|other-config-flag|prefix|ra-fast-retrans|\
         ra-hop-limit|ra-interval|ra-lifetime|ra-retrans-interval|rdnss|reachable-time|\
         router-preference>@option [WORD@value...]",
    ),
    (VTY, "exec-timeout WORD$time..."),
    (VTY, "login"),
    (VTY, "[ipv6@ipv6] access-class NAME$list"),
];

/// How each starts, and its feature.
type Refusals = &'static [(&'static str, &'static str)];

pub(crate) const UNSUPPORTED: [(&[Context], Refusals); 4] =
    [(&[ROOT], GLOBAL), (&[ROOT, VRF], IN_ANY_VRF), (&[VRF], IN_VRF), (&[INTERFACE], ON_INTERFACE)];

pub(crate) const UNSUPPORTED_BLOCKS: [(Context, &str, &str); 7] = [
    (ROOT, "segment-routing", "segment routing"),
    (ROOT, "pbr-map", "policy-based routing"),
    (ROOT, "nexthop-group", "named groups of next hops"),
    (ROOT, "pseudowire", "pseudowires outside `l2vpn`"),
    (ROOT, "rpki", "RPKI"),
    (VRF, "rpki", "RPKI"),
    (INTERFACE, "link-params", "traffic engineering"),
];

const MULTICAST: &str = "multicast routing";
const TABLES: &str = "kernel routing tables";

const GLOBAL: Refusals = &[
    ("router <isis|openfabric>", "IS-IS"),
    ("router eigrp", "EIGRP"),
    ("router babel", "Babel"),
    ("router <pim|pim6>", MULTICAST),
    ("ip multicast rpf-lookup-mode", MULTICAST),
    ("mpls label global-block", "segment routing"),
    ("affinity-map", "traffic engineering"),
    ("nhrp", "NHRP"),
    ("vrrp", "VRRP"),
    ("pbr", "policy-based routing"),
    ("<evpn|bgp local-mac|mac access-list>", "EVPN"),
    ("fpm", "another forwarding plane (FPM)"),
    ("ip import-table", TABLES),
    ("allow-external-route-update", TABLES),
    ("allow-reserved-ranges", "routing to reserved addresses"),
    ("mpls label bind", "a fixed label for a prefix"),
    ("ptm-enable", "the prescriptive topology manager"),
];

const IN_ANY_VRF: Refusals = &[
    ("<ip|ipv6> <pim|igmp|mld|msdp|mroute|ssmpingd>", MULTICAST),
    ("<ip|ipv6> protocol", "route maps between a protocol and the routing table"),
    ("<ip|ipv6> nht WORD route-map", "route maps on next-hop tracking"),
    ("ip table range", TABLES),
    ("vni", "EVPN"),
];

const IN_VRF: Refusals = &[("netns", "VRFs that are network namespaces")];

const ON_INTERFACE: Refusals = &[
    ("<isis|openfabric|<ip|ipv6> router <isis|openfabric>>", "IS-IS"),
    ("<eigrp|delay|ip <authentication|hello-interval|hold-time|summary-address>>", "EIGRP"),
    ("babel", "Babel"),
    ("<ip|ipv6> <pim|igmp|mld|mroute|multicast boundary>", MULTICAST),
    ("<ip|ipv6> nhrp", "NHRP"),
    ("vrrp", "VRRP"),
    ("evpn", "EVPN"),
    ("pbr-policy", "policy-based routing"),
    ("ip irdp", "router discovery (IRDP)"),
    ("ip address A.B.C.D peer", "an address with a peer; use a /31, or a /32 and a static route"),
    ("tunnel source IFNAME", "a tunnel from an interface; give its address"),
    ("tunnel protection vici profile", "IKE"),
    ("ptm-enable", "the prescriptive topology manager"),
];
