//! Which requests a ping or a trace sends, and what it makes of the replies. No I/O and no clock.

use std::net::IpAddr;

use weft_dataplane::Departure;
use weft_proto::v1::LspHop;
use weft_proto::v1::lsp_hop::Next;
use weft_types::{Afi, Label};

use super::packet::{Body, Code, Fec, Flows, Link, Mapping, Outcome};
use super::{Reply, Start};

/// A router may be silent only because it lacks LSP ping. After so many, the path counts as broken.
const SILENCES: usize = 3;
const HERE: &str = "this router";

pub(crate) struct Probe {
    pub(super) start: Start,
    pub(super) destination: IpAddr,
    pub(super) departure: Departure,
    pub(super) sequence: u32,
    /// Of the IP packet, if it is to be padded.
    pub(super) size: u16,
    pub(super) body: Body,
}

/// Each probe is followed by what has come of it. Both steps add to the report.
pub(crate) trait Walk {
    fn next(&mut self, report: &mut Vec<LspHop>) -> Option<Probe>;
    fn hear(&mut self, reply: Option<Reply>, report: &mut Vec<LspHop>);
}

/// Each request is a flow of its own, so that they spread over equal-cost paths.
pub(crate) struct Ping {
    starts: Vec<Start>,
    size: u16,
    count: u32,
    sent: u32,
}

impl Ping {
    pub(crate) fn new(mut starts: Vec<Start>, size: u16, count: u32) -> Result<Self, String> {
        if let Some(fault) = starts.iter().find(|it| it.way.labels.is_empty()).and_then(own_fault) {
            starts.retain(|it| !it.way.labels.is_empty());
            if starts.is_empty() {
                return Err(fault);
            }
        }
        Ok(Self { starts, size, count, sent: 0 })
    }

    fn start(&self) -> Option<&Start> {
        self.starts.get((self.sent as usize).checked_rem(self.starts.len())?)
    }
}

impl Walk for Ping {
    fn next(&mut self, _: &mut Vec<LspHop>) -> Option<Probe> {
        let start = self.start().filter(|_| self.sent < self.count)?.clone();
        let flows: Vec<_> = Flows::many().addresses(Afi::of(start.source)).collect();
        Some(Probe {
            destination: flows[self.sent as usize % flows.len()],
            departure: start.departure(u8::MAX, true),
            sequence: self.sent + 1,
            size: self.size,
            body: Body { fecs: start.fecs.clone(), ..Body::default() },
            start,
        })
    }

    fn hear(&mut self, reply: Option<Reply>, report: &mut Vec<LspHop>) {
        let fecs = self.start().map_or(&[][..], |start| &start.fecs);
        let fault = reply.as_ref().and_then(|reply| fault(reply, fecs, None));
        self.sent += 1;
        report.push(LspHop { fault, ..hop(self.sent, reply.as_ref()) });
    }
}

/// Follows every equal-cost path, depth first. Each router says which flows take which of its ways
/// (RFC 8029 §4.1).
pub(crate) struct Trace {
    size: u16,
    most_hops: u8,
    /// The last is in hand.
    branches: Vec<Branch>,
    paths: u32,
    sent: u32,
}

#[derive(Clone)]
struct Branch {
    start: Start,
    fecs: Vec<Fec>,
    /// What the next router should see.
    expected: Mapping,
    /// From this router on, so there are as many as the next TTL.
    hops: Vec<LspHop>,
    /// How many of them are in the report.
    told: usize,
    /// No router has switched the innermost label yet.
    stops: bool,
}

impl Branch {
    fn is_over(&self) -> bool {
        self.hops.last().is_some_and(|hop| hop.fault.is_some() || hop.is_egress)
    }

    /// The last router that answered, and how many have not since.
    fn upstream(&self) -> (&str, usize) {
        let silences = self.hops[1..].iter().rev().take_while(|it| it.router.is_none()).count();
        let last = self.hops.iter().rev().find_map(|hop| hop.router.as_deref());
        (last.unwrap_or(HERE), silences)
    }

    fn end(&mut self, fault: String) {
        if let Some(hop) = self.hops.last_mut() {
            hop.fault = Some(fault);
        }
    }

    /// Without a word on where the packet goes, it is for the next router to tell.
    fn go_on(&mut self, way: Option<&Mapping>) {
        let unknown = Mapping::new(Link::any(Afi::of(self.start.source)));
        let flows = way.and_then(|it| it.flows.clone()).or(self.expected.flows.take());
        self.expected =
            Mapping { flows, outcome: Outcome::default(), ..way.cloned().unwrap_or(unknown) };
    }

    fn miss(mut self) -> Self {
        self.hops.push(hop(self.hops.len() as u32, None));
        self.go_on(None);
        if let (last, SILENCES..) = self.upstream() {
            self.end(format!("nothing answers beyond {last}"));
        }
        self
    }

    /// One for each way that the router has.
    fn fork(mut self, reply: &Reply) -> Vec<Self> {
        let (upstream, silences) = self.upstream();
        let mut next = hop(self.hops.len() as u32, Some(reply));
        next.fault = fault(reply, &self.fecs, (silences == 0).then_some(upstream));
        if self.hops.iter().any(|hop| hop.router == next.router) {
            next.fault.get_or_insert(format!("the path loops back to {}", reply.from));
        }
        let Reply { outcome, body: Body { mappings, .. }, .. } = reply;
        let (is_told_apart, is_sound) = (outcome.code == Code::SEE_MAPPINGS, next.fault.is_none());
        let has_fault = |way: &Mapping| is_told_apart && !is_switched(way.outcome.code);
        // Of several ways, one can be followed only with flows that take it.
        let is_open =
            |way: &Mapping| way.flows.as_ref().map_or(mappings.len() == 1, |it| !it.is_empty());
        let mut ways: Vec<_> =
            mappings.iter().filter(|it| is_open(it) || has_fault(it)).map(Some).collect();
        if ways.is_empty() || !is_sound || next.is_egress {
            ways = vec![None];
        }
        self.hops.push(next);

        let branch = |(count, way): (usize, Option<&Mapping>)| {
            let mut branch = Self { told: if count == 0 { self.told } else { 0 }, ..self.clone() };
            let Outcome { code, depth } =
                way.filter(|_| is_told_apart).map_or(*outcome, |it| it.outcome);
            if let Some(way) = way {
                let fault = way_fault(code, way, fec_at(&self.fecs, depth));
                let last = branch.hops.len() - 1;
                branch.hops[last].next = Some(way.into());
                branch.hops[last].fault = fault.map(|it| format!("{} {it}", name(reply)));
            }
            // The FECs above the label that was switched have ended.
            if depth > 0 {
                branch.fecs.drain(..branch.fecs.len().saturating_sub(depth.into()));
            }
            branch.stops &= depth != 1;
            branch.go_on(way);
            branch
        };
        ways.into_iter().enumerate().map(branch).collect()
    }
}

impl Trace {
    pub(crate) fn new(starts: Vec<Start>, size: u16, most_hops: u8) -> Self {
        let branch = |start: Start| {
            let (next, fault) = (Some((&start.way).into()), own_fault(&start));
            let (flows, outcome) = (Some(Flows::many()), Outcome::default());
            Branch {
                fecs: start.fecs.clone(),
                expected: Mapping { flows, outcome, ..start.way.clone() },
                hops: vec![LspHop { next, fault, ..LspHop::default() }],
                told: 0,
                stops: true,
                start,
            }
        };
        let branches = starts.into_iter().rev().map(branch).collect();
        Self { size, most_hops, branches, paths: 0, sent: 0 }
    }
}

impl Walk for Trace {
    fn next(&mut self, report: &mut Vec<LspHop>) -> Option<Probe> {
        loop {
            let branch = self.branches.last_mut()?;
            if !branch.is_over() && branch.hops.len() > self.most_hops.into() {
                branch.end(format!("the path does not end within {} hops", self.most_hops));
            }
            self.paths += u32::from(branch.told == 0);
            let news = branch.hops[branch.told..].iter();
            report.extend(news.map(|hop| LspHop { path: self.paths, ..hop.clone() }));
            branch.told = branch.hops.len();

            let Branch { start, fecs, expected, hops, stops, .. } = &*branch;
            let flow =
                expected.flows.as_ref().and_then(|it| it.addresses(Afi::of(start.source)).next());
            if let Some(destination) = flow.filter(|_| !branch.is_over()) {
                self.sent += 1;
                return Some(Probe {
                    start: start.clone(),
                    destination,
                    departure: start.departure(hops.len() as u8, *stops),
                    sequence: self.sent,
                    size: self.size,
                    body: Body {
                        fecs: fecs.clone(),
                        mappings: vec![expected.clone()],
                        ..Body::default()
                    },
                });
            }
            self.branches.pop();
        }
    }

    fn hear(&mut self, reply: Option<Reply>, _: &mut Vec<LspHop>) {
        let Some(branch) = self.branches.pop() else { return };
        match reply {
            None => self.branches.push(branch.miss()),
            Some(mut reply) => {
                share_flows(branch.expected.flows.as_ref(), &mut reply.body.mappings);
                self.branches.extend(branch.fork(&reply).into_iter().rev());
            }
        }
    }
}

/// Whatever a router says, each offered flow takes at most one way, and no other flow is used. That
/// bounds the paths, and keeps requests in 127/8.
fn share_flows(offered: Option<&Flows>, ways: &mut [Mapping]) {
    let offered = offered.cloned().unwrap_or_default();
    let mut left: Vec<_> = offered.addresses(Afi::Ipv4).collect();
    for flows in ways.iter_mut().filter_map(|way| way.flows.as_mut()) {
        let claimed: Vec<_> = flows.addresses(Afi::Ipv4).collect();
        let taken: Vec<_> = left.extract_if(.., |flow| claimed.contains(flow)).collect();
        *flows = offered.only(Afi::Ipv4, &taken);
    }
}

impl From<&Mapping> for Next {
    fn from(way: &Mapping) -> Self {
        Self {
            address: way.link.interface.unwrap_or(way.link.router).to_string(),
            labels: way.labels.iter().copied().map(Label::get).collect(),
            mtu: way.mtu.into(),
        }
    }
}

fn hop(number: u32, reply: Option<&Reply>) -> LspHop {
    let Some(reply) = reply else { return LspHop { number, ..LspHop::default() } };
    LspHop {
        number,
        router: Some(reply.from.to_string()),
        return_code: reply.outcome.code.0.into(),
        return_subcode: reply.outcome.depth.into(),
        is_egress: reply.outcome.code == Code::EGRESS,
        microseconds: reply.took.as_micros() as u32,
        ..LspHop::default()
    }
}

fn is_switched(code: Code) -> bool {
    matches!(code, Code::SWITCHED | Code::UPSTREAM_UNKNOWN | Code::FEC_CHANGED)
}

fn fec_at(fecs: &[Fec], depth: u8) -> String {
    let fec = fecs.len().checked_sub(depth.into()).and_then(|at| fecs.get(at)).or(fecs.first());
    fec.map(Fec::to_string).unwrap_or_default()
}

fn stack(labels: &[Label]) -> String {
    let labels: Vec<_> = labels.iter().map(Label::to_string).collect();
    if labels.is_empty() { "no label".into() } else { format!("label {}", labels.join("/")) }
}

/// With its address on the link that the request came by.
fn name(reply: &Reply) -> String {
    match reply.body.arrival.as_ref().and_then(|(link, _)| link.interface) {
        Some(address) if address != reply.from => format!("{} ({address})", reply.from),
        _ => reply.from.to_string(),
    }
}

fn own_fault(start: &Start) -> Option<String> {
    let fault = way_fault(start.way.outcome.code, &start.way, fec_at(&start.fecs, 0))?;
    Some(format!("{HERE} {fault}"))
}

/// What is wrong with where a router sends.
fn way_fault(code: Code, way: &Mapping, fec: String) -> Option<String> {
    let (to, labels) = (Next::from(way).address, stack(&way.labels[..way.labels.len().min(1)]));
    Some(match code {
        _ if is_switched(code) => return None,
        Code::UNLABELLED => format!("has no label from {to} for {fec}"),
        Code::WRONG_LABEL => format!("sends {labels} to {to}, which has given another for {fec}"),
        Code(other) => format!("gives return code {other} for its way to {to}"),
    })
}

/// What a router has found wrong with a request, unless that is told with its ways.
fn fault(reply: &Reply, fecs: &[Fec], upstream: Option<&str>) -> Option<String> {
    let Outcome { code, depth } = reply.outcome;
    let (fec, has_ways) = (fec_at(fecs, depth), !reply.body.mappings.is_empty());
    let what = match code {
        _ if is_switched(code) || code == Code::EGRESS => return None,
        Code::SEE_MAPPINGS | Code::UNLABELLED if has_ways => return None,
        Code::MALFORMED => "finds the request malformed".into(),
        Code::NOT_UNDERSTOOD => "does not understand the request".into(),
        Code::NO_MAPPING => format!("has given no label for {fec}"),
        Code::MISMATCH => "is not reached as the router before it says".into(),
        Code::UNLABELLED => format!("has no label from its next hop for {fec}"),
        Code::WRONG_LABEL => format!("expects another label or framing for {fec}"),
        Code::NO_ENTRY => format!("has no entry for the label of {fec}"),
        Code::NO_PROTOCOL => format!("does not signal {fec} on that link"),
        Code(other) => format!("gives return code {other}"),
    };
    let got = reply.body.arrived_under().map(|labels| stack(&labels));
    let how = match (got, upstream) {
        (Some(labels), Some(upstream)) => format!("; it got {labels} from {upstream}"),
        (Some(labels), None) => format!("; it got {labels}"),
        (None, Some(upstream)) => format!("; it comes after {upstream}"),
        (None, None) => String::new(),
    };
    Some(format!("{} {what}{how}", name(reply)))
}
