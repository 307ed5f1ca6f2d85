//! Who wants which BFD session. The data plane runs the sessions; here they are shared out.
//!
//! Config, static routes and daemons each name a [`BfdPeer`] in their own way. Peers that come to
//! the same [`Path`] have one session (RFC 5882 §2).

mod api;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use slab::Slab;
use tracing::{info, warn};
use weft_dataplane::BfdId;
use weft_dataplane::bfd::{Endpoints, Settings};
use weft_types::{BfdPeer, BfdState, IfName, ProfileName, VrfName};

pub(crate) use api::BfdService;

use crate::clients::{Owner, Topic};
use crate::config::Config;
use crate::daemon::Fibd;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum User {
    Config,
    Static,
    Daemon(Owner),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Path {
    vrf: VrfName,
    /// A single-hop path has none while its peer is on no connected network.
    interface: Option<IfName>,
    address: IpAddr,
    multihop: bool,
    /// A link has one session with a peer, whatever the local address (RFC 5881 §3).
    local: Option<IpAddr>,
}

struct Session {
    id: BfdId,
    /// Sorted, and never empty.
    users: Vec<(User, BfdPeer)>,
    outcome: BfdState,
}

#[derive(Default)]
pub(crate) struct Bfd {
    /// With the state that each user has been given.
    wishes: BTreeMap<(BfdPeer, User), (Path, BfdState)>,
    sessions: BTreeMap<Path, Session>,
    paths: Slab<Path>,
    /// The single-hop wishes that leave their interface to be found.
    roaming: BTreeMap<VrfName, BTreeSet<(BfdPeer, User)>>,
    /// The static routes that rest on each peer.
    statics: BTreeMap<BfdPeer, Vec<(VrfName, IpNet)>>,
    /// The discriminators of the sessions that the last fibd had up, by their paths as text.
    pub(crate) inherited: BTreeMap<String, [u32; 2]>,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.vrf, self.address)?;
        self.interface.iter().try_for_each(|name| write!(f, " on {name}"))?;
        self.local.iter().try_for_each(|address| write!(f, " from {address}"))
    }
}

impl Bfd {
    pub(crate) fn state(&self, peer: BfdPeer, user: User) -> BfdState {
        self.wishes.get(&(peer, user)).map_or(BfdState::Idle, |(_, state)| *state)
    }

    /// A VRF's paths in order, from those on this interface.
    fn paths_from(&self, vrf: VrfName, interface: Option<IfName>) -> impl Iterator<Item = Path> {
        let address = Ipv4Addr::UNSPECIFIED.into();
        let later =
            self.sessions.range(Path { vrf, interface, address, multihop: false, local: None }..);
        later.map(|(path, _)| *path).take_while(move |path| path.vrf == vrf)
    }
}

impl Session {
    fn local(&self) -> Option<IpAddr> {
        self.users.iter().find_map(|(_, peer)| peer.local)
    }

    /// The first that any user names.
    fn profile(&self, config: &Config) -> Option<ProfileName> {
        self.users.iter().find_map(|(user, peer)| match user {
            User::Config => config.bfd.peers.get(peer)?.profile,
            _ => peer.profile,
        })
    }

    fn settings(&self, config: &Config) -> Settings {
        let profile = self.profile(config).and_then(|name| config.bfd.profiles.get(&name));
        let configured = self.users.iter().filter(|(user, _)| *user == User::Config);
        let own = configured.filter_map(|(_, peer)| config.bfd.peers.get(peer));
        profile.into_iter().chain(own).fold(Settings::default(), |base, own| own.over(base))
    }
}

/// A failure from before a user came is not its concern. A static route stays as it is while the
/// session is shut down.
fn state_for(user: User, old: BfdState, outcome: BfdState) -> BfdState {
    match (user, old, outcome) {
        (_, BfdState::Idle, BfdState::Failed) | (User::Static, _, BfdState::Idle) => old,
        _ => outcome,
    }
}

impl Fibd {
    pub(crate) fn want_bfd(&mut self, peer: BfdPeer, user: User, wanted: bool) {
        if peer.interface.is_none() && !peer.multihop {
            let roaming = self.bfd.roaming.entry(peer.vrf).or_default();
            _ = if wanted { roaming.insert((peer, user)) } else { roaming.remove(&(peer, user)) };
            if roaming.is_empty() {
                self.bfd.roaming.remove(&peer.vrf);
            }
        }
        // A daemon's going and coming back may reach us as one request.
        if let Some((_, state @ BfdState::Failed)) = self.bfd.wishes.get_mut(&(peer, user)) {
            *state = BfdState::Idle;
        }
        self.move_wish(peer, user, wanted.then(|| self.path_to(peer)));
    }

    pub(crate) fn reconcile_bfd(&mut self, old: &Config) {
        let mut statics = BTreeMap::<_, Vec<_>>::new();
        for (name, vrf) in &self.config.vrfs {
            for (prefix, routes) in &vrf.routes {
                for (_, peer) in routes.iter().flat_map(|route| &route.watched) {
                    statics.entry(*peer).or_default().push((*name, *prefix));
                }
            }
        }
        let old_statics = std::mem::replace(&mut self.bfd.statics, statics);
        let wishes = |config: &Config, statics: &BTreeMap<BfdPeer, _>| -> BTreeSet<_> {
            let configured = config.bfd.peers.keys().map(|peer| (*peer, User::Config));
            configured.chain(statics.keys().map(|peer| (*peer, User::Static))).collect()
        };
        let (before, now) = (wishes(old, &old_statics), wishes(&self.config, &self.bfd.statics));
        // In this order, a session that only changes hands stays up.
        now.difference(&before).for_each(|&(peer, user)| self.want_bfd(peer, user, true));
        before.difference(&now).for_each(|&(peer, user)| self.want_bfd(peer, user, false));
        if old.bfd != self.config.bfd {
            let paths: Vec<_> = self.bfd.sessions.keys().copied().collect();
            paths.into_iter().for_each(|path| self.refresh_session(path));
        }
    }

    /// After a VRF has come or gone.
    pub(crate) fn refresh_bfd_in(&mut self, vrf: VrfName) {
        let paths: Vec<_> = self.bfd.paths_from(vrf, None).collect();
        paths.into_iter().for_each(|path| self.refresh_session(path));
    }

    /// After an interface that is or was in this VRF has changed.
    pub(crate) fn refresh_bfd_on(&mut self, vrf: VrfName, name: IfName) {
        let paths = self.bfd.paths_from(vrf, Some(name));
        for path in paths.take_while(|path| path.interface == Some(name)).collect::<Vec<_>>() {
            self.refresh_session(path);
        }
        let is_affected = |wish: &&(BfdPeer, User)| {
            let is_there =
                self.bfd.wishes.get(wish).is_some_and(|(path, _)| path.interface == Some(name));
            is_there
                || self
                    .interfaces
                    .by_name
                    .get(&name)
                    .is_some_and(|own| own.has_on_link(wish.0.address))
        };
        let roaming = self.bfd.roaming.get(&vrf).into_iter().flatten();
        for (peer, user) in roaming.filter(is_affected).copied().collect::<Vec<_>>() {
            self.move_wish(peer, user, Some(self.path_to(peer)));
        }
    }

    /// After the data plane has had news of a session.
    pub(crate) fn follow_bfd(&mut self, id: BfdId) {
        if let Some(path) = self.bfd.paths.get(id.0 as usize) {
            self.spread_outcome(*path);
        }
    }

    /// What a successor needs to go on with the sessions that are up.
    pub(crate) fn live_bfd(&self) -> impl Iterator<Item = (String, [u32; 2])> {
        let up = self.bfd.sessions.iter().filter(|(_, session)| session.outcome == BfdState::Up);
        up.filter_map(|(path, session)| {
            let status = self.dataplane.bfd_status(session.id)?;
            Some((path.to_string(), [status.discriminator, status.remote_discriminator]))
        })
    }

    fn path_to(&self, peer: BfdPeer) -> Path {
        let BfdPeer { vrf, address, multihop, .. } = peer;
        let connected = || {
            let links = self.interfaces.of_vrf(vrf).filter(|(_, own)| own.has_on_link(address));
            links.min_by_key(|(_, own)| !own.state.up).map(|(name, _)| name)
        };
        let interface = if multihop { None } else { peer.interface.or_else(connected) };
        Path { vrf, interface, address, multihop, local: peer.local.filter(|_| multihop) }
    }

    fn move_wish(&mut self, peer: BfdPeer, user: User, to: Option<Path>) {
        let state = self.bfd.state(peer, user);
        let old = match to {
            Some(path) => self.bfd.wishes.insert((peer, user), (path, state)),
            None => self.bfd.wishes.remove(&(peer, user)),
        };
        let from = old.map(|(path, _)| path);
        if from == to {
            return;
        }
        if let Some(path) = from {
            self.bfd
                .sessions
                .entry(path)
                .and_modify(|it| it.users.retain(|own| *own != (user, peer)));
            self.refresh_session(path);
        }
        if let Some(path) = to {
            // What was known of the old path says nothing of the new.
            if from.is_some() && state == BfdState::Up {
                self.tell_user(peer, user, BfdState::Failed);
            }
            let session = self.bfd.sessions.entry(path).or_insert_with(|| {
                let id = BfdId(self.bfd.paths.insert(path) as u32);
                Session { id, users: Vec::with_capacity(1), outcome: BfdState::Idle }
            });
            session.users.push((user, peer));
            session.users.sort();
            self.refresh_session(path);
        }
    }

    /// Where the data plane can run a session, or why it cannot.
    fn endpoints(&self, path: Path, session: &Session) -> Result<Endpoints, String> {
        let vrf = self.rib.vrf_id(path.vrf).filter(|_| self.vrfs.contains_key(&path.vrf));
        let vrf = vrf.ok_or_else(|| format!("there is no VRF {}", path.vrf))?;
        let interface = match path.interface {
            None if path.multihop => None,
            None => return Err("the peer is on no connected network".into()),
            Some(name) => {
                let own =
                    self.interfaces.by_name.get(&name).filter(|own| own.state.vrf == path.vrf);
                Some(own.ok_or_else(|| format!("VRF {} has no interface {name}", path.vrf))?.id)
            }
        };
        Ok(Endpoints { vrf, interface, local: session.local(), peer: path.address })
    }

    fn refresh_session(&mut self, path: Path) {
        let Some(session) = self.bfd.sessions.get(&path) else { return };
        let (id, is_wanted) = (session.id, !session.users.is_empty());
        match self.endpoints(path, session).ok().filter(|_| is_wanted) {
            Some(ends) => {
                let settings = session.settings(&self.config);
                if let Some(pair) = self.bfd.inherited.remove(&path.to_string()) {
                    self.dataplane.resume_bfd(id, ends, settings, pair);
                }
                self.dataplane.set_bfd(id, ends, settings);
            }
            None => self.dataplane.remove_bfd(id),
        }
        if is_wanted {
            self.spread_outcome(path);
        } else {
            self.recovery.touch();
            self.bfd.sessions.remove(&path);
            self.bfd.paths.remove(id.0 as usize);
        }
    }

    fn spread_outcome(&mut self, path: Path) {
        let Some(session) = self.bfd.sessions.get_mut(&path) else { return };
        self.recovery.touch();
        let status = self.dataplane.bfd_status(session.id);
        // A path that no longer exists has failed.
        let outcome = status.map_or(BfdState::Failed, |status| status.outcome);
        let Path { vrf, address, .. } = path;
        let why = status.map_or("its path is gone", |status| status.diagnostic.name());
        match (std::mem::replace(&mut session.outcome, outcome), outcome) {
            (BfdState::Up, BfdState::Failed) => {
                warn!("BFD with {address} in VRF {vrf} has failed: {why}")
            }
            (BfdState::Up, BfdState::Idle) => info!("BFD with {address} in VRF {vrf} is shut down"),
            (BfdState::Idle | BfdState::Failed, BfdState::Up) => {
                info!("BFD with {address} in VRF {vrf} is up")
            }
            _ => {}
        }
        for (user, peer) in session.users.clone() {
            self.tell_user(peer, user, outcome);
        }
    }

    fn tell_user(&mut self, peer: BfdPeer, user: User, outcome: BfdState) {
        if let Some((_, state)) = self.bfd.wishes.get_mut(&(peer, user)) {
            let new = state_for(user, *state, outcome);
            match user {
                _ if std::mem::replace(state, new) == new => {}
                User::Config => {}
                User::Static => {
                    for (vrf, prefix) in self.bfd.statics.get(&peer).cloned().unwrap_or_default() {
                        self.refresh_static(vrf, prefix);
                    }
                }
                User::Daemon(owner) => {
                    self.clients.attached.entry(owner).and_modify(|it| it.tell(Topic::Bfd(peer)));
                }
            }
        }
    }
}
