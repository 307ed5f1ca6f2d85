//! Static, OSPF, RIP and BGP sites in both families, under `isolation strong`.

use super::compiled::{assert_allowed_pairs_talk, example, start, stopped};
use crate::harness::Lab;

#[test]
#[ignore = "needs ping"]
fn every_kind_of_site_talks_within_its_vpns_and_announces_only_its_own() {
    let (lab, design) = (Lab::named("protocols"), example("protocols"));
    start(&lab, &design, "strong");
    assert_allowed_pairs_talk(&lab, &design, |_| true);

    let before = stopped(&lab);
    lab.node("factory-uplink").assert_cannot_reach("-I 10.1.0.1 192.168.0.1");
    lab.node("factory-uplink").assert_cannot_reach("-I 2001:db8:100::1 2001:db8:600::1");
    assert_eq!(stopped(&lab), before + 2);

    // Each site announces a part of the shop, and then a part of itself.
    let (pe1, pe2) = (lab.node("pe1"), lab.node("pe2"));
    let routes =
        |site| format!("show ip route vrf {site}-uplink\nshow ipv6 route vrf {site}-uplink");
    for (site, n) in [("factory", 1), ("office", 3), ("depot", 4)] {
        let parts = |of| [format!("10.{of}.{n}.0/24"), format!("2001:db8:{of}0{n}::/48")];
        let (foreign, own) = (parts(2), parts(n));
        let lines = [&foreign, &own]
            .map(|[ipv4, ipv6]| format!("ip route {ipv4} blackhole\nipv6 route {ipv6} blackhole"));
        lab.node(&format!("{site}-uplink.ce")).configure(&lines.join("\n"));
        for prefix in &own {
            pe1.eventually_shows(&routes("shop"), prefix);
            assert!(!pe2.shell(&routes("supplier")).contains(prefix));
        }
        for router in [pe1, pe2] {
            let vpn = router.shell("show bgp ipv4 vpn\nshow bgp ipv6 vpn");
            assert!(!foreign.iter().any(|prefix| vpn.contains(prefix)), "{vpn}");
        }
    }
    // A part of what the suppliers see is theirs to see too.
    lab.node("factory-uplink.ce").configure("ip route 10.1.9.128/25 blackhole");
    pe2.eventually_shows(&routes("supplier"), "10.1.9.128/25");

    lab.set_link("pe1:eth3", "down");
    lab.node("shop-uplink").eventually_reaches("10.5.0.1");
    lab.node("shop-uplink").eventually_reaches("2001:db8:500::1");
}
