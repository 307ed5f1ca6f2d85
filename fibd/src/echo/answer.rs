//! The answer to an echo request (RFC 8029 §4.4). No I/O and no clock.

use std::net::IpAddr;

use weft_types::{Afi, IfName, Label, VrfName};

use super::packet::{Body, COPY_PAD, Code, Fec, Flows, Link, Mapping, Outcome};

/// What forwarding does with a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Pop,
    IntoVrf(VrfName),
    IntoPseudowire(IfName),
    /// Each way has the labels that it pushes, and says whether signalling agrees.
    Switch(Vec<Mapping>),
}

/// A router, as one request finds it.
pub(super) trait Lsr {
    /// Where the request came in, and its stack as it was on the wire.
    fn arrival(&self) -> (Link, Vec<u8>);
    /// Whether a neighbour that sends to this address reaches the same interface.
    fn is_reached_at(&self, address: IpAddr) -> bool;
    /// With `flows`, each way of a switch has those that take it.
    fn operation(&self, label: Label, flows: Option<&Flows>) -> Option<Operation>;
    /// Whether signalling has given the label, and such a use of it, to the FEC (§4.4.1).
    fn check(&self, fec: &Fec, label: Label, operation: &Operation) -> Result<(), Code>;
}

/// `labels` are those that the request came under, and `tlvs` all that follows its header.
pub(super) fn answer(lsr: &impl Lsr, labels: &[Label], tlvs: &[u8]) -> (Outcome, Body) {
    let request = match Body::read(tlvs) {
        Ok(Body { unknown, .. }) if !unknown.is_empty() => {
            return (Code::NOT_UNDERSTOOD.at(0), Body { unknown, ..Body::default() });
        }
        Ok(request) if !request.fecs.is_empty() && request.mappings.len() <= 1 => request,
        _ => return (Code::MALFORMED.at(0), Body::default()),
    };
    let expected = request.mappings.first();
    let inquiry = Inquiry { lsr, labels, fecs: &request.fecs, expected };
    let (outcome, mappings) = inquiry.follow().unwrap_or_else(|fault| (fault, Vec::new()));
    let is_wanted = expected.is_some_and(|it| it.wants_arrival);
    let is_sound = matches!(outcome.code, Code::EGRESS | Code::SWITCHED);
    let body = Body {
        mappings,
        arrival: (is_wanted || !is_sound).then(|| lsr.arrival()),
        reply_class: request.reply_class,
        pad: request.pad.filter(|pad| pad.first() == Some(&COPY_PAD)),
        ..Body::default()
    };
    (outcome, body)
}

struct Inquiry<'a, L> {
    lsr: &'a L,
    labels: &'a [Label],
    fecs: &'a [Fec],
    /// What the router upstream says that it sends.
    expected: Option<&'a Mapping>,
}

impl<L: Lsr> Inquiry<'_, L> {
    /// Steps 3 to 6. The labels and the FECs are matched from the bottom up.
    fn follow(&self) -> Result<(Outcome, Vec<Mapping>), Outcome> {
        let flows = self.expected.and_then(|it| it.flows.as_ref());
        let mut ended = Vec::new();
        for (at, &label) in self.labels.iter().enumerate() {
            let depth = self.labels.len() - at;
            let operation = match label {
                Label::ROUTER_ALERT => continue,
                Label::IPV4_EXPLICIT_NULL | Label::IPV6_EXPLICIT_NULL => Operation::Pop,
                _ => self.lsr.operation(label, flows).ok_or(Code::NO_ENTRY.at(depth))?,
            };
            match &operation {
                Operation::Switch(ways) => {
                    self.check_upstream(depth)?;
                    // The routers before a silent one may have ended FECs that we are still told of.
                    if !self.expected.is_some_and(|it| it.link.router.is_multicast()) {
                        self.check_fec(depth, label, &operation)?;
                    }
                    return Ok(self.switched(depth, ways, &self.labels[at + 1..]));
                }
                Operation::Pop => {}
                _ if depth > 1 => return Err(Code::NO_ENTRY.at(depth)),
                _ => {}
            }
            ended.push((label, operation));
        }
        self.check_upstream(0)?;
        for depth in (1..=self.fecs.len()).rev() {
            match ended.len().checked_sub(depth).map(|at| &ended[at]) {
                Some((label, operation)) => self.check_fec(depth, *label, operation)?,
                None => self.check_fec(depth, Label::IMPLICIT_NULL, &Operation::Pop)?,
            }
        }
        Ok((Code::EGRESS.at(1), Vec::new()))
    }

    fn check_upstream(&self, depth: usize) -> Result<(), Outcome> {
        let Some(expected) = self.expected.filter(|it| !it.link.router.is_multicast()) else {
            return Ok(());
        };
        let labels = self.labels.iter().copied().filter(|label| *label != Label::ROUTER_ALERT);
        let fits = expected.link.interface.is_none_or(|address| self.lsr.is_reached_at(address))
            && (expected.labels.is_empty() || expected.on_wire().eq(labels));
        if fits { Ok(()) } else { Err(Code::MISMATCH.at(depth)) }
    }

    fn check_fec(&self, depth: usize, label: Label, operation: &Operation) -> Result<(), Outcome> {
        let fec = self.fecs.len().checked_sub(depth).map(|at| &self.fecs[at]);
        let verdict = match (self.fecs.first(), fec) {
            (Some(Fec::Nil(_)), _) | (_, None) => Ok(()),
            (_, Some(Fec::Nil(_))) => label.is_reserved().then_some(()).ok_or(Code::WRONG_LABEL),
            (_, Some(fec)) => self.lsr.check(fec, label, operation),
        };
        verdict.map_err(|code| code.at(depth))
    }

    fn switched(&self, depth: usize, ways: &[Mapping], kept: &[Label]) -> (Outcome, Vec<Mapping>) {
        let fault = ways.iter().map(|way| way.outcome.code).find(|code| *code != Code::SWITCHED);
        let Some(expected) = self.expected else {
            return (fault.unwrap_or(Code::SWITCHED).at(depth), Vec::new());
        };
        // A wrong label is told with its way, or it would be taken for the one that came in.
        let outcome = match fault {
            Some(Code::UNLABELLED) if ways.len() == 1 => Code::UNLABELLED.at(depth),
            Some(_) => Code::SEE_MAPPINGS.at(0),
            None if expected.link == Link::nameless(Afi::of(expected.link.router)) => {
                Code::UPSTREAM_UNKNOWN.at(depth)
            }
            None => Code::SWITCHED.at(depth),
        };
        let complete = |way: &Mapping| Mapping {
            outcome: match outcome.code {
                Code::SEE_MAPPINGS => way.outcome.code.at(depth),
                _ => Outcome::default(),
            },
            labels: if way.labels.is_empty() { Vec::new() } else { [&way.labels, kept].concat() },
            ..way.clone()
        };
        (outcome, ways.iter().map(complete).collect())
    }
}
