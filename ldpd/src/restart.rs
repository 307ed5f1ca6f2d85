//! Graceful restart (RFC 3478): what this process has inherited from the last (§3.1), and what it
//! keeps of neighbours that have lost their session (§3.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tracing::info;
use weft_runtime::Legacy;
use weft_types::Gateway;

use crate::bindings::{REST, Remote};
use crate::config::Config;
use crate::instance::{Instance, Scene};
use crate::packet::{FtSession, LsrId};
use crate::peer::Peer;

/// Further neighbours get no help.
const MAX_ABSENT: usize = 1024;

#[derive(Default)]
pub(crate) struct Restart {
    /// Set while this router restarts.
    pub until: Option<Instant>,
    /// The next hops' labels that fibd had, until those neighbours have spoken again.
    pub inherited: BTreeMap<IpNet, Remote>,
    pub absent: BTreeMap<LsrId, Absent>,
    /// The gateways whose inherited labels have gone.
    heard: BTreeSet<Gateway>,
    /// A neighbour may keep labels of ours until then, and not hear of their withdrawal.
    doubt_until: Option<Instant>,
}

/// A neighbour as it was when its session was lost.
pub(crate) struct Absent {
    pub peer: Peer,
    pub transport: IpAddr,
    pub offer: FtSession,
    pub until: Instant,
}

fn seconds(count: u16) -> Duration {
    Duration::from_secs(count.into())
}

fn lesser(milliseconds: u32, most_seconds: u16) -> Duration {
    Duration::from_millis(milliseconds.into()).min(seconds(most_seconds))
}

impl Restart {
    /// When a label that ceases to be needed now may get another meaning.
    pub(crate) fn end_of_rest(&self, now: Instant) -> Instant {
        self.doubt_until.unwrap_or(now).max(now + REST)
    }

    fn doubt(&mut self, now: Instant, config: &Config) {
        let until = now + seconds(config.restart.reconnect) + seconds(config.restart.recovery);
        self.doubt_until = self.doubt_until.max(Some(until));
    }

    /// The Recovery Time to tell a neighbour. Our labels stand if we have only lost its session.
    pub(crate) fn recovery(
        &self,
        now: Instant,
        id: LsrId,
        had_session: bool,
        config: &Config,
    ) -> Duration {
        match self.until {
            _ if had_session || self.absent.contains_key(&id) => seconds(config.restart.recovery),
            Some(until) => until.saturating_duration_since(now),
            None => Duration::ZERO,
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.absent.values().map(|own| own.until).chain(self.until).min()
    }

    /// Adds the inherited labels of the gateways that have given none since.
    pub(crate) fn complete(&mut self, prefix: IpNet, labels: &mut Remote) {
        let Some(old) = self.inherited.get_mut(&prefix) else { return };
        old.retain(|(gateway, _)| labels.iter().all(|(own, _)| own != gateway));
        labels.extend_from_slice(old);
        labels.sort_by_key(|(gateway, _)| *gateway);
        if old.is_empty() {
            self.inherited.remove(&prefix);
        }
    }
}

impl Scene<'_> {
    /// A session has ended. With an offer, that was by accident and the peer has graceful restart.
    pub(crate) fn part_with(&mut self, peer: Peer, transport: IpAddr, offer: Option<FtSession>) {
        if offer.is_some() {
            self.restart.doubt(self.now, self.config);
        }
        let has_room = self.restart.absent.len() < MAX_ABSENT;
        let Some(offer) = offer.filter(|it| it.reconnect > 0 && has_room) else {
            return self.forget(peer);
        };
        let (id, time) =
            (peer.profile.id, lesser(offer.reconnect, self.config.restart.neighbor_liveness));
        info!(neighbor = %id, "its labels are kept for {time:?}");
        self.wires.keep_those_to(id);
        self.restart.absent.insert(id, Absent { peer, transport, offer, until: self.now + time });
    }

    fn forget(&mut self, peer: Peer) {
        peer.downstream.received.into_keys().for_each(|prefix| self.bindings.touch(prefix));
        self.wires.cease_to_keep(|id| id == peer.profile.id);
    }

    /// The peer of a new session, with its stale labels if it has gone on forwarding.
    pub(crate) fn welcome(&mut self, id: LsrId, offer: Option<FtSession>) -> Peer {
        let mut peer = Peer::new(id);
        match (self.restart.absent.remove(&id), offer.filter(|it| it.recovery > 0)) {
            (Some(old), Some(offer)) => {
                let time = lesser(offer.recovery, self.config.restart.max_recovery);
                peer.succeed(old.peer, self.now + time);
            }
            (Some(old), None) => self.forget(old.peer),
            (None, _) => {}
        }
        peer
    }
}

impl Instance {
    /// Our own labels are taken over whatever the config, since that can do no harm.
    pub(crate) fn inherit(&mut self, now: Instant, legacy: Legacy) {
        let is_graceful = self.config.restart.asks_for_help() && !self.config.families.is_empty();
        if is_graceful {
            info!("restarting gracefully");
            self.restart.until = Some(now + seconds(self.config.restart.recovery));
            self.restart.doubt(now, &self.config);
        }
        let rest = self.restart.end_of_rest(now);
        for (prefix, binding) in legacy.bindings {
            binding.local.into_iter().for_each(|label| self.bindings.inherit(prefix, label, rest));
            if is_graceful && !binding.remote.is_empty() {
                self.restart.inherited.insert(prefix, binding.remote.into());
            }
        }
        let far_labels = legacy.pseudowires.into_iter().collect();
        self.wires.inherit(legacy.lsps, far_labels, &self.config.l2vpns, rest, &mut self.out);
        self.wires.cease_to_keep(|_| !is_graceful);
    }

    /// Drops the labels of these absent neighbours.
    pub(crate) fn give_up(
        &mut self,
        now: Instant,
        why: &str,
        is_due: impl Fn(&Absent) -> bool,
    ) -> bool {
        let (_, mut scene) = self.scene(now);
        let due: Vec<_> = scene.restart.absent.extract_if(.., |_, own| is_due(own)).collect();
        let is_any = !due.is_empty();
        for (id, absent) in due {
            info!(neighbor = %id, "its stale labels are dropped: {why}");
            scene.forget(absent.peer);
        }
        self.are_needs_stale |= is_any;
        is_any
    }

    pub(crate) fn end_restart(&mut self) {
        if self.restart.until.take().is_some() {
            info!("the restart is over");
            let Restart { inherited, absent, heard, .. } = &mut self.restart;
            std::mem::take(inherited).into_keys().for_each(|prefix| self.bindings.touch(prefix));
            heard.clear();
            let peer = |id| self.neighbors.get(&id).and_then(|own| own.peer.as_ref());
            let is_recovering = |id| peer(id).is_some_and(|peer| peer.stale_until.is_some());
            self.wires.cease_to_keep(|id| !absent.contains_key(&id) && !is_recovering(id));
        }
    }

    /// Drops whatever has been kept for long enough.
    pub(crate) fn expire_stale_labels(&mut self, now: Instant) {
        self.give_up(now, "it has not come back", |own| own.until <= now);
        if self.restart.until.is_some_and(|until| until <= now) {
            self.end_restart();
        }
        for neighbor in self.neighbors.values_mut() {
            let Some((peer, session)) = neighbor.exchange() else { continue };
            if peer.stale_until.take_if(|until| *until <= now).is_some() {
                peer.drop_stale(&mut self.bindings);
                self.wires.cease_to_keep(|id| id == peer.profile.id);
            }
            // Unless we have to ask for it, what it has not advertised by now has been withdrawn.
            let must_ask = session.is_on_demand || self.config.mode.is_conservative;
            if self.restart.until.is_some() && peer.is_synchronized && !must_ask {
                let gateways = peer.profile.sources.iter().map(|it| Gateway::new(it.0, it.1));
                for gateway in gateways.filter(|it| self.restart.heard.insert(*it)) {
                    self.restart.inherited.retain(|prefix, labels| {
                        if labels.iter().any(|(own, _)| *own == gateway) {
                            labels.retain(|(own, _)| *own != gateway);
                            self.bindings.touch(*prefix);
                        }
                        !labels.is_empty()
                    });
                }
            }
        }
    }
}
