//! What has passed over one session (RFC 5036 §3.5.5 to §3.5.11).

mod downstream;
mod pseudowires;
mod upstream;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use weft_types::{Afi, IfName, Label};

use crate::bindings::{Bindings, Route};
use crate::config::{Config, explicit_null, is_link_local};
use crate::instance::Scene;
use crate::packet::{
    Attributes, Capabilities, Fec, FecType, LsrId, Message, Reference, Selection, Status,
};
use crate::session::{Ending, Session};
use downstream::{Downstream, Wish};
pub(crate) use pseudowires::{Exchange, Wanted};
use upstream::Upstream;

pub(crate) const MAX_MAPPINGS: usize = 1 << 18;
pub(crate) const MAX_ADDRESSES: usize = 1 << 16;

pub(crate) struct Peer {
    pub profile: Profile,
    /// It as one who takes our labels.
    pub upstream: Upstream,
    /// It as one who gives us labels.
    pub downstream: Downstream,
    pub pseudowires: Exchange,
    /// It has sent all its labels for IPv4, or has had the time to (RFC 5443 §2).
    pub is_synchronized: bool,
    pub is_due_addresses: bool,
    /// Set while it may yet confirm what it said in its last session.
    pub stale_until: Option<Instant>,
    stale_addresses: BTreeSet<IpAddr>,
    sent_addresses: BTreeSet<IpAddr>,
    /// The End-of-LIBs that follow what is due (RFC 5919 §5).
    endings: BTreeSet<FecType>,
}

/// Who a peer is, as far as labels go.
pub(crate) struct Profile {
    pub id: LsrId,
    /// From its Address messages.
    pub addresses: BTreeSet<IpAddr>,
    /// Whence its link hellos come.
    pub sources: Vec<(IpAddr, IfName)>,
    /// Those that it is told of (RFC 7552 §7).
    families: &'static [Afi],
}

impl Profile {
    /// RFC 7552 §8: a link-local address names a peer only on a link where it is heard.
    pub(crate) fn is_gateway(&self, hop @ (gateway, link): (IpAddr, IfName)) -> bool {
        let is_there = || self.sources.iter().any(|(_, own)| *own == link);
        self.sources.contains(&hop)
            || self.addresses.contains(&gateway) && (!is_link_local(gateway) || is_there())
    }

    pub(crate) fn is_next_hop(&self, route: Option<&Route>, config: &Config) -> bool {
        route.is_some_and(|route| route.label_switchers(config).any(|hop| self.is_gateway(hop)))
    }

    fn may_be_told(&self, prefix: IpNet, config: &Config) -> bool {
        let afi = Afi::of(prefix.addr());
        let policy = config.label_policy(afi).filter(|_| self.families.contains(&afi));
        policy.is_some_and(|it| it.allocates(prefix) && it.advertise.admits(self.id, prefix))
    }

    fn wish(&self, prefix: IpNet, route: Option<&Route>, config: &Config) -> Wish {
        let afi = Afi::of(prefix.addr());
        match config.label_policy(afi) {
            Some(policy) if policy.accept.admits(self.id, prefix) => {}
            _ => return Wish::Unwanted,
        }
        if self.families.contains(&afi) && self.is_next_hop(route, config) {
            Wish::Needed
        } else if config.mode.is_conservative {
            Wish::Unwanted
        } else {
            Wish::Welcome
        }
    }
}

impl Peer {
    /// It is told nothing before [`Self::set_families`].
    pub(crate) fn new(id: LsrId) -> Self {
        Self {
            profile: Profile { id, addresses: BTreeSet::new(), sources: Vec::new(), families: &[] },
            upstream: Upstream::default(),
            downstream: Downstream::default(),
            pseudowires: Exchange::default(),
            is_synchronized: false,
            is_due_addresses: false,
            stale_until: None,
            stale_addresses: BTreeSet::new(),
            sent_addresses: BTreeSet::new(),
            endings: [FecType::PSEUDOWIRES].into(),
        }
    }

    /// RFC 3478 §3.3: what came over the last session counts as if it had come over this one.
    pub(crate) fn succeed(&mut self, old: Self, until: Instant) {
        self.stale_addresses.clone_from(&old.profile.addresses);
        self.profile.addresses = old.profile.addresses;
        self.downstream.stale = old.downstream.received.keys().copied().collect();
        self.downstream.received = old.downstream.received;
        self.downstream.attributes = old.downstream.attributes;
        (self.is_synchronized, self.stale_until) = (old.is_synchronized, Some(until));
    }

    pub(crate) fn drop_stale(&mut self, bindings: &mut Bindings) {
        self.profile.addresses.retain(|address| !self.stale_addresses.contains(address));
        if !std::mem::take(&mut self.stale_addresses).is_empty() {
            bindings.touch_all();
        }
        self.downstream.drop_stale(bindings);
    }

    pub(crate) fn set_families(&mut self, families: &'static [Afi], scene: &mut Scene<'_>) {
        let old = std::mem::replace(&mut self.profile.families, families);
        if old != families {
            let new = families.iter().filter(|afi| !old.contains(afi));
            self.endings.extend(new.map(|afi| FecType::Prefix(*afi)));
            self.is_due_addresses = true;
            self.upstream.review_all(scene.bindings);
            self.follow_all_routes(scene);
        }
    }

    /// The routes whose next hop it is may have changed. That means nothing while it has given us
    /// no label, and would need no asking.
    fn follow_all_routes(&self, scene: &mut Scene<'_>) {
        let Downstream { received, has_released, .. } = &self.downstream;
        if !received.is_empty() || *has_released || scene.config.mode.is_on_demand {
            scene.bindings.touch_all();
        }
    }

    /// The filters or the retention have changed. What we gave back, we may want now (RFC 5918 §6).
    pub(crate) fn reconsider(&mut self, session: &mut Session, scene: &mut Scene<'_>) {
        self.upstream.review_all(scene.bindings);
        self.downstream.received.keys().for_each(|prefix| scene.bindings.touch(*prefix));
        let keeps_all = !session.is_on_demand && !scene.config.mode.is_conservative;
        if keeps_all
            && self.downstream.has_released
            && session.capabilities.has(Capabilities::TYPED_WILDCARD)
        {
            for afi in self.profile.families {
                session.send(Message::Request(
                    Fec::Typed(FecType::Prefix(*afi)),
                    Attributes::OF_REQUEST,
                ));
            }
        }
    }

    /// Asks for its label for a FEC or gives that back, as the route now demands.
    pub(crate) fn follow_route(
        &mut self,
        prefix: IpNet,
        route: Option<&Route>,
        session: &mut Session,
        config: &Config,
    ) {
        self.downstream.pursue(prefix, self.profile.wish(prefix, route, config), session);
    }

    pub(crate) fn receive(
        &mut self,
        (about, message): (Reference, Message),
        session: &mut Session,
        scene: &mut Scene<'_>,
    ) -> Result<(), Ending> {
        let lacks_family = |prefixes: &[IpNet]| {
            prefixes.iter().any(|it| !scene.config.families.contains_key(&Afi::of(it.addr())))
        };
        match message {
            Message::Address(addresses) => {
                addresses.iter().for_each(|address| _ = self.stale_addresses.remove(address));
                self.profile.addresses.extend(addresses);
                if self.profile.addresses.len() > MAX_ADDRESSES {
                    return Err(Ending::shutdown("the peer has too many addresses"));
                }
                self.follow_all_routes(scene);
            }
            Message::AddressWithdraw(addresses) => {
                addresses.iter().for_each(|address| _ = self.profile.addresses.remove(address));
                self.follow_all_routes(scene);
            }
            Message::Mapping { prefixes, .. } if lacks_family(&prefixes) => {
                self.downstream.has_released = true;
                session.refuse(Status::UNSUPPORTED_FAMILY, about)?;
            }
            Message::Mapping { prefixes, label, .. }
                if !prefixes.iter().all(|it| suits(label, *it)) =>
            {
                session.refuse(Status::MALFORMED_TLV, about)?;
            }
            Message::Mapping { prefixes, label, request, attributes } => {
                // RFC 7552 §7.2
                for prefix in prefixes.into_iter().filter(|it| !is_never_fec(*it)) {
                    // Otherwise a label is taken alike, whether or not it is a next hop's.
                    let is_choosy =
                        scene.config.mode.is_conservative || session.terms.loop_limit.is_some();
                    let route = is_choosy.then(|| scene.bindings.route(prefix)).flatten();
                    let wish = self.profile.wish(prefix, route, scene.config);
                    let mapping = (label, request, &attributes);
                    self.downstream.learn(prefix, mapping, wish, session, scene);
                }
            }
            Message::Withdraw(selection) => {
                self.downstream.forget(&selection, scene.bindings);
                self.pseudowires.forget(self.profile.id, &selection, scene);
                session.send(Message::Release(Selection { reason: None, ..selection }));
            }
            Message::Release(selection) => {
                self.pseudowires.release(&selection);
                self.upstream.release(selection);
            }
            Message::Request(Fec::Prefixes(prefixes), _) if lacks_family(&prefixes) => {
                session.refuse(Status::UNSUPPORTED_FAMILY, about)?;
            }
            Message::Request(Fec::Prefixes(prefixes), attributes) => {
                for prefix in prefixes {
                    // Appendix A, LRq.1 to LRq.3: it asks us, and we would ask it.
                    if session.is_loop(&attributes)
                        || self.profile.is_next_hop(scene.bindings.route(prefix), scene.config)
                    {
                        session.notify(Status::LOOP_DETECTED, about);
                    } else {
                        self.upstream.ask(prefix, about, &self.profile, session, scene);
                    }
                }
            }
            Message::Request(Fec::Typed(kind @ FecType::Prefix(afi)), _) => {
                self.upstream.ask_for_all(afi, about, &self.profile, scene);
                self.endings.insert(kind);
            }
            Message::Request(fec, _) => {
                if let Fec::Typed(_) = fec {
                    self.endings.insert(FecType::PSEUDOWIRES);
                }
                self.pseudowires.ask(self.profile.id, &fec, about, session, scene);
            }
            Message::Abort { prefix, request } => {
                self.upstream.abort(prefix, request, about, session)
            }
            Message::Notification(advice) => self.downstream.heed(scene.now, advice),
            Message::EndOfLib(kind) => self.is_synchronized |= kind == FecType::Prefix(Afi::Ipv4),
            Message::PwMapping(mapping) if mapping.label.is_reserved() => {
                session.refuse(Status::MALFORMED_TLV, about)?;
            }
            Message::PwMapping(mapping) => {
                self.pseudowires.learn(self.profile.id, mapping, session, scene);
            }
            Message::PwStatus(fec, faults) => {
                self.pseudowires.set_faults(self.profile.id, fec, faults, scene);
            }
            Message::MacWithdraw(fec, macs) => scene.forget_stations(self.profile.id, fec, macs),
            Message::Hello(_)
            | Message::Init(_)
            | Message::Keepalive
            | Message::Capability { .. } => {}
        }
        Ok(())
    }

    /// Brings the peer up to date, as far as there is room. Addresses go first (§3.5.5.1).
    pub(crate) fn flush(&mut self, session: &mut Session, scene: &Scene<'_>) -> Result<(), Ending> {
        if session.has_room() && std::mem::take(&mut self.is_due_addresses) {
            let is_told = |address: &&IpAddr| self.profile.families.contains(&Afi::of(**address));
            let new = scene.addresses.iter().filter(is_told).copied().collect();
            send_addresses(session, Message::AddressWithdraw, &self.sent_addresses - &new);
            send_addresses(session, Message::Address, &new - &self.sent_addresses);
            self.sent_addresses = new;
        }
        self.downstream.send_requests(scene.now, session);
        self.upstream.advertise(&self.profile, session, scene)?;
        if session.has_room() && scene.has_all_labels() {
            let endings = std::mem::take(&mut self.endings);
            if session.capabilities.has(Capabilities::UNRECOGNIZED_NOTIFICATION) {
                endings.into_iter().for_each(|kind| _ = session.send(Message::EndOfLib(kind)));
            }
        }
        Ok(())
    }
}

fn suits(label: Label, prefix: IpNet) -> bool {
    !label.is_reserved() || label == Label::IMPLICIT_NULL || label == explicit_null(prefix)
}

fn is_never_fec(prefix: IpNet) -> bool {
    is_link_local(prefix.addr()) || prefix.addr().to_canonical() != prefix.addr()
}

fn send_addresses(session: &mut Session, kind: fn(Vec<IpAddr>) -> Message, set: BTreeSet<IpAddr>) {
    for family in Vec::from_iter(set).chunk_by(|a, b| a.is_ipv4() == b.is_ipv4()) {
        let size = if family.iter().any(IpAddr::is_ipv4) { 4 } else { 16 };
        for addresses in family.chunks(session.writer.room() / size) {
            session.send(kind(addresses.to_vec()));
        }
    }
}
