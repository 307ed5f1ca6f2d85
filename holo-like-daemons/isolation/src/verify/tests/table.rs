use ipnet::IpNet;

use super::model::{Interface, Model};
use super::*;

/// Every design of so many sites and VPNs, where a site has two prefixes of its own, and in each
/// VPN is absent or exposes either or both.
fn designs(sites: u32, vpns: u32) -> impl Iterator<Item = Vec<Interface>> {
    let interface = move |number: usize, site: u32| {
        let exposure = |vpn: u32| {
            let chosen = number >> (2 * (site * vpns + vpn)) & 3;
            let prefixes = [1, 2].into_iter().filter(|half| chosen & half != 0);
            let prefixes = prefixes.map(|half| format!("10.{site}.{half}.0/24").parse::<IpNet>());
            (chosen != 0).then(|| prefixes.flatten().collect())
        };
        Interface { site: site as usize, exposes: (0..vpns).map(exposure).collect() }
    };
    (0..4_usize.pow(sites * vpns)).map(move |n| (0..sites).map(|site| interface(n, site)).collect())
}

#[test]
fn worst_cases_of_all_small_designs_are_those_of_the_manual() {
    use Isolation::{None, Strong, Weak};
    let rows =
        [Some(Property::Simple), Some(Property::Union), Some(Property::Symmetric), Option::None];
    let mut worst = [[Strong; COLUMNS.len()]; 4];
    for interfaces in designs(3, 2).chain(designs(2, 3)) {
        let design = design(&Model { interfaces: &interfaces, addresses: &[] }.yaml());
        let network = Network::new(&design).unwrap();
        for (column, mode) in COLUMNS.into_iter().enumerate() {
            let verdict = network.verify(mode);
            assert!(verdict.is_disjoint() && verdict.holds(Property::Connectivity));
            for (row, shape) in worst.iter_mut().zip(rows) {
                if shape.is_none_or(|shape| verdict.holds(shape)) {
                    row[column] = row[column].min(verdict.isolation());
                }
            }
        }
    }
    let manual = [
        [Weak, Strong, Strong, Strong, Weak, Strong],
        [Weak, Strong, Strong, Strong, Weak, Strong],
        [Weak, Weak, Strong, Strong, Weak, Strong],
        [None, None, None, Strong, None, Strong],
    ];
    assert_eq!(worst, manual);
}
