//! FRR's other spellings, its tuning, and the parts of OSPF that Weft lacks.

use weft_config::{Command, Context, INTERFACE};

use super::{Config, ROUTER, ROUTER6};

const INERT: &[(Context, &str)] = &[
    (ROUTER, "ospf abr-type cisco"),
    (ROUTER, "ospf opaque-lsa"),
    (ROUTER, "ospf send-extra-data zebra"),
    (ROUTER, "[ospf] write-multiplier (1-100)$packets"),
    (ROUTER, "ospf <lsa-refresh|maxage-delay>@timer [WORD$seconds]"),
    (ROUTER, "<refresh|aggregation>@timer timer (5-1800)$seconds"),
    (ROUTER, "proactive-arp"),
    (ROUTER, "socket-per-interface"),
    (ROUTER, "socket buffer <send|recv|all>@way WORD$bytes"),
    (ROUTER6, "ospf6 send-extra-data zebra"),
    (ROUTER6, "write-multiplier (1-100)$packets"),
    (ROUTER6, "aggregation timer (5-1800)$seconds"),
    (INTERFACE, "ipv6 ospf6 instance-id 0"),
];

const BY_ADDRESS: &str = "OSPF settings for one of an interface's addresses";
const BFD_TIMERS: &str = "BFD's timers on this line; use a profile";

const UNSUPPORTED: &[(Context, &str, &str)] = &[
    (INTERFACE, "ip ospf (1-65535) area", "numbered OSPF instances"),
    (INTERFACE, "ip ospf <passive|mtu-ignore> A.B.C.D", BY_ADDRESS),
    (INTERFACE, "ip ospf authentication [<null|message-digest>] A.B.C.D", BY_ADDRESS),
    (INTERFACE, "ip ospf message-digest-key (1-255) md5 WORD A.B.C.D", BY_ADDRESS),
    (
        INTERFACE,
        "ip ospf <area|authentication-key|cost|dead-interval|hello-interval|priority|\
         retransmit-interval|transmit-delay> WORD A.B.C.D",
        BY_ADDRESS,
    ),
    (INTERFACE, "<ip ospf|ipv6 ospf6> bfd (2-255)", BFD_TIMERS),
    (INTERFACE, "ip ospf bfd quick", "adjacencies that BFD brings up"),
    (INTERFACE, "ip ospf network point-to-point dmvpn", "NHRP"),
    (INTERFACE, "ip ospf network point-to-multipoint delay-reflood", "delayed flooding"),
    (INTERFACE, "ip ospf <lsa-pacing|adjacency-pacing|retransmit-window>", "this pacing of OSPF"),
    (INTERFACE, "ip ospf neighbor-filter", "filters on OSPF neighbours"),
    (INTERFACE, "ipv6 ospf6 advertise prefix-list", "filters on an interface's own prefixes"),
    (INTERFACE, "ipv6 ospf6 ifmtu", "an MTU for OSPFv3 alone; use `mtu-ignore`"),
    (INTERFACE, "ipv6 ospf6 p2p-p2mp", "these options of point-to-multipoint networks"),
    (ROUTER, "passive-interface IFNAME A.B.C.D", BY_ADDRESS),
    (ROUTER, "area AREA range A.B.C.D/M [cost WORD] substitute", "a substitute for a range"),
    (ROUTER, "<segment-routing|fast-reroute>", "segment routing"),
    (ROUTER, "<pce|router-info>", "OSPF traffic engineering"),
    (ROUTER, "[area AREA] flood-reduction", "flooding reduction"),
    (ROUTER, "forwarding-address-self", "setting OSPF's forwarding address"),
    (ROUTER, "ospf rfc1583compatibility", "RFC 1583's choice of external routes"),
    (ROUTER, "redistribute ospf", "numbered OSPF instances"),
    (ROUTER, "distribute-list WORD out <isis|eigrp|nhrp|table|vnc|babel|openfabric>", SOURCE),
    (ROUTER, "redistribute <isis|eigrp|nhrp|table|vnc|babel|openfabric>", SOURCE),
    (ROUTER6, "redistribute <isis|nhrp|table|vnc|babel|openfabric>", SOURCE),
    (ROUTER6, "summary-address X:X::X:X/M {tag WORD|metric WORD} metric-type", "a summary's type"),
];

const SOURCE: &str = "this source of routes";

pub(super) fn commands() -> Vec<Command<Config>> {
    let older = Command::shorthand(
        INTERFACE,
        "ospf <authentication-key|cost|dead-interval|hello-interval|message-digest-key|network|\
         priority|retransmit-interval|transmit-delay>@setting [WORD@values...]",
        "The same with `ip` before it",
        |line| {
            let (setting, values) =
                (line.text("setting")?, line.text("values").unwrap_or_default());
            Some(vec![format!("{}ip ospf {setting} {values}", line.no())])
        },
    );
    let inert = INERT.iter().map(|&(context, pattern)| Command::inert(context, pattern));
    let refused = UNSUPPORTED.iter().map(|it| Command::unsupported(it.0, it.1, it.2));
    inert.chain([older]).chain(refused).collect()
}
