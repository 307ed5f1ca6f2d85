//! Our labels at one peer: what it holds, what it has asked for, and what it has yet to release.
//!
//! Nothing queues for a slow peer but the names of FECs: what it is told of each is worked out when
//! there is room to send it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weft_types::{Afi, Label};

use super::{MAX_MAPPINGS, Profile};
use crate::bindings::Bindings;
use crate::instance::Scene;
use crate::packet::{Fec, Kind, Message, Notification, Reference, Selection, Status};
use crate::session::{Ending, Session};

#[derive(Default)]
pub(crate) struct Upstream {
    /// The mappings of ours that it holds.
    pub sent: BTreeMap<IpNet, Label>,
    /// How many withdrawals of each mapping it has yet to answer.
    unreleased: BTreeMap<(IpNet, Label), u32>,
    /// The message ids of its label requests that wait for an answer.
    requests: BTreeMap<IpNet, u32>,
    /// The FECs of which it may know something out of date.
    due: BTreeSet<IpNet>,
    /// Those among them whose attributes have changed.
    altered: BTreeSet<IpNet>,
    /// It has been told that we have no labels.
    is_starved: bool,
}

/// Removes the mappings selected, and gives their prefixes.
pub(super) fn remove(mappings: &mut BTreeMap<IpNet, Label>, selection: &Selection) -> Vec<IpNet> {
    let mut prefixes = match &selection.fec {
        Fec::Prefixes(prefixes) => prefixes.clone(),
        Fec::Pseudowire(_) => Vec::new(),
        wildcard => mappings.keys().copied().filter(|it| wildcard.covers(*it)).collect(),
    };
    prefixes.retain(|prefix| {
        mappings.get(prefix).is_some_and(|label| selection.admits(*label))
            && mappings.remove(prefix).is_some()
    });
    prefixes
}

impl Upstream {
    /// Whether it may still send packets with this label of ours.
    pub(crate) fn holds(&self, prefix: IpNet, label: Label) -> bool {
        self.sent.get(&prefix) == Some(&label) || self.unreleased.contains_key(&(prefix, label))
    }

    /// Our offer for a FEC, or our hope of one, has changed.
    pub(crate) fn review(&mut self, prefix: IpNet, offer: Option<Label>) {
        if offer.is_some()
            || self.sent.contains_key(&prefix)
            || self.requests.contains_key(&prefix)
            || self.altered.contains(&prefix)
        {
            self.due.insert(prefix);
        } else {
            self.due.remove(&prefix);
        }
    }

    pub(super) fn review_all(&mut self, bindings: &Bindings) {
        let offered = bindings.offered().chain(self.requests.keys().copied());
        self.due.append(&mut offered.chain(self.sent.keys().copied()).collect());
    }

    /// The path of a FEC has changed, and not its label (appendix A, LMp.23 to LMp.26).
    pub(crate) fn alter(&mut self, prefix: IpNet) {
        if self.sent.contains_key(&prefix) {
            self.altered.insert(prefix);
            self.due.insert(prefix);
        }
    }

    /// We merge labels, and have asked the next hop already if we must. So nothing is passed on.
    pub(super) fn ask(
        &mut self,
        prefix: IpNet,
        about: Reference,
        profile: &Profile,
        session: &mut Session,
        scene: &Scene<'_>,
    ) {
        if scene.bindings.route(prefix).is_some() && profile.may_be_told(prefix, scene.config) {
            // It waits for the answer to its latest request, whatever it has asked before.
            self.requests.insert(prefix, about.id);
            self.due.insert(prefix);
        } else {
            session.notify(Status::NO_ROUTE, about);
        }
    }

    /// RFC 5918 §4
    pub(super) fn ask_for_all(
        &mut self,
        afi: Afi,
        about: Reference,
        profile: &Profile,
        scene: &Scene<'_>,
    ) {
        for prefix in scene.bindings.offered().filter(|it| Afi::of(it.addr()) == afi) {
            if profile.may_be_told(prefix, scene.config) {
                self.requests.entry(prefix).or_insert(about.id);
                self.due.insert(prefix);
            }
        }
    }

    /// §3.5.9.1: a request that has had its answer cannot be aborted.
    pub(super) fn abort(
        &mut self,
        prefix: IpNet,
        id: u32,
        about: Reference,
        session: &mut Session,
    ) {
        if self.requests.get(&prefix) == Some(&id) {
            self.requests.remove(&prefix);
            let aborted = Notification::new(Status::REQUEST_ABORTED, about);
            session.send(Message::Notification(Notification { request: Some(id), ..aborted }));
        }
    }

    /// A release that answers a withdrawal leaves alone a mapping that we have sent since. One for
    /// a loop may have crossed the mapping that ends the loop, so the peer is kept up to date.
    pub(super) fn release(&mut self, mut selection: Selection) {
        match &mut selection.fec {
            _ if selection.reason == Some(Status::LOOP_DETECTED) => return,
            Fec::Pseudowire(_) => return,
            Fec::Prefixes(prefixes) => {
                prefixes.retain(|prefix| !self.count_answer(*prefix, selection.label));
            }
            _ => self.unreleased.retain(|(prefix, label), _| {
                !selection.fec.covers(*prefix) || !selection.admits(*label)
            }),
        }
        remove(&mut self.sent, &selection);
    }

    /// Whether a withdrawal was waiting for it.
    fn count_answer(&mut self, prefix: IpNet, label: Option<Label>) -> bool {
        let (least, most) = label.map_or((Label::from_bits(0), Label::MAX), |label| (label, label));
        let Some((&key, count)) =
            self.unreleased.range_mut((prefix, least)..=(prefix, most)).next()
        else {
            return false;
        };
        *count -= 1;
        if *count == 0 {
            self.unreleased.remove(&key);
        }
        true
    }

    pub(super) fn advertise(
        &mut self,
        profile: &Profile,
        session: &mut Session,
        scene: &Scene<'_>,
    ) -> Result<(), Ending> {
        if !scene.bindings.is_exhausted && std::mem::take(&mut self.is_starved) {
            session.notify(Status::LABEL_RESOURCES_AVAILABLE, Reference::default());
        }
        while session.has_room()
            && let Some(prefix) = self.due.pop_first()
        {
            self.advertise_fec(prefix, profile.may_be_told(prefix, scene.config), session, scene);
        }
        if self.unreleased.len() > MAX_MAPPINGS {
            return Err(Ending::shutdown("the peer does not release labels"));
        }
        Ok(())
    }

    fn advertise_fec(
        &mut self,
        prefix: IpNet,
        may_be_told: bool,
        session: &mut Session,
        scene: &Scene<'_>,
    ) {
        let fec = scene.bindings.fecs.get(&prefix).filter(|it| may_be_told && it.route.is_some());
        let (held, is_altered) = (self.sent.get(&prefix).copied(), self.altered.remove(&prefix));
        let is_wanted =
            !session.is_on_demand || held.is_some() || self.requests.contains_key(&prefix);
        let offer = fec.and_then(|fec| fec.offer).filter(|_| is_wanted);
        if let Some(old) = held.filter(|old| Some(*old) != offer) {
            self.sent.remove(&prefix);
            let count = self.unreleased.entry((prefix, old)).or_default();
            *count = count.saturating_add(1);
            session.send(Message::Withdraw(Selection::one(prefix, old)));
        }
        let status = match (fec, offer) {
            (Some(fec), Some(label)) => {
                let request = self.requests.remove(&prefix);
                if self.sent.insert(prefix, label).is_none() || request.is_some() || is_altered {
                    let attributes = fec.attributes.as_deref().cloned().unwrap_or_default();
                    session.send(Message::Mapping {
                        prefixes: vec![prefix],
                        label,
                        request,
                        attributes,
                    });
                }
                return;
            }
            (None, _) => Status::NO_ROUTE,
            (Some(fec), None) if fec.installed.local.is_none() && scene.bindings.is_exhausted => {
                Status::NO_LABEL_RESOURCES
            }
            (Some(_), None) => return,
        };
        if let Some(id) = self.requests.remove(&prefix) {
            self.is_starved |= status == Status::NO_LABEL_RESOURCES;
            session.notify(status, Reference { id, kind: Kind::Request as u16 });
        }
    }
}
