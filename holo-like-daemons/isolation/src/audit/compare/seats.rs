//! Which VRFs, and which of their ports, stand for each interface class.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::IfName;

use crate::audit::finding::{Finding, Kind};
use crate::audit::network::{Exit, Network, Place, Route, Table, VrfId};
use crate::audit::predict::Expected;
use crate::compile::derived::{Target, vrf_name};
use crate::design::deployment::Port;
use crate::design::{ClassId, Design};

/// A class on one router.
pub(in crate::audit) struct Seat {
    pub(super) class: ClassId,
    pub(super) vrf: VrfId,
    /// None if it has all the VRF's.
    pub(super) ports: BTreeSet<IfName>,
}

pub(in crate::audit) struct Seats<'a> {
    design: &'a Design,
    network: &'a Network,
    pub(super) all: Vec<Seat>,
    by_vrf: Vec<Vec<usize>>,
    by_class: Vec<Vec<usize>>,
    pub(super) absent: Vec<Finding>,
}

/// What a VRF can be found by.
#[derive(Default)]
struct Clues<'a> {
    routers: HashMap<&'a str, usize>,
    ports: HashMap<(usize, IfName), VrfId>,
    names: HashMap<&'a str, Vec<VrfId>>,
    routes: Table<(IpNet, Exit)>,
}

impl<'a> Seats<'a> {
    /// The surest matches are made first, and narrow down the others.
    pub(in crate::audit) fn find(design: &'a Design, network: &'a Network) -> Self {
        let (by_vrf, by_class) =
            (vec![vec![]; network.vrfs.len()], vec![vec![]; design.classes.len()]);
        let mut seats =
            Self { design, network, all: Vec::new(), by_vrf, by_class, absent: Vec::new() };
        let clues = Clues::of(network);
        let (mut loose, attached): (Vec<_>, Vec<_>) =
            design.class_ids().partition(|class| design[*class].access.attach.is_empty());
        for class in attached {
            for port in &design[class].access.attach {
                match seats.behind(port, class, &clues) {
                    Ok(vrf) => seats.add(class, vrf, Some(port.interface)),
                    Err(reason) => seats
                        .absent
                        .push(seats.absence(class, &reason).on(port.router.as_str(), None)),
                }
            }
        }
        loose.retain(|class| !seats.by_name(*class, &clues));
        loose.retain(|class| !seats.by_prefixes(*class, &clues, false));
        loose.retain(|class| !seats.by_prefixes(*class, &clues, true));
        for class in loose {
            seats.absent.push(seats.absence(class, "none has its name or its prefixes"));
        }
        for seat in &mut seats.all {
            if design[seat.class].access.attach.is_empty() && seats.by_vrf[seat.vrf].len() == 1 {
                seat.ports.clear();
            }
        }
        seats
    }

    pub(super) fn in_vrf(&self, vrf: VrfId) -> impl Iterator<Item = &Seat> {
        self.by_vrf[vrf].iter().map(|index| &self.all[*index])
    }

    pub(super) fn of_class(&self, class: ClassId) -> impl Iterator<Item = &Seat> {
        self.by_class[class.index()].iter().map(|index| &self.all[*index])
    }

    pub(in crate::audit) fn class_at(&self, exit: Exit) -> Option<ClassId> {
        let has_port = |seat: &&Seat| {
            exit.port.is_none_or(|it| seat.ports.is_empty() || seat.ports.contains(&it))
        };
        Some(self.in_vrf(exit.vrf).find(has_port)?.class)
    }

    /// Whether the two VRFs serve one site of the design, and no other.
    pub(in crate::audit) fn are_one_site(&self, one: VrfId, other: VrfId) -> bool {
        let sites =
            |vrf| BTreeSet::from_iter(self.in_vrf(vrf).map(|it| self.design[it.class].site));
        sites(one).len() == 1 && sites(one) == sites(other)
    }

    pub(in crate::audit) fn expected(&self) -> Expected {
        let mut expected = Expected::default();
        for Seat { class, vrf, ports } in &self.all {
            let vrf = &self.network.vrfs[*vrf];
            let ports = ports.iter().copied().map(Some).chain(ports.is_empty().then_some(None));
            let sites = ports.map(|port| (port, prefixes_of(self.design, *class).collect()));
            expected.entry((vrf.router, vrf.name)).or_default().extend(sites);
        }
        expected
    }

    fn add(&mut self, class: ClassId, vrf: VrfId, port: Option<IfName>) {
        let known =
            self.by_class[class.index()].iter().copied().find(|it| self.all[*it].vrf == vrf);
        let index = known.unwrap_or_else(|| {
            self.by_vrf[vrf].push(self.all.len());
            self.by_class[class.index()].push(self.all.len());
            self.all.push(Seat { class, vrf, ports: BTreeSet::new() });
            self.all.len() - 1
        });
        self.all[index].ports.extend(port);
    }

    fn absence(&self, class: ClassId, reason: &str) -> Finding {
        let name = self.design.class_name(class);
        let place = Place::of((&self.design.file, self.design[class].line));
        let finding = Finding::new(Kind::MissingVrf, format!("{name} has no VRF: {reason}"));
        finding.at(place.as_ref()).with("class", name)
    }

    fn behind(&self, port: &Port, class: ClassId, clues: &Clues<'_>) -> Result<VrfId, String> {
        let router = *(clues.routers.get(port.router.as_str())).ok_or("no such router was read")?;
        // Where Linux alone knows, the design is believed about the port.
        let by_name = || {
            let names =
                self.names(class).into_iter().chain(self.vpn_names(class).map(String::from));
            let mut named = names.flat_map(|name| clues.names.get(&*name)).flatten().copied();
            let vrf = named.find(|vrf| self.network.vrfs[*vrf].router == router)?;
            let has_none = self.network.vrfs[vrf].ports.is_empty();
            (has_none && self.network.routers[router].linux_binds_ports).then_some(vrf)
        };
        let vrf = clues.ports.get(&(router, port.interface)).copied().or_else(by_name);
        vrf.ok_or_else(|| format!("port {} is in none", port.interface))
    }

    fn names(&self, id: ClassId) -> Vec<String> {
        let (class, site) = (&self.design[id], &self.design[self.design[id].site]);
        let derived =
            [Target::Weft, Target::Frr].map(|it| vrf_name(self.design, id, it).to_string());
        let joined = ['-', '_', '.'].map(|mark| format!("{}{mark}{}", site.name, class.name));
        let alone = (site.classes.len() == 1).then(|| site.name.to_string());
        derived.into_iter().chain(joined).chain(alone).collect()
    }

    fn vpn_names(&self, class: ClassId) -> impl Iterator<Item = &str> {
        self.design[class].exposures.iter().map(|it| self.design[it.vpn].name.as_str())
    }

    /// Of several VRFs with its name, those that have its prefixes are taken, if any has.
    fn by_name(&mut self, class: ClassId, clues: &Clues<'_>) -> bool {
        let Some(named) = self.names(class).iter().find_map(|name| clues.names.get(&**name)) else {
            return false;
        };
        let free: Vec<_> =
            named.iter().copied().filter(|vrf| self.by_vrf[*vrf].is_empty()).collect();
        let has_prefixes = |vrf: &VrfId| {
            let own = &self.network.vrfs[*vrf].own;
            prefixes_of(self.design, class).flat_map(|it| own.overlapping(it)).any(is_of_a_site)
        };
        let likely: Vec<_> = free.iter().copied().filter(has_prefixes).collect();
        let chosen = if likely.is_empty() { free } else { likely };
        chosen.iter().for_each(|vrf| self.add(class, *vrf, None));
        !chosen.is_empty()
    }

    /// Customers share addresses. Of their VRFs, the best is named after the class's VPN, or else
    /// has a target of a class that is in a VPN with it.
    fn by_prefixes(&mut self, class: ClassId, clues: &Clues<'_>, may_guess: bool) -> bool {
        let (design, vrfs) = (self.design, &self.network.vrfs);
        let mut exits = HashMap::<Exit, (usize, usize)>::default();
        for prefix in prefixes_of(design, class) {
            for (own, exit) in
                clues.routes.overlapping(prefix).filter(|it| self.class_at(it.1).is_none())
            {
                let (same, near) = exits.entry(*exit).or_default();
                (*same, *near) = (*same + usize::from(*own == prefix), *near + 1);
            }
        }
        let members = design[class].exposures.iter().map(|it| &design[it.vpn].members);
        let fellows: Vec<_> =
            members.filter_map(|all| all.iter().find_map(|it| self.of_class(*it).next())).collect();
        let score = |exit: &Exit, (same, _): (usize, usize)| {
            let vrf = &vrfs[exit.vrf];
            let is_heard =
                |it: &Seat| vrf.exported.keys().any(|key| vrfs[it.vrf].imported.contains_key(key));
            let is_named = self.vpn_names(class).any(|name| name == vrf.name.as_str());
            (same, is_named, fellows.iter().filter(|it| is_heard(it)).count())
        };
        let mut ranked: Vec<_> =
            exits.iter().map(|(exit, count)| (Reverse(score(exit, *count)), *exit)).collect();
        ranked.sort();
        let Some(&(best, first)) = ranked.first() else { return false };
        // The class's other ports are in this VRF, or in its like on another router.
        let is_alike =
            |exit: &Exit| vrfs[exit.vrf].exported.keys().eq(vrfs[first.vrf].exported.keys());
        let is_twin =
            |exit: &Exit| vrfs[exit.vrf].router != vrfs[first.vrf].router && is_alike(exit);
        let (chosen, others): (Vec<_>, Vec<_>) = ranked
            .into_iter()
            .partition(|(own, exit)| exit.vrf == first.vrf || *own == best && is_twin(exit));
        if !may_guess && others.iter().any(|(own, _)| *own == best) {
            return false;
        }
        chosen.into_iter().for_each(|(_, exit)| self.add(class, exit.vrf, exit.port));
        true
    }
}

impl<'a> Clues<'a> {
    fn of(network: &'a Network) -> Self {
        let (mut clues, routers) = (Self::default(), network.routers.iter().zip(0..));
        clues.routers.extend(routers.clone().map(|(router, index)| (&*router.alias, index)));
        clues.routers.extend(routers.map(|(router, index)| (&*router.name, index)));
        for (id, vrf) in network.vrfs.iter().enumerate() {
            clues.ports.extend(vrf.ports.iter().map(|port| ((vrf.router, *port), id)));
            clues.names.entry(vrf.name.as_str()).or_default().push(id);
            for route in vrf.own.iter().filter(|it| is_of_a_site(it)) {
                let exits = route.exits().filter(|exit| exit.vrf == id);
                exits.for_each(|exit| clues.routes.insert(route.prefix, (route.prefix, exit)));
            }
        }
        clues
    }
}

/// A default route says nothing about whose it is.
fn is_of_a_site(route: &Route) -> bool {
    route.site.is_none() && route.prefix.prefix_len() > 0
}

pub(super) fn prefixes_of(design: &Design, class: ClassId) -> impl Iterator<Item = IpNet> {
    design[class].exposures.iter().flat_map(|it| &it.prefixes).map(|it| it.prefix)
}
