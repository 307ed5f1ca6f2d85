//! An established session's routes, in and out.

use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;

use super::history::hex;
use super::{Ending, Neighbor, Turn};
use crate::packet::{self, AfiSafi, Announcement, Code, Dialect, Families, Kind, Update};
use crate::rib::{Audience, Intake, Outbound, Refusal, Rib, Sender, TableId};
use crate::session::{Session, State, after};

const NOT_NEGOTIATED: &str = "address family not negotiated";

impl Neighbor {
    fn table(&self, family: AfiSafi) -> TableId {
        TableId::of(self.id.0, family)
    }

    pub(crate) fn established(&self) -> Option<&Session> {
        self.sessions.iter().find(|session| session.state == State::Established)
    }

    /// Those in which routes may pass now.
    pub(crate) fn families(&self) -> Families {
        self.established().map(Session::families).unwrap_or_default()
    }

    /// Joins the tables, or tells them of new terms.
    pub(crate) fn join_tables(&mut self, turn: &mut Turn<'_>) {
        let is_constrained = self.families().contains(AfiSafi::Constraint);
        for family in self.families().iter() {
            let Some((intake, audience)) = self.terms(family, turn) else { continue };
            if turn.rib.attach(
                self.table(family),
                intake,
                audience,
                is_constrained && family.is_vpn(),
            ) {
                self.ask_again(family);
            }
        }
    }

    fn terms(&self, family: AfiSafi, turn: &Turn<'_>) -> Option<(Intake, Audience)> {
        let (session, local, config) = (self.established()?, self.local.ok()?, &self.config);
        let (agreement, terms, (vrf, address)) =
            (session.agreement.as_ref()?, config.terms(family), self.id);
        let own_next_hop = match agreement.sending.extends(family) {
            true => session.local_address,
            false => turn.interfaces.next_hop(vrf, [session.local_address?, address], family),
        };
        // RFC 9234 §5
        let role = agreement.ours.role.filter(|_| family.is_unicast());
        let link_local = own_next_hop.filter(|_| family != AfiSafi::Constraint);
        let link_local =
            link_local.and_then(|it| turn.interfaces.with_link_local(vrf, it, address));
        let (theirs, external) = (agreement.theirs, config.is_external());
        let [lacks_inbound_policy, lacks_outbound_policy] = config.lacks_policy(family);
        let sender = Sender {
            session: session.id,
            family,
            vrf,
            address,
            asn: theirs.asn,
            router_id: theirs.router_id,
            external,
            is_fellow: config.is_fellow(),
            is_client: terms.is_client && config.is_internal(),
            is_served: terms.is_served,
            must_be_connected: config.must_be_connected(),
        };
        let intake = Intake {
            sender: Rc::new(sender),
            dialect: agreement.receiving,
            terms: terms.inward(),
            role,
            is_draining: config.is_draining,
            confederation: config.confederation,
            router_as: config.router_as,
            local_as: config.local_as,
            router_id: local.router_id,
            cluster_id: local.cluster_id,
            own_next_hop,
            lacks_policy: lacks_inbound_policy,
            enforces_first_as: config.enforces_first_as,
            // What cannot be asked for again must be kept.
            keeps_refused: terms.keeps_refused || !theirs.route_refresh,
        };
        let reads_peer = terms.outbound.route_map.as_ref().is_some_and(|map| map.reads_peer());
        let audience = Audience {
            family,
            dialect: Dialect { link_local, ..agreement.sending },
            terms: terms.outward(),
            is_fellow: config.is_fellow(),
            role,
            is_draining: config.is_draining,
            fixed_med: config.fixed_med,
            avoided_as: (config.avoids_loops && !config.is_internal()).then_some(theirs.asn),
            router_as: config.home_as(),
            local_as: config.local_as,
            router_id: local.router_id,
            cluster_id: local.cluster_id,
            own_next_hop,
            selection: local.selection,
            reflects_between_clients: local.reflects_between_clients,
            edits_reflected: local.edits_reflected,
            lacks_policy: lacks_outbound_policy,
            remote_as: (terms.as_override || terms.private_as.is_some()).then_some(theirs.asn),
            peer: reads_peer.then_some(address),
        };
        Some((intake, audience))
    }

    pub(super) fn note_fault(
        &mut self,
        reason: impl std::fmt::Display,
        message: &[u8],
        turn: &Turn<'_>,
    ) {
        let (vrf, address) = self.id;
        if let Some(fault) = self.history.note_fault(turn.now, reason, message) {
            tracing::warn!(%vrf, "{} in a message from {address}: {}", fault.reason, hex(&fault.message));
        }
    }

    pub(super) fn update(
        &mut self,
        at: usize,
        update: Update,
        message: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<(), Ending> {
        let (families, peer) = (self.sessions[at].families(), self.id.1);
        if let Some(fault) = update.fault {
            self.note_fault(fault, message, turn);
        }
        if update.has_unknown_family {
            self.history.discard(NOT_NEGOTIATED, 1);
        }
        for (family, routes) in update.withdrawn {
            match families.contains(family) {
                true => turn.rib.forget(self.table(family), peer, &routes),
                false => _ = self.history.discard(NOT_NEGOTIATED, routes.len()),
            }
        }
        for Announcement { family, attributes, routes } in update.announced {
            if !families.contains(family) {
                self.history.discard(NOT_NEGOTIATED, routes.len());
                continue;
            }
            let mut refusals = SmallVec::<[Refusal; 32]>::new();
            turn.rib.learn(self.table(family), peer, attributes, &routes, |it| refusals.push(it));
            refusals
                .chunk_by(PartialEq::eq)
                .for_each(|run| _ = self.history.discard(run[0], run.len()));
            self.check_limit(at, family, turn)?;
        }
        if let Some(family) = update.end_of_rib.filter(|family| families.contains(*family)) {
            let session = &mut self.sessions[at];
            session.ended.set(family, true);
            session.asks_until.take_if(|_| family == AfiSafi::Constraint);
            self.keep_stale(self.stale.those(|other| other != family), turn);
        }
        Ok(())
    }

    /// New policy may have let more routes in.
    pub(crate) fn enforce_limits(&mut self, turn: &mut Turn<'_>) {
        let Some(at) = self.sessions.iter().position(|it| it.state == State::Established) else {
            return;
        };
        if let Err(ending) =
            self.families().iter().try_for_each(|it| self.check_limit(at, it, turn))
        {
            self.end(self.sessions[at].id, ending, turn);
        }
    }

    /// RFC 4486 §4
    fn check_limit(&mut self, at: usize, family: AfiSafi, turn: &Turn<'_>) -> Result<(), Ending> {
        let (vrf, address) = self.id;
        let Some((terms, limit)) =
            self.config.terms.get(&family).and_then(|it| Some((it, it.limit?)))
        else {
            return Ok(());
        };
        let Some(link) = turn.rib.table(self.table(family)).and_then(|it| it.link(address)) else {
            return Ok(());
        };
        // Refused routes that nobody asked to keep must not be a way round the limit.
        let counts_refused = limit.counts_refused || !terms.keeps_refused;
        let (count, most) =
            (link.accepted + link.refused * usize::from(counts_refused), limit.most);
        let is_near = count as u64 * 100 > u64::from(most) * u64::from(limit.warning_percent);
        let warned = &mut self.sessions[at].warned;
        if is_near && !warned.contains(family) {
            tracing::warn!(%vrf, "{address} has given {count} {family} routes, of at most {most}");
            warned.set(family, true);
        }
        if count <= most as usize || limit.only_warns {
            return Ok(());
        }
        let pause = |minutes| turn.now + Duration::from_mins(u64::from(minutes));
        self.barred = Some(limit.restart_minutes.map(pause));
        let (afi, safi) = family.to_wire();
        let data = [&afi.to_be_bytes()[..], &[safi], &most.to_be_bytes()].concat();
        Err(Code::TOO_MANY_PREFIXES.with(&data).into())
    }

    /// RFC 2918 §4
    pub(super) fn refresh(&mut self, family: Option<AfiSafi>, turn: &mut Turn<'_>) {
        match family.filter(|family| self.families().contains(*family)) {
            Some(family) => turn.rib.resend(self.table(family), self.id.1),
            None => _ = self.history.discard(NOT_NEGOTIATED, 1),
        }
    }

    /// Asks for a family's routes again, unless the refused ones have been kept anyway.
    pub(crate) fn ask_again(&mut self, family: AfiSafi) {
        for session in self.sessions.iter_mut().filter(|it| it.families().contains(family)) {
            if session.agreement.as_ref().is_some_and(|it| it.theirs.route_refresh) {
                session.asking.set(family, true);
            }
        }
    }

    fn has_updates(&self, session: &Session, rib: &Rib) -> bool {
        let is_due = |family| {
            rib.has_updates_for(self.table(family), self.id.1, session.may_end(family, rib))
        };
        session.quiet_until.is_none() && session.families().iter().any(is_due)
    }

    fn outbounds<'a>(
        &self,
        families: Families,
        rib: &'a Rib,
    ) -> impl Iterator<Item = &'a Outbound> {
        families
            .iter()
            .filter_map(|it| rib.table(self.table(it))?.link(self.id.1)?.outbound.as_ref())
    }

    pub(crate) fn is_owed_end_of_rib(&self, rib: &Rib) -> bool {
        self.outbounds(self.families(), rib).any(|outbound| outbound.owes_end_of_rib)
    }

    /// It restarts, or has yet to be sent some change of a labelled route.
    pub(crate) fn may_have_old_labels(&self, rib: &Rib) -> bool {
        let labelled = self.families().those(AfiSafi::has_labels);
        let is_writing = self.established().is_some_and(|it| it.is_writing) && !labelled.is_empty();
        is_writing
            || self.stale.iter().any(AfiSafi::has_labels)
            || self.outbounds(labelled, rib).any(|it| it.is_behind() || it.owes_end_of_rib)
    }

    /// Whether `write` has something to do.
    pub(crate) fn can_write(&self, rib: &Rib) -> bool {
        let has_own = |it: &Session| !it.outbound.is_empty() || !it.asking.is_empty();
        self.sessions.iter().any(|it| !it.is_writing && (has_own(it) || self.has_updates(it, rib)))
    }

    /// Updates are made only when the last ones have been written.
    pub(crate) fn write(&mut self, turn: &mut Turn<'_>) {
        let (vrf, peer) = self.id;
        for at in 0..self.sessions.len() {
            let (session, mut chunks) = (&mut self.sessions[at], Vec::new());
            if session.is_writing {
                continue;
            }
            for family in std::mem::take(&mut session.asking).iter() {
                packet::route_refresh(&mut session.outbound, family);
                self.history.count_sent(Kind::RouteRefresh, 1);
            }
            for family in session.families().iter().filter(|_| session.quiet_until.is_none()) {
                let (table, may_end) =
                    (TableId::of(vrf, family), session.may_end(family, turn.rib));
                let Some(queue) = turn.rib.updates_for(table, peer, may_end) else { continue };
                self.history.count_sent(Kind::Update, queue.messages);
                chunks.extend(queue.chunks);
            }
            if !chunks.is_empty() && !self.has_updates(&self.sessions[at], turn.rib) {
                self.sessions[at].quiet_until = after(turn.now, self.config.advertisement_interval);
            }
            self.sessions[at].flush(chunks, turn.out);
        }
    }
}
