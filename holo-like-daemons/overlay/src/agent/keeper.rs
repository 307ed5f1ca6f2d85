//! Changes what a machine holds, all or nothing, and lets go of what no controller renews.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};
use weft_proto::v1::overlay_invitation::Body;
use weft_proto::v1::{AgentAssignment, AgentAuthority, AgentOffer};
use weft_types::VrfName;

use super::daemons::Daemons;
use super::holdings::{Held, Holdings};
use super::programs::Report;
use super::render::{DAEMONS, Layers};
use super::{Limits, Underlay};
use crate::words::Name;

const UPKEEP: Duration = Duration::from_secs(1);
/// A daemon that hangs must not keep the others from letting go.
const TIME_FOR_A_LAYER: Duration = Duration::from_secs(50);
const MOST_STORES: usize = 1024;

pub(crate) struct Keeper {
    pub name: Name,
    pub limits: Limits,
    pub underlay: Underlay,
    pub daemons: Box<dyn Daemons>,
    /// The holdings have.
    pub changed: Notify,
    pub reports: Mutex<BTreeMap<VrfName, Report>>,
    /// For the credentials of VPNs that have nothing here.
    pub strangers: weft_access::Turns,
    file: PathBuf,
    holdings: Mutex<Arc<Holdings>>,
    /// Each store's highest term, and when its controller was last heard.
    leaders: Mutex<BTreeMap<u64, (u64, Instant)>>,
    /// Held while the daemons are given config.
    turn: tokio::sync::Mutex<()>,
}

impl Keeper {
    /// Leases begin afresh.
    pub(crate) fn open(
        name: Name,
        (limits, underlay): (Limits, Underlay),
        daemons: Box<dyn Daemons>,
        file: PathBuf,
    ) -> Result<Self> {
        let holdings = Holdings::load(&file, &underlay)
            .with_context(|| format!("cannot use {}", file.display()))?;
        let mut leaders = BTreeMap::new();
        for AgentAuthority { store, term } in holdings.by_name.values().map(|held| held.authority) {
            let (highest, _) = leaders.entry(store).or_insert((0, Instant::now()));
            *highest = term.max(*highest);
        }
        let (holdings, leaders) = (Mutex::new(Arc::new(holdings)), Mutex::new(leaders));
        Ok(Self {
            name,
            limits,
            underlay,
            daemons,
            changed: Notify::new(),
            reports: Mutex::default(),
            strangers: Default::default(),
            file,
            holdings,
            leaders,
            turn: Default::default(),
        })
    }

    pub(crate) fn holdings(&self) -> Arc<Holdings> {
        self.holdings.lock().clone()
    }

    /// Renews a controller's leases, unless another has taken over from it.
    pub(crate) fn hear(&self, AgentAuthority { store, term }: AgentAuthority) -> Result<()> {
        let (holdings, mut leaders) = (self.holdings(), self.leaders.lock());
        if leaders.len() >= MOST_STORES {
            leaders.retain(|store, _| holdings.summaries().any(|it| it.store == *store));
        }
        if leaders.get(&store).is_some_and(|(highest, _)| term < *highest) {
            bail!("another controller has taken over");
        }
        leaders.insert(store, (term, Instant::now()));
        Ok(())
    }

    pub(crate) fn offer(&self) -> AgentOffer {
        let holdings = self.holdings();
        AgentOffer {
            name: self.name.to_string(),
            incarnation: holdings.incarnation,
            tunnel_address: self.underlay.tunnel_address().to_string(),
            max_overlays: self.limits.max_overlays,
            max_nodes: self.limits.max_nodes,
            bandwidth: self.limits.reservable(),
            ports: self.limits.ports.iter().map(ToString::to_string).collect(),
            holdings: holdings.summaries().cloned().collect(),
            programmers: self.limits.programs.programmers.iter().map(Name::to_string).collect(),
            max_programs: self.limits.programs.max_programs,
        }
    }

    /// Whether the owner permits what an invitation asks, and the machine matches it.
    pub(crate) fn suits(&self, invitation: &Body) -> bool {
        let holdings = self.holdings();
        let others = || holdings.summaries().filter(|it| it.overlay != invitation.overlay);
        let free =
            others().fold(self.limits.reservable(), |free, it| free.saturating_sub(it.bandwidth));
        self.limits.allows(&invitation.requester)
            && (invitation.machines.is_empty()
                || invitation.machines.iter().any(|it| it == self.name.as_str()))
            && others().count() < self.limits.max_overlays as usize
            && others().map(|it| it.nodes).sum::<u32>() < self.limits.max_nodes
            && invitation.bandwidth <= free
            && (!invitation.program || self.limits.programs.allows(&invitation.requester))
    }

    pub(crate) async fn apply(&self, assignment: AgentAssignment) -> Result<()> {
        let held = Held::new(assignment, &self.underlay).context("the part is malformed")?;
        let _turn = self.turn.lock().await;
        self.hear(held.authority)?;
        // Programs that have entered the earlier one's VRFs must not find themselves in these.
        let is_namesake = |old: &Held| {
            (old.authority.store, &old.part.name) == (held.authority.store, &held.part.name)
                && old.part.requester != held.part.requester
        };
        self.release("its name is another user's now", is_namesake).await?;
        let (old, existing) = (self.holdings(), self.daemons.vrfs().await?);
        let ours = old.by_name.get(&held.part.name).map(|it| &it.rendering.vrfs);
        for vrf in
            held.rendering.vrfs.iter().filter(|vrf| ours.is_none_or(|ours| !ours.contains(vrf)))
        {
            if existing.contains(vrf.as_str()) {
                bail!("its owner has a VRF called {vrf}");
            }
        }
        let name = held.part.name.clone();
        self.change(old.with(held, &self.limits)?).await?;
        info!("holds its part of {name}");
        Ok(())
    }

    pub(crate) async fn remove(&self, authority: AgentAuthority, overlay: &str) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.hear(authority)?;
        self.release("it is no longer wanted", |held| {
            (held.authority.store, &*held.part.name) == (authority.store, overlay)
        })
        .await
    }

    async fn release(&self, why: &str, is_due: impl Fn(&Held) -> bool) -> Result<()> {
        let mut next = Holdings::clone(&self.holdings());
        let gone = Vec::from_iter(next.by_name.extract_if(.., |_, held| is_due(held)));
        if !gone.is_empty() {
            next.prune();
            self.change(next).await?;
        }
        gone.iter().for_each(|(name, _)| info!("has let go of {name}: {why}"));
        Ok(())
    }

    /// The file changes last. After a crash, the daemons are given what it has.
    async fn change(&self, next: Holdings) -> Result<()> {
        let outcome = self.install(&next.layers(&self.limits, &self.underlay)).await;
        match outcome.and_then(|()| next.save(&self.file)) {
            Ok(()) => {
                *self.holdings.lock() = Arc::new(next);
                self.changed.notify_one();
                Ok(())
            }
            Err(error) => {
                // If this fails too, the upkeep tries again.
                _ = self.reinstall().await;
                Err(error)
            }
        }
    }

    /// Each daemon gets its turn, whatever the others say.
    async fn install(&self, layers: &Layers) -> Result<()> {
        let mut outcome = Ok(());
        for (daemon, text) in DAEMONS.iter().zip(layers) {
            let own = timeout(TIME_FOR_A_LAYER, self.daemons.set_layer(daemon, text)).await;
            let own = own.context("it does not answer").flatten();
            outcome = outcome.and(own.with_context(|| format!("{daemon} cannot take it")));
        }
        outcome
    }

    async fn reinstall(&self) -> Result<()> {
        self.install(&self.holdings().layers(&self.limits, &self.underlay)).await
    }

    /// Ends leases, and gives daemons that have started afresh their layers.
    pub(crate) async fn keep_up(&self) {
        let mut complaint = None;
        loop {
            let turn = self.turn.lock().await;
            let has_lapsed = |held: &Held| {
                let heard = self
                    .leaders
                    .lock()
                    .get(&held.authority.store)
                    .map(|(_, heard)| heard.elapsed());
                heard.is_none_or(|silence| silence.as_secs() >= held.part.lease.into())
            };
            let outcome =
                self.release("its lease has ended", has_lapsed).await.and(self.reinstall().await);
            drop(turn);
            let latest = outcome.err().map(|error| format!("{error:#}"));
            if let Some(news) = latest.as_ref().filter(|_| latest != complaint) {
                warn!("{news}");
            }
            complaint = latest;
            tokio::time::sleep(UPKEEP).await;
        }
    }

    /// With no agent, nothing would end a lease. The next one brings the parts back.
    pub(crate) async fn stop(&self) -> Result<()> {
        let turn = self.turn.lock().await;
        std::mem::forget(turn);
        self.install(&Layers::default()).await
    }
}
