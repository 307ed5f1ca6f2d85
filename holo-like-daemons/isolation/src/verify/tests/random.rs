use std::collections::BTreeMap;

use fastrand::Rng;
use ipnet::IpNet;

use super::model::{Interface, Model};
use super::*;
use crate::verify::violation::{Packet, Remedy};

const DESIGNS: u64 = 2000;

/// Small trees of prefixes, also at both ends of both families, and an address for each part.
const UNIVERSES: [(&str, &str); 5] = [
    (
        "10.0.0.0/30 10.0.0.0/31 10.0.0.2/31 10.0.0.0/32 10.0.0.1/32 10.0.0.2/32 10.0.0.3/32",
        "10.0.0.0 10.0.0.1 10.0.0.2 10.0.0.3 10.0.0.4",
    ),
    (
        "0.0.0.0/0 0.0.0.0/1 128.0.0.0/1 0.0.0.0/32 255.255.255.255/32",
        "0.0.0.0 0.0.0.1 255.255.255.254 255.255.255.255",
    ),
    (
        "::/0 ::/1 8000::/1 ::/128 ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128",
        ":: ::1 8000:: ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff",
    ),
    (
        "0.0.0.0/0 10.0.0.0/8 11.0.0.0/8 a00::/8 b00::/8 a00::/7",
        "9.0.0.0 10.0.0.0 11.0.0.0 900:: a00:: b00::",
    ),
    (
        "10.0.0.0/8 10.1.0.0/16 10.1.9.0/24 11.0.0.0/8 12.0.0.0/8 13.0.0.0/8",
        "9.0.0.0 10.0.0.0 10.1.0.0 10.1.9.0 11.0.0.0 12.0.0.0 13.0.0.0",
    ),
];

fn words<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> Vec<T> {
    text.split(' ').map(|word| word.parse().unwrap()).collect()
}

fn interfaces(rng: &mut Rng, prefixes: &[IpNet]) -> Vec<Interface> {
    let (vpns, sites) = (rng.usize(1..=4), rng.usize(2..=4));
    // Left to chance, few designs would be disjoint.
    let is_tidy = rng.bool();
    let mut owned = vec![Vec::new(); sites];
    for prefix in prefixes {
        let overlaps = |other: &IpNet| prefix.contains(other) || other.contains(prefix);
        let mut holders = (0..sites).filter(|site| owned[*site].iter().any(overlaps));
        match (holders.next(), holders.next()) {
            _ if !is_tidy => owned.iter_mut().for_each(|own| own.push(*prefix)),
            (holder, None) if rng.u8(..3) > 0 => {
                owned[holder.unwrap_or(rng.usize(..sites))].push(*prefix)
            }
            _ => {}
        }
    }
    let mut all = Vec::new();
    for (site, own) in owned.iter().enumerate() {
        for _ in 0..1 + u8::from(rng.u8(..4) == 0) {
            let exposure = |_| {
                let count = [0, 1, 1, 1, 2, 2, 3][rng.usize(..7)];
                (rng.u8(..3) > 0).then(|| rng.choose_multiple(own.iter().copied(), count))
            };
            all.push(Interface { site, exposes: (0..vpns).map(exposure).collect() });
        }
    }
    all
}

/// The model must see in each packet what the verifier saw, and see its remedy work.
fn confirm(model: &Model<'_>, mode: Mode, violation: &Violation) -> bool {
    let Violation { property, packet, ref remedy, .. } = *violation;
    let Some(Packet { from, source, destination, to, instead_of }) = packet else {
        return property.is_shape();
    };
    let from = (source, from.index());
    let arrivals = model.arrivals(mode, from, destination);
    let is_true = to.map_or(arrivals.is_empty(), |to| arrivals.contains(&to.index()));
    let breaks_at = |mode, ends| {
        model.breaks(property, |(from, to)| model.arrivals(mode, from, to.0).contains(&to.1), ends)
    };
    if matches!(property, Property::DisjointA | Property::DisjointB) {
        let ends = || (0..model.interfaces.len()).map(|i| (destination, i));
        return is_true && ends().any(|a| ends().any(|b| breaks_at(mode, (a, b))));
    }
    let breaks = |mode| breaks_at(mode, (from, (destination, instead_of.or(to).unwrap().index())));
    let filtered = |filter| breaks(Mode { filter, ..mode });
    let forwarded = |forwarding| breaks(Mode { forwarding, ..mode });
    let is_cheapest = match *remedy {
        Remedy::Filter(Filter::Strong) => filtered(Filter::Weak) && !filtered(Filter::Strong),
        Remedy::Filter(filter) => !filtered(filter),
        Remedy::Forwarding(forwarding) => filtered(Filter::Strong) && !forwarded(forwarding),
        Remedy::Edit(_) => {
            forwarded(Forwarding::PerVpn) && forwarded(Forwarding::SourceDestination)
        }
    };
    is_true && breaks(mode) && is_cheapest
}

#[test]
fn verifier_agrees_with_brute_force_in_every_mode() {
    let seed = std::env::var("WEFT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = Rng::with_seed(seed);
    let mut outcomes = BTreeMap::<_, u64>::new();
    for _ in 0..DESIGNS {
        let (prefixes, addresses) = UNIVERSES[rng.usize(..UNIVERSES.len())];
        let mut prefixes = words(prefixes);
        rng.shuffle(&mut prefixes);
        let model =
            Model { interfaces: &interfaces(&mut rng, &prefixes), addresses: &words(addresses) };
        let text = model.yaml();
        let design = design(&text);
        let network = Network::new(&design).unwrap();
        let of_design = [
            Property::DisjointA,
            Property::DisjointB,
            Property::Simple,
            Property::Union,
            Property::Symmetric,
        ];
        let of_design = BTreeMap::from(of_design.map(|it| (it, model.holds(it, &[]))));
        for mode in modes() {
            let (verdict, packets) = (network.verify(mode), model.packets(mode));
            for property in Property::ALL {
                let holds = of_design
                    .get(&property)
                    .copied()
                    .unwrap_or_else(|| model.holds(property, &packets));
                assert_eq!(verdict.holds(property), holds, "{property} in {mode:?} of\n{text}");
                *outcomes.entry((property, holds)).or_default() += 1;
            }
            for violation in &verdict.violations {
                assert!(confirm(&model, mode, violation), "{violation:?} in {mode:?} of\n{text}");
            }
            for from in design.class_ids() {
                let [source, destination] = [(); 2].map(|()| *rng.choice(model.addresses).unwrap());
                let arrivals = network.arrivals(mode, from, source, destination);
                assert_eq!(
                    Vec::from_iter(arrivals.into_iter().map(ClassId::index)),
                    model.arrivals(mode, (source, from.index()), destination),
                    "{source} at {from:?} to {destination} in {mode:?} of\n{text}"
                );
            }
        }
    }
    // Each property but SCOPE must have gone both ways, and often.
    assert_eq!(outcomes.len(), 2 * Property::ALL.len() - 1);
    assert!(outcomes.values().all(|count| *count > DESIGNS / 2), "{outcomes:?}");
}
