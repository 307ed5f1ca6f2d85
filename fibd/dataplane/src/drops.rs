//! Why packets are dropped, and how often.

use std::fmt;
use std::net::IpAddr;

use crate::{InterfaceId, VrfId};

/// The fate of a packet: it went somewhere, or it was dropped.
pub(crate) type Verdict = Result<(), DropReason>;

macro_rules! reasons {
    ($($variant:ident $name:literal $explanation:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum DropReason {
            $(#[doc = $explanation] $variant,)*
        }

        impl DropReason {
            /// Scripts may rely on these names.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn explanation(self) -> &'static str {
                match self {
                    $(Self::$variant => $explanation,)*
                }
            }
        }
    };
}

reasons! {
    Overrun "overrun" "frames arrived faster than the worker took them",
    BadOffload "bad-offload" "the kernel left work on a frame that cannot be finished here",
    InterfaceDown "interface-down" "the interface is down or gone",
    VlanTagged "vlan-tagged" "no subinterface has the frame's VLAN tag, or it has two",
    Untagged "untagged" "the frame has no VLAN tag, and only the port's subinterfaces are configured",
    OtherHost "other-host" "the frame is addressed to another station",
    UnknownEthertype "unknown-ethertype" "the frame is not IPv4, IPv6, ARP or MPLS",
    Malformed "malformed" "a header is cut short or contradicts itself",
    BadChecksum "bad-checksum" "a checksum is wrong",
    MartianSource "martian-source" "the source address is impossible, or is this router's",
    MartianDestination "martian-destination" "the destination address is impossible",
    BeyondScope "beyond-scope" "a link-local, multicast or broadcast packet would leave its link",
    DirectedBroadcast "directed-broadcast" "the destination is another link's broadcast address",
    NotReversePath "not-reverse-path" "a multicast packet did not come by the route to its source",
    MulticastLimit "multicast-limit" "a multicast packet needs too many copies, or they were over the VRF's rate",
    ForwardingOff "forwarding-off" "forwarding is off for this address family",
    TtlExpired "ttl-expired" "the packet's TTL ran out",
    NoRoute "no-route" "the VRF has no route to the destination",
    NoPath "no-path" "the route or label has no path that is up",
    Blackhole "blackhole" "the route is a blackhole",
    Rejected "rejected" "the route is a reject route",
    LookupLoop "lookup-loop" "routes lead from one VRF to another without end",
    TooBig "too-big" "the packet exceeds the link's MTU and cannot be fragmented",
    MplsDisabled "mpls-disabled" "a labelled packet arrived on an interface without MPLS",
    UnknownLabel "unknown-label" "the label is not in the table",
    ForeignLabel "foreign-label" "a label on a customer's port leads out of that customer's VRF",
    LabelTtlExpired "label-ttl-expired" "the top label's TTL ran out",
    LabelNotBottom "label-not-bottom" "more labels lie under a label that must be the last",
    UnlabelledPath "unlabelled-path" "more labels remain, and the next hop gave no label",
    TooManyLabels "too-many-labels" "the label stack is too deep",
    NeighborUnreachable "neighbor-unreachable" "the next hop answers neither ARP nor discovery",
    NeighborQueueFull "neighbor-queue-full" "too many packets wait for next hops to answer",
    NeighborTableFull "neighbor-table-full" "the interface has too many neighbours, or new ones",
    BadDiscovery "bad-discovery" "an ARP or neighbour discovery message is invalid",
    BadFragment "bad-fragment" "fragments overlap, or do not make a legal datagram",
    ReassemblyFull "reassembly-full" "a newer datagram displaced one that lacked fragments",
    ReassemblyTimeout "reassembly-timeout" "a datagram's other fragments never came",
    NoListener "no-listener" "the packet is for this router, and nothing here wants it",
    Filtered "filtered" "a filter denies the packet",
    Misclassified "misclassified" "on a shared port, the packet or its answer is not surely this VRF's",
    SpoofedSource "spoofed-source" "the route to the source does not lead back to the packet's interface",
    UnexposedSource "unexposed-source" "the source address is in none of the VRF's VPNs",
    Isolated "isolated" "no VPN has both the source and the destination",
    NoTunnel "no-tunnel" "no tunnel between these addresses has this mode, key and protection",
    NestedTooDeep "nested-too-deep" "the packet is in too many tunnels at once",
    Congested "congested" "the outer packet is marked by ECN, and the inner one cannot be",
    UnknownVpnId "unknown-vpn-id" "the interface carries no link with the packet's VPN-ID",
    VpnIdBoundary "vpn-id-boundary" "the packet would join or leave a VPN-ID link, or is not IPv4",
    Bridged "bridged" "nothing is routed to or from a member of a layer 2 VPN",
    ForeignVlan "foreign-vlan" "a bridged frame's own tag is that of a subinterface of its port",
    SameSide "same-side" "the frame's destination lies on the side of the bridge that it came from",
    MacLimit "mac-limit" "the frame's source is new, and its layer 2 VPN has its `mac limit`",
    FloodLimit "flood-limit" "frames to groups and unknown addresses were over the `flood limit`",
    QueueFull "queue-full" "the queue of the packet's class is full",
    BadBfd "bad-bfd" "a BFD packet is invalid",
    BfdAuthenticated "bfd-authenticated" "a BFD packet has authentication, which Weft lacks",
    BfdNoSession "bfd-no-session" "a BFD packet is for no session of this VRF and link",
    BfdRateLimit "bfd-rate-limit" "a BFD peer brings its session up too often",
    BfdTtl "bfd-ttl" "a BFD packet's TTL is below 255, or a multihop peer's `minimum-ttl`",
    EspNoKey "esp-no-key" "the ESP profile is missing, or has no cipher or outbound key",
    EspExhausted "esp-exhausted" "the outbound key has used all its sequence numbers",
    EspUnreserved "esp-unreserved" "no more sequence numbers are reserved in the state file",
    EspUnknownSpi "esp-unknown-spi" "no ESP profile has the packet's SPI as an inbound one",
    EspReplay "esp-replay" "the ESP packet's sequence number was seen before, or is too old",
    EspUnauthentic "esp-unauthentic" "the ESP packet was altered, or made with another key",
    EspBadPadding "esp-bad-padding" "the ESP packet's padding is wrong",
    EspDummy "esp-dummy" "the ESP packet is a dummy, sent to hide the pattern of traffic",
    NoSourceAddress "no-source-address" "the VRF has no address of that family to send from",
    IcmpRateLimit "icmp-rate-limit" "an ICMP message or TCP reset was over the VRF's rate",
    LspEchoRateLimit "lsp-echo-rate-limit" "LSP ping's requests or replies were over the router's rate",
    ControlRateLimit "control-rate-limit" "protocol packets were over the VRF's rate",
    ControlQueueFull "control-queue-full" "the control plane is not keeping up",
    HostRateLimit "host-rate-limit" "packets for the host stack were over the VRF's rate",
    UnknownHostLink "unknown-host-link" "the frame came from a host link that is not in use",
    TransmitFailed "transmit-failed" "the kernel refused the frame, or the port is not attached",
}

impl fmt::Display for DropReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.explanation())
    }
}

impl std::error::Error for DropReason {}

/// Where a drop is counted: at the interface on which the packet arrived, or else in its VRF. The
/// latter holds for packets from the backbone, from the host stack and from the router itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    Interface(InterfaceId),
    Vrf(VrfId),
}

impl From<InterfaceId> for Scope {
    fn from(id: InterfaceId) -> Self {
        Self::Interface(id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DropCount {
    pub scope: Scope,
    pub reason: DropReason,
    pub packets: u64,
    /// The source and destination of the last, if it broke the VRF's isolation.
    pub offender: Option<[IpAddr; 2]>,
}

/// Sparse, because there are thousands of scopes and each sees few reasons.
#[derive(Default)]
pub(crate) struct Drops {
    counts: Vec<(DropReason, u64)>,
    offenders: Vec<(DropReason, [IpAddr; 2])>,
}

impl Drops {
    pub(crate) fn add(&mut self, reason: DropReason, packets: u64) {
        match self.counts.binary_search_by_key(&reason, |(reason, _)| *reason) {
            Ok(index) => self.counts[index].1 += packets,
            Err(index) if packets > 0 => self.counts.insert(index, (reason, packets)),
            Err(_) => {}
        }
    }

    pub(crate) fn blame(&mut self, reason: DropReason, addresses: [IpAddr; 2]) {
        self.offenders.retain(|(other, _)| *other != reason);
        self.offenders.push((reason, addresses));
    }

    pub(crate) fn counts(&self, scope: Scope) -> impl Iterator<Item = DropCount> {
        self.counts.iter().map(move |&(reason, packets)| {
            let offender = self.offenders.iter().find(|it| it.0 == reason).map(|it| it.1);
            DropCount { scope, reason, packets, offender }
        })
    }
}
