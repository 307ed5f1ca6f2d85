//! Confederations, roles and IPv6 next hops for IPv4, against FRR.

use super::star::{ROUTER, Star, configure_bgp, established, frr_sees, neighbors};
use crate::harness::{assert_has, eventually};

/// Weft is member 64500 of confederation 100, whose other member has a customer behind it. The
/// provider's session is by IPv6.
#[test]
#[ignore = "needs FRR and ping"]
fn a_member_of_a_confederation_carries_routes_to_a_provider_by_ipv6() {
    let member = "bgp confederation identifier 100\nbgp confederation peers";
    let provider = "no neighbor 10.0.2.1\nneighbor fd00:2::1 remote-as 100
        neighbor fd00:2::1 timers connect 1\nneighbor fd00:2::1 capability extended-nexthop
        neighbor fd00:2::1 local-role provider strict-mode
        network 10.2.0.1/32\ninterface lo\nip address 10.2.0.1/32";
    let fellow =
        format!("{member} 64500\nnetwork 10.1.0.1/32\ninterface lo\nip address 10.1.0.1/32");
    let lab =
        Star::new().frr("fellow", 1, 64501, &fellow).frr("provider", 2, 2, provider).up(&format!(
            "{ROUTER}{member} 64501\n{}neighbor 10.0.1.2 next-hop-self
        neighbor UP peer-group\nneighbor UP remote-as 2\nneighbor UP timers connect 1
        neighbor UP capability extended-nexthop\nneighbor UP local-role customer strict-mode
        neighbor fd00:2::2 peer-group UP",
            neighbors(&[(1, 64501)])
        ));
    let [weft, fellow, provider] = ["weft", "fellow", "provider"].map(|name| lab.node(name));
    established(weft, "fd00:2::2");
    frr_sees(provider, "10.1.0.1/32", "/aspath/string", "100");
    frr_sees(provider, "10.1.0.1/32", "/nexthops/0/ip", "fd00:2::1");
    frr_sees(fellow, "10.2.0.1/32", "/aspath/string", "(64500) 2");
    frr_sees(fellow, "10.2.0.1/32", "/otc", 2);
    assert_has(&weft.shell("show bgp regexp 64501"), "10.1.0.1/32");
    assert_has(&weft.shell("show bgp peer-group UP"), "fd00:2::2 Established");
    eventually("the sites reach each other", || {
        fellow.try_run("ping -c1 -W1 -I 10.1.0.1 10.2.0.1")
    });

    configure_bgp(&lab, "bgp graceful-shutdown");
    frr_sees(provider, "10.1.0.1/32", "/locPrf", 0);
}
