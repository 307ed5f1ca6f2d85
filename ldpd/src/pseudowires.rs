//! The pseudowires of the config: their labels, why those that are down are, and what fibd is told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use tracing::info;
use weft_l2vpn::{L2vpn, L2vpns, Pseudowire};
use weft_types::{Afi, FarLabel, IfName, Label, Lsp, MacAddress, Signal};

use crate::bindings::REST;
use crate::event::{Output, Supply};
use crate::instance::{Identity, Instance, Scene};
use crate::neighbor::Neighbor;
use crate::packet::pseudowire::{ETHERNET, ETHERNET_TAGGED, type_name};
use crate::packet::{Faults, LsrId, Message, PwFec};
use crate::peer::{Exchange, Wanted};

/// The far end's LSR id, and the PW id.
type Key = (LsrId, u32);

/// Those that are signalled.
#[derive(Default)]
pub(crate) struct Pseudowires {
    wires: BTreeMap<Key, Wire>,
    touched: BTreeSet<Key>,
    unlabelled: BTreeSet<Key>,
    /// Labels that were given up, the oldest first, each with the peer that may still use it.
    resting: VecDeque<(Instant, Label, LsrId)>,
}

pub(crate) struct Wire {
    name: IfName,
    pub label: Option<Label>,
    /// What fibd has.
    pub signal: Option<Signal>,
    /// How frames were sent before a restart of either end. It holds until the peer has spoken.
    kept: Option<FarLabel>,
}

pub(crate) fn key(wire: &Pseudowire) -> Option<Key> {
    wire.lsr_id.zip(wire.id).filter(|_| wire.labels.is_none())
}

pub(crate) fn kind(vpn: &L2vpn) -> u16 {
    if vpn.is_tagged { ETHERNET_TAGGED } else { ETHERNET }
}

impl Pseudowires {
    pub(crate) fn get(&self, key: Key) -> Option<&Wire> {
        self.wires.get(&key)
    }

    pub(crate) fn has(&self, peer: LsrId, id: u32) -> bool {
        self.wires.contains_key(&(peer, id))
    }

    pub(crate) fn touch(&mut self, peer: LsrId, id: u32) {
        self.touched.insert((peer, id));
    }

    pub(crate) fn touch_those_to(&mut self, peer: LsrId) {
        self.touched.extend(self.wires.range((peer, 0)..=(peer, u32::MAX)).map(|(key, _)| *key));
    }

    pub(crate) fn touch_each<'a>(&mut self, wires: impl Iterator<Item = &'a Pseudowire>) {
        self.touched.extend(wires.filter_map(key));
    }

    pub(crate) fn have_labels(&self) -> bool {
        self.unlabelled.is_empty()
    }

    /// One that has a new far end or id is a new one, so that no frame of the old reaches it.
    pub(crate) fn configure(
        &mut self,
        end_of_rest: Instant,
        l2vpns: &L2vpns,
        out: &mut Vec<Output>,
    ) {
        let is_gone = |&(peer, id): &Key, wire: &mut Wire| {
            l2vpns.pseudowire(wire.name).and_then(|(_, own)| key(own)) != Some((peer, id))
        };
        for (key, wire) in self.wires.extract_if(.., is_gone) {
            self.touched.insert(key);
            self.unlabelled.remove(&key);
            out.push(Output::Signal(wire.name, None));
            out.extend(wire.label.map(|label| Output::PseudowireLabel(label, None)));
            self.resting.extend(wire.label.map(|label| (end_of_rest, label, key.0)));
        }
        for (name, key) in l2vpns.pseudowires().filter_map(|(name, it)| Some((name, key(it)?))) {
            self.touched.insert(key);
            self.wires.entry(key).or_insert_with(|| {
                self.unlabelled.insert(key);
                Wire { name, label: None, signal: None, kept: None }
            });
        }
    }

    /// A label is taken over unless the pseudowire had another far end or id.
    pub(crate) fn inherit(
        &mut self,
        lsps: Vec<(Label, Lsp)>,
        far: BTreeMap<IfName, FarLabel>,
        l2vpns: &L2vpns,
        end_of_rest: Instant,
        out: &mut Vec<Output>,
    ) {
        for (label, lsp) in lsps {
            let heir = lsp.next_hops.first().and_then(|hop| {
                let name = hop.target.interface()?;
                let ((_, config), kept) = (l2vpns.pseudowire(name)?, far.get(&name).copied());
                let is_same =
                    |it: FarLabel| (Ok(it.far_end), Some(it.id)) == (config.far_end(), config.id);
                Some((key(config).filter(|_| kept.is_none_or(is_same))?, kept))
            });
            match heir.filter(|(key, _)| self.unlabelled.remove(key)) {
                Some((key, kept)) => {
                    self.wires
                        .entry(key)
                        .and_modify(|it| (it.label, it.kept) = (Some(label), kept));
                }
                None => {
                    out.push(Output::PseudowireLabel(label, None));
                    self.resting.push_back((end_of_rest, label, LsrId::UNSPECIFIED));
                }
            }
        }
    }

    pub(crate) fn keep_those_to(&mut self, peer: LsrId) {
        for (_, wire) in self.wires.range_mut((peer, 0)..=(peer, u32::MAX)) {
            wire.kept = wire.signal.clone().and_then(Result::ok);
        }
    }

    pub(crate) fn cease_to_keep(&mut self, is_due: impl Fn(LsrId) -> bool) {
        for (key, wire) in &mut self.wires {
            self.touched.extend(wire.kept.take_if(|_| is_due(key.0)).map(|_| *key));
        }
    }

    /// Tells a new fibd everything.
    pub(crate) fn replay(&mut self, out: &mut Vec<Output>) {
        for (key, wire) in &mut self.wires {
            wire.signal = None;
            self.touched.insert(*key);
            out.extend(wire.label.map(|label| Output::PseudowireLabel(label, Some(wire.name))));
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.resting.front().map(|(until, ..)| *until)
    }

    fn give_labels(&mut self, supply: &mut impl Supply, out: &mut Vec<Output>) {
        while let Some(&key) = self.unlabelled.first()
            && let Some(label) = supply.label()
        {
            self.unlabelled.remove(&key);
            self.touched.insert(key);
            self.wires.entry(key).and_modify(|wire| {
                wire.label = Some(label);
                out.push(Output::PseudowireLabel(label, Some(wire.name)));
            });
        }
    }
}

/// Why the two ends' mappings make no pseudowire, or else the far label (RFC 8077 §6.4, §7.2).
fn agreement(exchange: &Exchange, id: u32, ours: Wanted, far_end: IpAddr) -> Signal {
    let theirs = exchange.received.get(&id).ok_or("the peer has advertised no label for it")?;
    let has_control_word = exchange.sent(id).is_some_and(|it| it.fec.has_control_word);
    let faults = theirs.faults.unwrap_or_default();
    if theirs.fec.kind != ours.kind {
        let (here, there) = (type_name(ours.kind), type_name(theirs.fec.kind));
        Err(format!("its type is {here} here, and {there} at the peer"))
    } else if theirs.mtu != Some(ours.mtu) {
        let there = theirs.mtu.map_or("not given".into(), |mtu| mtu.to_string());
        Err(format!("its MTU is {} here, and {there} at the peer", ours.mtu))
    } else if theirs.fec.has_control_word != has_control_word {
        Err("the peer insists on the control word".into())
    } else if faults != Faults::NONE {
        Err(format!("the peer's status is: {faults}"))
    } else {
        Ok(FarLabel { far_end, id, label: theirs.label, has_control_word })
    }
}

impl Instance {
    pub(crate) fn settle_pseudowires(&mut self, now: Instant, supply: &mut impl Supply) {
        self.wires.give_labels(supply, &mut self.out);
        for key in std::mem::take(&mut self.wires.touched) {
            let signal = self.signal(key);
            let Some(wire) = self.wires.wires.get_mut(&key) else { continue };
            if wire.signal.as_ref() == Some(&signal) {
                continue;
            }
            match (&wire.signal, &signal) {
                (Some(Ok(_)), Err(reason)) => info!("pseudowire {} is down: {reason}", wire.name),
                (_, Ok(_)) => info!("pseudowire {} is up", wire.name),
                _ => {}
            }
            wire.signal = Some(signal.clone());
            self.out.push(Output::Signal(wire.name, Some(signal)));
        }
        while let Some((_, label, peer)) = self.wires.resting.pop_front_if(|it| it.0 <= now) {
            let holder = self.neighbors.get(&peer).and_then(|it| it.peer.as_ref());
            match holder.is_some_and(|it| it.pseudowires.holds(label)) {
                true => self.wires.resting.push_back((now + REST, label, peer)),
                false => self.out.push(Output::FreeLabel(label)),
            }
        }
    }

    /// What is wrong at our end (RFC 4446 §3.5), and the same in words.
    pub(crate) fn faults(
        &self,
        name: IfName,
        vpn: &L2vpn,
        far_end: IpAddr,
    ) -> (Faults, Option<String>) {
        // A daemon that is started by hand reads no file but its own.
        if !self.ports.contains_key(&name) {
            return (Faults::NOT_FORWARDING, Some("fibd's config lacks it".into()));
        }
        let has_circuit = vpn.circuits.iter().any(|it| self.ports.get(it).is_some_and(|it| it.up));
        let has_path = self.reach.get(&far_end).is_some_and(|reach| reach.labelled);
        let (circuit, core) = (Faults::CIRCUIT, Faults::CORE_TRANSMIT);
        match (has_circuit, has_path) {
            (true, true) => (Faults::NONE, None),
            (true, false) => (core, Some(format!("no labelled path to {far_end}"))),
            (false, _) => {
                let faults = if has_path { circuit } else { Faults(circuit.0 | core.0) };
                (faults, Some("no member interface is up".into()))
            }
        }
    }

    /// Our end, where its packets go, and its fault. Or why there is nothing to advertise.
    fn own_end(&self, key: Key) -> Result<(Wanted, IpAddr, Option<String>), &'static str> {
        let wire = self.wires.get(key);
        let config = wire.and_then(|wire| self.config.l2vpns.pseudowire(wire.name));
        let (wire, (vpn, config)) = wire.zip(config).ok_or("it is not configured")?;
        if config.is_shut_down {
            return Err("it is shut down");
        }
        let far_end = config.far_end()?;
        let (faults, fault) = self.faults(wire.name, vpn, far_end);
        let wanted = Wanted {
            label: wire.label.ok_or("fibd has no label to give")?,
            kind: kind(vpn),
            mtu: vpn.mtu,
            control_word: !config.shuns_control_word,
            status: !config.shuns_status,
            faults,
        };
        Ok((wanted, far_end, fault))
    }

    /// Brings the peer up to date, and gives the outcome.
    fn signal(&mut self, key @ (peer, id): Key) -> Signal {
        let (own, idle_reason) = (self.own_end(key), self.wanted_identity().err());
        let mut exchange = self.neighbors.get_mut(&peer).and_then(Neighbor::exchange);
        if let Some((peer, session)) = &mut exchange {
            peer.pseudowires.review(id, own.as_ref().ok().map(|it| it.0), session);
        }
        // Until both have had their say on the control word, theirs may not be final.
        let has_spoken = exchange.as_ref().is_some_and(|(peer, _)| peer.pseudowires.is_settled(id));
        if let Some(wire) = self.wires.wires.get_mut(&key) {
            let far_end = own.as_ref().ok().map(|it| it.1);
            wire.kept.take_if(|kept| has_spoken || far_end != Some(kept.far_end));
            if let Some(kept) = wire.kept {
                return Ok(kept);
            }
        }
        match (own?, exchange, idle_reason) {
            (_, _, Some(reason)) => Err(format!("LDP is not running: {reason}")),
            ((_, far_end, _), None, _) => Err(self.lack_of_session(peer, far_end)),
            ((_, _, Some(fault)), ..) => Err(fault),
            ((wanted, far_end, None), Some((peer, _)), _) => {
                agreement(&peer.pseudowires, id, wanted, far_end)
            }
        }
    }

    /// RFC 7552 §6.1.1: hellos in the other family open no session between dual-stack routers.
    fn lack_of_session(&self, peer: LsrId, far_end: IpAddr) -> String {
        let (preferred, lack) =
            (self.config.preferred_family(), format!("there is no LDP session with {peer}"));
        if self.identity.is_some_and(Identity::is_dual_stack) && Afi::of(far_end) != preferred {
            let family = if preferred == Afi::Ipv4 { "IPv4" } else { "IPv6" };
            format!("{lack}; if it is dual-stack too, give its {family} `neighbor address`")
        } else {
            lack
        }
    }

    /// RFC 4762 §6.2: the other PEs need not wait for these addresses to age.
    pub(crate) fn withdraw_stations(&mut self, circuit: IfName, macs: &[MacAddress]) {
        let Some((_, vpn)) = self.config.l2vpns.owner(circuit) else { return };
        for (peer, id) in vpn.pseudowires.values().filter_map(key) {
            let exchange = self.neighbors.get_mut(&peer).and_then(Neighbor::exchange);
            let Some((peer, session)) = exchange else { continue };
            let Some(sent) = peer.pseudowires.sent(id) else { continue };
            for some in macs.chunks(session.writer.room() / size_of::<MacAddress>()) {
                // What does not fit ages.
                if session.has_room() {
                    session.send(Message::MacWithdraw(sent.fec, some.to_vec()));
                }
            }
        }
    }
}

impl Scene<'_> {
    pub(crate) fn forget_stations(&mut self, peer: LsrId, fec: PwFec, macs: Vec<MacAddress>) {
        let wire = fec.id.and_then(|id| self.wires.get((peer, id)));
        self.out.extend(wire.map(|wire| Output::WithdrawStations(wire.name, macs)));
    }
}
