//! One peer's labels: which we keep, which we give back, and which we ask for (RFC 5036 appendix A).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weft_types::Label;

use super::MAX_MAPPINGS;
use super::upstream::remove;
use crate::bindings::Bindings;
use crate::discard::Discard;
use crate::instance::Scene;
use crate::neighbor::doubled;
use crate::packet::{Attributes, Fec, Message, Notification, Selection, Status};
use crate::session::Session;

/// How long a request that was refused waits. The peer's IGP is seldom far behind ours.
const DEFERRAL: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(30)];

/// What a peer's label for some FEC is to us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wish {
    Unwanted,
    Welcome,
    /// The peer is a next hop.
    Needed,
}

#[derive(Default)]
pub(crate) struct Downstream {
    pub received: BTreeMap<IpNet, Label>,
    /// Of those that came with any.
    pub attributes: BTreeMap<IpNet, Attributes>,
    /// Those that came over an earlier session.
    pub stale: BTreeSet<IpNet>,
    /// We have given back a mapping unasked, so a label that we lack may never come by itself.
    pub(super) has_released: bool,
    requests: BTreeMap<IpNet, Request>,
    /// The requests again, by their stage.
    due: BTreeSet<IpNet>,
    sent: BTreeMap<u32, IpNet>,
    deferred: BTreeSet<(Instant, IpNet)>,
    /// It has no labels, and will tell us when it has.
    is_starved: bool,
}

#[derive(Clone, Copy)]
struct Request {
    stage: Stage,
    failures: u8,
    /// Its last mapping was a loop.
    has_looped: bool,
    /// A release has followed it, which the peer may take for one of the answer.
    is_undone: bool,
    /// A label that came meanwhile, and was neither taken nor released.
    doubted: Option<Label>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Due,
    /// With the message id.
    Sent(u32),
    Deferred(Instant),
}

impl Request {
    const NEW: Self =
        Self { stage: Stage::Due, failures: 0, has_looped: false, is_undone: false, doubted: None };

    fn failed(self, now: Instant) -> Self {
        let stage = Stage::Deferred(now + doubled(DEFERRAL, self.failures));
        Self { stage, failures: self.failures.saturating_add(1), ..self }
    }
}

impl Downstream {
    /// Gives the earlier one.
    fn set_request(&mut self, prefix: IpNet, request: Option<Request>) -> Option<Request> {
        let old = self.requests.remove(&prefix);
        match old.map(|it| it.stage) {
            Some(Stage::Due) => _ = self.due.remove(&prefix),
            Some(Stage::Sent(id)) => _ = self.sent.remove(&id),
            Some(Stage::Deferred(until)) => _ = self.deferred.remove(&(until, prefix)),
            None => {}
        }
        match request.map(|it| it.stage) {
            Some(Stage::Due) => _ = self.due.insert(prefix),
            Some(Stage::Sent(id)) => _ = self.sent.insert(id, prefix),
            Some(Stage::Deferred(until)) => _ = self.deferred.insert((until, prefix)),
            None => {}
        }
        self.requests.extend(request.map(|it| (prefix, it)));
        old
    }

    fn set_stage(&mut self, prefix: IpNet, stage: Stage) {
        let request = self.requests.get(&prefix).copied().unwrap_or(Request::NEW);
        self.set_request(prefix, Some(Request { stage, is_undone: false, ..request }));
    }

    pub(crate) fn is_asked_for(&self, prefix: IpNet) -> bool {
        self.requests.contains_key(&prefix)
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deferred.first().map(|(until, _)| *until)
    }

    /// A.1.6 and A.1.7
    pub(super) fn pursue(&mut self, prefix: IpNet, wish: Wish, session: &mut Session) {
        if wish == Wish::Needed {
            let must_ask = session.is_on_demand || self.has_released;
            let has_label = self.received.contains_key(&prefix) && !self.stale.contains(&prefix);
            if must_ask && !has_label && !self.is_asked_for(prefix) {
                self.set_stage(prefix, Stage::Due);
            }
            return;
        }
        let request = self.set_request(prefix, None);
        if let Some(Request { stage: Stage::Sent(request), .. }) = request {
            session.send(Message::Abort { prefix, request });
        }
        if wish == Wish::Unwanted
            && let Some(label) = self.take(prefix).or(request.and_then(|it| it.doubted))
        {
            self.give_back(Selection::one(prefix, label), session);
        }
    }

    fn take(&mut self, prefix: IpNet) -> Option<Label> {
        self.attributes.remove(&prefix);
        // The peer does not know that we have a stale one, and must not be given it back.
        let is_stale = self.stale.remove(&prefix);
        self.received.remove(&prefix).filter(|_| !is_stale)
    }

    pub(super) fn drop_stale(&mut self, bindings: &mut Bindings) {
        for prefix in std::mem::take(&mut self.stale) {
            self.take(prefix);
            bindings.touch(prefix);
        }
    }

    fn give_back(&mut self, selection: Selection, session: &mut Session) {
        self.has_released = true;
        session.send(Message::Release(selection));
    }

    fn doubt(&mut self, prefix: IpNet, label: Label, stage: Stage) {
        let request = self.requests.get(&prefix).copied().unwrap_or(Request::NEW);
        self.set_request(prefix, Some(Request { stage, doubted: Some(label), ..request }));
    }

    /// A.1.2
    pub(super) fn learn(
        &mut self,
        prefix: IpNet,
        (label, answered, attributes): (Label, Option<u32>, &Attributes),
        wish: Wish,
        session: &mut Session,
        scene: &mut Scene<'_>,
    ) {
        let is_new = !self.received.contains_key(&prefix);
        let (held, request) = (self.take(prefix), self.requests.get(&prefix).copied());
        let stage = request.map(|it| it.stage);
        let is_answer = answered.is_some_and(|id| stage == Some(Stage::Sent(id)));
        let release = || Selection::one(prefix, label);
        scene.bindings.touch(prefix);
        if let Some(old) = held.filter(|old| *old != label) {
            session.send(Message::Release(Selection::one(prefix, old)));
        }

        if wish == Wish::Unwanted {
            self.give_back(release(), session);
        } else if session.is_loop(attributes) {
            session.counters.discards.count(Discard::Loop);
            self.give_back(Selection { reason: Some(Status::LOOP_DETECTED), ..release() }, session);
            let looped = Request { has_looped: true, ..request.unwrap_or(Request::NEW) };
            self.set_request(prefix, (wish == Wish::Needed).then(|| looped.failed(scene.now)));
        } else if self.received.len() >= MAX_MAPPINGS {
            session.counters.discards.count(Discard::TooManyMappings);
            self.give_back(release(), session);
            self.set_request(prefix, request.map(|it| it.failed(scene.now)));
        } else if is_answer && request.is_some_and(|it| it.is_undone) {
            self.doubt(prefix, label, Stage::Due);
        } else if !is_answer && request.is_some_and(|it| it.has_looped) {
            // Taken at once, it could chase its own withdrawal around the loop.
            if let Some(Stage::Deferred(until)) = stage {
                self.set_stage(prefix, Stage::Deferred(until.min(scene.now + DEFERRAL[0])));
            }
        } else if !is_answer && is_new && self.has_released && scene.config.mode.is_conservative {
            // It may have crossed our release, and would then never be withdrawn.
            let stage = stage.filter(|it| matches!(it, Stage::Sent(_)));
            self.doubt(prefix, label, stage.unwrap_or(Stage::Due));
        } else {
            self.set_request(prefix, None);
            self.received.insert(prefix, label);
            if !attributes.is_empty() {
                self.attributes.insert(prefix, attributes.clone());
            }
        }
    }

    /// A.1.5
    pub(super) fn forget(&mut self, selection: &Selection, bindings: &mut Bindings) {
        for prefix in remove(&mut self.received, selection) {
            self.take(prefix);
            bindings.touch(prefix);
        }
        let undo = |request: &mut Request| request.is_undone = true;
        match &selection.fec {
            Fec::Prefixes(prefixes) => {
                prefixes.iter().for_each(|it| _ = self.requests.get_mut(it).map(undo));
            }
            Fec::Pseudowire(_) => {}
            wildcard => {
                let covered = self.requests.iter_mut().filter(|it| wildcard.covers(*it.0));
                covered.for_each(|(_, request)| undo(request));
            }
        }
    }

    /// A.1.9 to A.1.12
    pub(super) fn heed(&mut self, now: Instant, advice: Notification) {
        if advice.status == Status::LABEL_RESOURCES_AVAILABLE {
            self.is_starved = false;
        } else if let Some(&prefix) = self.sent.get(&advice.about.id) {
            if advice.status == Status::NO_LABEL_RESOURCES {
                self.is_starved = true;
                self.set_stage(prefix, Stage::Due);
            } else {
                self.set_request(prefix, self.requests.get(&prefix).map(|it| it.failed(now)));
            }
        }
    }

    pub(super) fn send_requests(&mut self, now: Instant, session: &mut Session) {
        while let Some(&(_, prefix)) = self.deferred.first().filter(|(until, _)| *until <= now) {
            self.set_stage(prefix, Stage::Due);
        }
        while let Some(&prefix) =
            self.due.first().filter(|_| session.has_room() && !self.is_starved)
        {
            let id =
                session.send(Message::Request(Fec::Prefixes(vec![prefix]), Attributes::OF_REQUEST));
            self.set_stage(prefix, Stage::Sent(id));
        }
    }
}
