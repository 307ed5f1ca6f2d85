//! This router's labels. The speaker hears of one only once fibd forwards it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use weft_runtime::Fib;
use weft_types::{Afi, Discard, Label, Lsp, NextHop, Target, VrfName};

use crate::config::{Config, LabelChoice};
use crate::event::{Event, Purpose, Unlabelled};
use crate::speaker::Progress;

/// A label leads nowhere before it may lead somewhere else: until the other PEs have heard of the
/// change, they put it on the first customer's packets. It rests so long once they have been told,
const REST: Duration = Duration::from_secs(3);
/// and at most so long if some peer cannot be.
const LONGEST_REST: Duration = Duration::from_secs(900);

/// The part of fibd's client that labels need.
pub(crate) trait LabelTable {
    fn allocate(&mut self) -> Option<Label>;
    fn release(&mut self, label: Label);
    fn point(&mut self, label: Label, hop: Option<NextHop>);
}

impl LabelTable for Fib {
    fn allocate(&mut self) -> Option<Label> {
        self.allocate_label()
    }

    fn release(&mut self, label: Label) {
        self.release_label(label);
    }

    fn point(&mut self, label: Label, hop: Option<NextHop>) {
        self.set_lsp(label, hop.map(|hop| Lsp { next_hops: vec![hop] }));
    }
}

impl Purpose {
    fn hop(self) -> NextHop {
        match self {
            Self::Vrf(vrf, _) => NextHop { vrf: Some(vrf), ..Target::Lookup.into() },
            Self::Hop(hop) => hop,
        }
    }

    fn fixed(self) -> Option<Label> {
        if let Self::Vrf(_, LabelChoice::Fixed(label)) = self { Some(label) } else { None }
    }
}

/// As fibd tells it back.
fn in_full(hop: NextHop) -> NextHop {
    NextHop { vrf: hop.vrf.or(Some(VrfName::DEFAULT)), ..hop }
}

#[derive(Default)]
pub(crate) struct Labels {
    held: BTreeMap<Purpose, Label>,
    holders: BTreeMap<Label, Purpose>,
    wanted: BTreeSet<Purpose>,
    /// By the config. One may lie in a block of ours, and is never given as `auto`.
    named: BTreeSet<Label>,
    /// With where it led, and the end of its rest.
    resting: BTreeMap<Label, (NextHop, Instant)>,
    next_waking: Option<Instant>,
    /// An earlier bgpd's that nobody has asked for yet, by where they lead.
    inherited: BTreeSet<(NextHop, Label)>,
    /// Some peer may yet think that a resting label is in use.
    is_news: bool,
}

impl Labels {
    /// Gives back what the config no longer wants, and what it has come to name. `grant` is due.
    pub(crate) fn configure(
        &mut self,
        now: Instant,
        config: &Config,
        table: &mut impl LabelTable,
    ) -> Vec<Event> {
        let routers = || config.routers.iter();
        let vpns =
            || routers().flat_map(|(vrf, it)| Afi::ALL.map(|afi| (*vrf, &it.unicast[afi].vpn)));
        self.named = vpns().filter_map(|(_, vpn)| vpn.label?.fixed()).collect();
        let vrfs: BTreeSet<_> =
            vpns().filter_map(|(vrf, vpn)| Some(Purpose::Vrf(vrf, vpn.wanted_label()?))).collect();
        let is_wanted = |it: &Purpose| matches!(it, Purpose::Hop(_)) || vrfs.contains(it);
        self.wanted.retain(is_wanted);

        let named = self.named.clone();
        self.disinherit(now, |label| named.contains(&label), table);
        let is_taken = |it: &Purpose, label| it.fixed().is_none() && self.named.contains(label);
        let lost = self.held.iter().filter(|(it, label)| !is_wanted(it) || is_taken(it, label));
        let lost: Vec<_> = lost.map(|(purpose, _)| *purpose).collect();
        lost.iter().for_each(|purpose| self.give_back(now, *purpose, table));
        let all = lost.iter().copied().filter(is_wanted).chain(vrfs.iter().copied());
        self.wanted.extend(all.filter(|purpose| !self.held.contains_key(purpose)));
        lost.into_iter().map(|purpose| Event::Label(purpose, Err(Unlabelled::Awaited))).collect()
    }

    /// Takes over the labels by which fibd still forwards. A fixed one that does not lead where config
    /// says may have led into another VRF, for all that the peers know. `grant` is due.
    pub(crate) fn inherit(
        &mut self,
        now: Instant,
        lsps: &[(Label, Lsp)],
        table: &mut impl LabelTable,
    ) {
        let hops =
            lsps.iter().filter_map(|(label, lsp)| Some((in_full(*lsp.next_hops.first()?), *label)));
        self.inherited = hops.collect();
        for (purpose, label) in std::mem::take(&mut self.held) {
            self.holders.remove(&label);
            self.wanted.insert(purpose);
            if !self.inherited.remove(&(in_full(purpose.hop()), label)) {
                self.rest(now, label, Target::Discard(Discard::Silent).into(), table);
            }
        }
        self.inherited.retain(|(_, label)| !self.named.contains(label));
    }

    /// Gives up what has been inherited and not asked for.
    pub(crate) fn end_restart(&mut self, now: Instant, table: &mut impl LabelTable) {
        self.disinherit(now, |_| true, table);
    }

    fn disinherit(
        &mut self,
        now: Instant,
        is_due: impl Fn(Label) -> bool,
        table: &mut impl LabelTable,
    ) {
        let due: Vec<_> = self.inherited.extract_if(.., |(_, label)| is_due(*label)).collect();
        for (hop, label) in due {
            table.release(label);
            self.rest(now, label, hop, table);
        }
    }

    /// `grant` is due.
    pub(crate) fn want(
        &mut self,
        now: Instant,
        hop: NextHop,
        is_wanted: bool,
        table: &mut impl LabelTable,
    ) {
        self.give_back(now, Purpose::Hop(hop), table);
        self.wanted.extend(is_wanted.then_some(Purpose::Hop(hop)));
    }

    fn give_back(&mut self, now: Instant, purpose: Purpose, table: &mut impl LabelTable) {
        self.wanted.remove(&purpose);
        let Some(label) = self.held.remove(&purpose) else { return };
        self.holders.remove(&label);
        if purpose.fixed().is_none() {
            table.release(label);
        }
        self.rest(now, label, purpose.hop(), table);
    }

    fn rest(&mut self, now: Instant, label: Label, last: NextHop, table: &mut impl LabelTable) {
        table.point(label, None);
        self.resting.insert(label, (last, now + LONGEST_REST));
        self.next_waking.get_or_insert(now + LONGEST_REST);
        self.is_news = true;
    }

    /// Due after each turn of the speaker.
    pub(crate) fn follow(&mut self, now: Instant, speaker: &impl Progress) {
        if self.is_news && speaker.has_told_of_labels() {
            self.resting.values_mut().for_each(|(_, until)| *until = (now + REST).min(*until));
            (self.is_news, self.next_waking) = (false, self.next_waking.min(Some(now + REST)));
        }
    }

    /// Takes labels for those who want one. Tells of those who must wait for a label to rest.
    pub(crate) fn grant(&mut self, now: Instant, table: &mut impl LabelTable) -> Vec<Event> {
        if self.next_waking.is_some_and(|at| at <= now) {
            self.resting.retain(|_, (_, until)| *until > now);
            self.next_waking = self.resting.values().map(|(_, until)| *until).min();
        }
        let (mut news, mut passed_over) = (Vec::new(), Vec::new());
        self.wanted.retain(|purpose| {
            let rests =
                |label| self.resting.get(&label).is_some_and(|(last, _)| *last != purpose.hop());
            let hop = in_full(purpose.hop());
            let mut heirlooms = self
                .inherited
                .extract_if((hop, Label::FIRST_UNRESERVED)..=(hop, Label::MAX), |_| true);
            let label = match purpose.fixed().or_else(|| heirlooms.next().map(|(_, label)| label)) {
                Some(label) if rests(label) => {
                    news.push(Event::Label(*purpose, Err(Unlabelled::Resting(label))));
                    return true;
                }
                Some(label) => label,
                None => loop {
                    match table.allocate() {
                        Some(it) if self.named.contains(&it) || rests(it) => passed_over.push(it),
                        Some(free) => break free,
                        None => return true,
                    }
                },
            };
            table.point(label, Some(purpose.hop()));
            self.held.insert(*purpose, label);
            self.holders.insert(label, *purpose);
            false
        });
        passed_over.into_iter().for_each(|label| table.release(label));
        news
    }

    /// When `grant` is next due.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.next_waking
    }

    pub(crate) fn replay(&self, table: &mut impl LabelTable) {
        self.held.iter().for_each(|(purpose, label)| table.point(*label, Some(purpose.hop())));
        self.inherited.iter().for_each(|(hop, label)| table.point(*label, Some(*hop)));
    }

    /// fibd's word on a label's entry.
    pub(crate) fn confirm(&self, label: Label, outcome: Result<(), String>) -> Option<Event> {
        let outcome = outcome.map(|()| label).map_err(|reason| Unlabelled::Refused(label, reason));
        let purpose = *self.holders.get(&label)?;
        Some(Event::Label(purpose, outcome.inspect_err(|reason| tracing::warn!("{reason}"))))
    }
}
