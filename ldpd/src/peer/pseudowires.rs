//! The pseudowire labels of one session, and what they negotiate (RFC 8077 §6, §7).

use std::collections::BTreeMap;

use weft_types::Label;

use super::MAX_MAPPINGS;
use crate::discard::Discard;
use crate::instance::Scene;
use crate::packet::pseudowire::{ANY_PW_TYPE, Vccv};
use crate::packet::{
    Attributes, Faults, Fec, FecType, LsrId, Message, PwFec, PwMapping, Reference, Selection,
    Status,
};
use crate::session::Session;

/// Our end of a pseudowire, as config and the router's state would have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub label: Label,
    pub kind: u16,
    pub mtu: u16,
    pub control_word: bool,
    pub status: bool,
    pub faults: Faults,
}

/// All by PW id.
#[derive(Default)]
pub(crate) struct Exchange {
    /// Retention is always liberal (§4).
    pub received: BTreeMap<u32, PwMapping>,
    own: BTreeMap<u32, Own>,
    /// How many withdrawals of each label it has yet to answer.
    unreleased: BTreeMap<Label, u32>,
}

#[derive(Default, PartialEq, Eq)]
struct Own {
    sent: Option<PwMapping>,
    /// The id of its label request that waits for an answer.
    request: Option<u32>,
    /// We have declined the control word, so its own mapping may not show what it prefers.
    has_declined: bool,
}

/// A PWid element without an id names a group (§6.5).
fn covers(fec: &Fec, own: PwFec) -> bool {
    match *fec {
        Fec::Wildcard => true,
        Fec::Typed(FecType::Pseudowire(kind)) => kind == ANY_PW_TYPE || kind == own.kind,
        Fec::Pseudowire(PwFec { id: None, group, .. }) => group == own.group,
        Fec::Pseudowire(PwFec { id, kind, .. }) => (id, kind) == (own.id, own.kind),
        Fec::Typed(FecType::Prefix(_)) | Fec::Prefixes(_) => false,
    }
}

/// The PW ids among which those of a FEC lie.
fn ids(fec: &Fec) -> Option<std::ops::RangeInclusive<u32>> {
    match *fec {
        Fec::Pseudowire(PwFec { id: Some(id), .. }) => Some(id..=id),
        Fec::Typed(FecType::Prefix(_)) | Fec::Prefixes(_) => None,
        _ => Some(0..=u32::MAX),
    }
}

fn selection(mapping: PwMapping) -> Selection {
    Selection::new(Fec::Pseudowire(mapping.fec), Some(mapping.label))
}

impl Exchange {
    pub(crate) fn sent(&self, id: u32) -> Option<PwMapping> {
        self.own.get(&id)?.sent
    }

    /// Whether it has sent a mapping, and need not send another without the control word.
    pub(crate) fn is_settled(&self, id: u32) -> bool {
        let declines = self.sent(id).is_some_and(|ours| !ours.fec.has_control_word);
        self.received.get(&id).is_some_and(|theirs| !(theirs.fec.has_control_word && declines))
    }

    /// Whether it may still send frames with this label, which we have withdrawn.
    pub(crate) fn holds(&self, label: Label) -> bool {
        self.unreleased.contains_key(&label)
    }

    /// Tells the peer whatever has changed of one pseudowire.
    pub(crate) fn review(&mut self, id: u32, wanted: Option<Wanted>, session: &mut Session) {
        let mut own = self.own.remove(&id).unwrap_or_default();
        if let Some(wanted) = wanted.filter(|it| it.control_word && own.has_declined) {
            self.renegotiate(id, wanted.kind, own.sent.take(), session);
        }
        own.has_declined = wanted.map_or(own.has_declined, |it| !it.control_word);
        let offer = wanted.and_then(|wanted| self.offer(id, wanted, own.sent));
        let without_faults =
            |it: PwMapping| PwMapping { faults: it.faults.map(|_| Faults::NONE), ..it };
        if let Some(old) =
            own.sent.take_if(|old| Some(without_faults(*old)) != offer.map(without_faults))
        {
            // §7.2: we have offered the control word, and it has not.
            let is_overruled = wanted.is_some_and(|it| it.control_word && it.label == old.label)
                && offer.is_some_and(|new| old.fec.has_control_word && !new.fec.has_control_word);
            self.withdraw(old, is_overruled.then_some(Status::WRONG_C_BIT), session);
        }
        match (std::mem::replace(&mut own.sent, offer), offer) {
            (old, Some(new)) if old.is_none() || own.request.is_some() => {
                session.send(Message::PwMapping(PwMapping { request: own.request.take(), ..new }));
            }
            (Some(old), Some(new)) if old.faults != new.faults => {
                session.send(Message::PwStatus(new.fec, new.faults.unwrap_or_default()));
            }
            _ => {}
        }
        if own != Own::default() {
            self.own.insert(id, own);
        }
    }

    fn offer(&self, id: u32, wanted: Wanted, sent: Option<PwMapping>) -> Option<PwMapping> {
        let theirs = self.received.get(&id).filter(|it| it.fec.kind == wanted.kind);
        // §7.2: once either end has gone without it, both do.
        let has_control_word = wanted.control_word
            && theirs.into_iter().chain(&sent).all(|it| it.fec.has_control_word);
        // §6.3.3: unless both send a status, a fault is told by withdrawing the label.
        let has_status = wanted.status && theirs.is_none_or(|it| it.faults.is_some());
        let in_band = if has_control_word { Vccv::IN_CONTROL_WORD } else { 0 };
        let channels = in_band | Vccv::BY_ROUTER_ALERT | Vccv::BY_TTL;
        (has_status || wanted.faults == Faults::NONE).then_some(PwMapping {
            fec: PwFec { has_control_word, kind: wanted.kind, group: 0, id: Some(id) },
            label: wanted.label,
            mtu: Some(wanted.mtu),
            vccv: Some(Vccv { channels, checks: Vccv::LSP_PING }),
            faults: wanted.status.then_some(wanted.faults),
            request: None,
        })
    }

    /// §7.3: both labels go, and a request has the peer begin again from its preference.
    fn renegotiate(&mut self, id: u32, kind: u16, sent: Option<PwMapping>, session: &mut Session) {
        if let Some(theirs) = self.received.remove(&id) {
            session.send(Message::Release(selection(theirs)));
        }
        sent.into_iter().for_each(|old| self.withdraw(old, None, session));
        let fec = PwFec { has_control_word: true, kind, group: 0, id: Some(id) };
        session.send(Message::Request(Fec::Pseudowire(fec), Attributes::default()));
    }

    /// One for a wrong C bit need not be answered, and its label stays in use.
    fn withdraw(&mut self, old: PwMapping, reason: Option<Status>, session: &mut Session) {
        if reason.is_none() {
            let count = self.unreleased.entry(old.label).or_default();
            *count = count.saturating_add(1);
        }
        session.send(Message::Withdraw(Selection { reason, ..selection(old) }));
    }

    /// A mapping that we have not withdrawn stays as sent: a peer that wants it again will ask.
    pub(super) fn release(&mut self, selection: &Selection) {
        match (ids(&selection.fec), selection.label) {
            (None, _) => {}
            (Some(_), Some(label)) => {
                self.unreleased.entry(label).and_modify(|count| *count -= 1);
                self.unreleased.extract_if(label..=label, |_, count| *count == 0).for_each(drop);
            }
            // The rest that every label takes covers any that this did not mean.
            (Some(_), None) => self.unreleased.clear(),
        }
    }

    pub(super) fn ask(
        &mut self,
        peer: LsrId,
        fec: &Fec,
        about: Reference,
        session: &mut Session,
        scene: &mut Scene<'_>,
    ) {
        match *fec {
            Fec::Pseudowire(PwFec { id: Some(id), .. }) if scene.wires.has(peer, id) => {
                let own = self.own.entry(id).or_default();
                // §7.3. A mapping with the control word needs no second thoughts.
                own.sent.take_if(|sent| !sent.fec.has_control_word && !own.has_declined);
                own.request = Some(about.id);
                scene.wires.touch(peer, id);
            }
            Fec::Pseudowire(PwFec { id: Some(_), .. }) => session.notify(Status::NO_ROUTE, about),
            _ => {
                let sent = self.own.values().filter_map(|own| own.sent);
                for mapping in sent.filter(|it| covers(fec, it.fec)) {
                    session
                        .send(Message::PwMapping(PwMapping { request: Some(about.id), ..mapping }));
                }
            }
        }
    }

    pub(super) fn learn(
        &mut self,
        peer: LsrId,
        mapping: PwMapping,
        session: &mut Session,
        scene: &mut Scene<'_>,
    ) {
        let Some(id) = mapping.fec.id else { return };
        let has_room = self.received.len() < MAX_MAPPINGS || self.received.contains_key(&id);
        let unwanted = if has_room || scene.wires.has(peer, id) {
            self.received.insert(id, mapping).filter(|old| old.label != mapping.label)
        } else {
            session.counters.discards.count(Discard::TooManyMappings);
            Some(mapping)
        };
        unwanted.into_iter().for_each(|it| _ = session.send(Message::Release(selection(it))));
        scene.wires.touch(peer, id);
    }

    pub(super) fn forget(&mut self, peer: LsrId, selection: &Selection, scene: &mut Scene<'_>) {
        let Some(ids) = ids(&selection.fec) else { return };
        let is_meant = |_: &u32, it: &mut PwMapping| {
            covers(&selection.fec, it.fec) && selection.admits(it.label)
        };
        self.received.extract_if(ids, is_meant).for_each(|(id, _)| scene.wires.touch(peer, id));
    }

    pub(super) fn set_faults(
        &mut self,
        peer: LsrId,
        fec: PwFec,
        faults: Faults,
        scene: &mut Scene<'_>,
    ) {
        let fec = Fec::Pseudowire(fec);
        let Some(ids) = ids(&fec) else { return };
        for (id, mapping) in self.received.range_mut(ids).filter(|it| covers(&fec, it.1.fec)) {
            mapping.faults = Some(faults);
            scene.wires.touch(peer, *id);
        }
    }
}
