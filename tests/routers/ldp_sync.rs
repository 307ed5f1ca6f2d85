//! OSPF waits for LDP (RFC 5443).
//!
//! ```text
//! pe1 eth1 ------------- eth1 pe2
//!     eth2 ---- p ------ eth2
//! ```

use crate::harness::provider::{FAR_HOST, core, edge, ldp, ospf, with_customers};
use crate::harness::traffic::Pings;
use crate::harness::{Topology, until};

/// Its session with the other PE begins while the way there is through `p`.
fn pe(n: u8, links: &[u8]) -> String {
    let peer = 3 - n;
    let sync = format!(
        "router ospf\n mpls ldp-sync\nexit\n\
         mpls ldp\n neighbor 10.255.0.{peer} ttl-security disable\nexit\n"
    );
    ospf(n, links) + &ldp(n, 2) + &sync + &edge(n, peer, n)
}

#[test]
#[ignore = "needs ping"]
fn traffic_avoids_a_link_until_ldp_is_up_on_it() {
    let on_direct_link = |no| format!("mpls ldp\naddress-family ipv4\n{no}interface eth1\n");
    let lab = with_customers(Topology::new())
        .weft("pe1", &pe(1, &[1, 2]))
        .weft("pe2", &(pe(2, &[1, 3]) + &on_direct_link("no ")))
        .weft("p", &core(3, &[2, 3]))
        .link("pe1:eth1", "pe2:eth1")
        .link("pe1:eth2", "p:eth1")
        .link("pe2:eth2", "p:eth2")
        .up();
    let [pe1, pe2, red1] = ["pe1", "pe2", "red1"].map(|name| lab.node(name));
    let both_send_by = |port: &str, state: &str| {
        for (pe, hosts) in [(pe1, "192.168.1.2 192.168.2.2"), (pe2, "192.168.2.2 192.168.1.2")] {
            pe.eventually_shows("show ip ospf mpls ldp-sync interface eth1", state);
            let path = format!("show packet-path vrf red {hosts}");
            pe.eventually_shows(&path, &format!("Forwarded on {port}"));
        }
    };
    let adjacent = || pe1.shell("show ip ospf neighbor").matches("Full").count();
    until("OSPF is up on both links", adjacent, |count| *count == 2);
    both_send_by("eth2", "Sync not achieved");
    red1.eventually_reaches(FAR_HOST);

    let pings = Pings::start(red1, FAR_HOST);
    pe2.configure(on_direct_link("").trim());
    both_send_by("eth1", "Sync achieved");
    pings.assert_none_lost();

    pe2.configure(on_direct_link("no ").trim());
    both_send_by("eth2", "Sync not achieved");
    red1.eventually_reaches(FAR_HOST);
}
