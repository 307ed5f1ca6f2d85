//! FRR's older spellings of policy, and the parts of it that Weft lacks.

use weft_config::{Command, ROOT};

use crate::route_map::ENTRY;

const UNSUPPORTED: &[(&str, &str)] = &[
    ("match <rpki|rpki-extcommunity>", "RPKI"),
    ("<match <evpn|mac>|set evpn>", "EVPN"),
    ("match alias", "aliases of communities"),
    ("match <community|extcommunity|large-community> WORD any", "matching any one community"),
    ("match <community-limit|extcommunity-limit|as-path-count>", "matching by a count"),
    ("match <ip|ipv6> next-hop <prefix-len|type> WORD", "matching a next hop's length or type"),
    ("<match ip route-source|match src-peer>", "matching a route's sender; use `match peer`"),
    ("match peer GROUP", "matching a peer group or an interface; give an address"),
    ("match probability", "matching at random"),
    ("match source-instance", "numbered OSPF instances"),
    (
        "match source-protocol <kernel|isis|eigrp|nhrp|table|vnc|babel|openfabric>",
        "this source of routes",
    ),
    ("match source-vrf", "matching the VRF that a route was leaked from"),
    ("set l3vpn", "GRE to a VPN's next hop; use a tunnel interface"),
    ("set <ipv4|ipv6> vpn next-hop", "a fixed next hop for VPN routes"),
    ("set ipv6 next-hop local", "setting a link-local next hop"),
    ("set <aggregator|atomic-aggregate|originator-id>", "setting this attribute"),
    ("set aigp-metric", "accumulated IGP metrics (AIGP)"),
    ("set as-path replace", "replacing an AS in a route map; use `as-override`"),
    ("set as-path exclude <all|as-path-access-list>", "excluding ASes other than by number"),
    ("set distance", "a distance from a route map"),
    ("set extcommunity bandwidth", "unequal load sharing"),
    ("set <label-index|sr-te|extcommunity color>", "segment routing"),
    ("set extcommunity nt", "node targets"),
    ("set forwarding-address", "setting OSPF's forwarding address"),
    ("set metric <rtt|+rtt|-rtt|igp|aigp>", "a metric that is measured"),
    ("set <min-metric|max-metric>", "bounds on a metric"),
    ("set src", "a source address for a route"),
    ("set table", "kernel routing tables"),
];

pub(crate) fn commands<C>() -> Vec<Command<C>> {
    let mut commands = vec![
        Command::shorthand(
            ROOT,
            "ip <as-path|community-list|extcommunity-list|large-community-list>@kind WORD@rest...",
            "The same with `bgp` for `ip`",
            |line| {
                let (kind, rest) = (line.text("kind")?, line.text("rest")?);
                Some(vec![format!("{}bgp {kind} {rest}", line.no())])
            },
        ),
        Command::shorthand(
            ENTRY,
            "match ipv6 next-hop X:X::X:X$address",
            "The next hop is this address",
            |line| {
                let address = line.text("address").unwrap_or_default();
                Some(vec![format!("{}match ipv6 next-hop address {address}", line.no())])
            },
        ),
        Command::unsupported(
            ROOT,
            "access-list WORD [seq WORD] <permit|deny> ip",
            "extended access lists; use a prefix list",
        ),
    ];
    let refusal = |&(start, feature)| Command::unsupported(ENTRY, start, feature);
    commands.extend(UNSUPPORTED.iter().map(refusal));
    commands
}
