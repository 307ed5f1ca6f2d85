//! Takes the ports that config names, follows their state, and gives them back.
//!
//! How each was found is in a memo before it changes, so that a successor can give it back too.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::{fs, io};

use anyhow::{Result, anyhow, bail};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use rtnetlink::packet_core::{NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::address::AddressAttribute;
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, MulticastGroup};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::warn;
use weft_dataplane::Mac;
use weft_netns::{io_error, set_up};
use weft_types::IfName;

use super::deaf::Original;
use crate::memo::Memo;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Port {
    pub(crate) index: u32,
    pub(crate) mac: Mac,
    pub(crate) mtu: u32,
    pub(crate) enabled: bool,
    pub(crate) carrier: bool,
    pub(crate) speed: u32,
    /// Tells a port that has left and come back from the one that it was.
    pub(crate) tenure: u32,
}

/// Each port that config names, or why fibd does not have it.
pub(crate) type States = BTreeMap<IfName, Result<Port, String>>;

/// Each port that config names, and whether it is to be up.
pub(crate) type Wanted = BTreeMap<IfName, bool>;

pub(crate) struct Ports {
    orders: mpsc::Sender<(Wanted, oneshot::Sender<Result<()>>)>,
    pub(crate) states: watch::Receiver<States>,
}

impl Ports {
    pub(crate) fn start(run_dir: &Path) -> io::Result<Self> {
        let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
        let (listening, listener, mut notices) = rtnetlink::new_multicast_connection(&groups)?;
        let (asking, netlink, _) = rtnetlink::new_connection()?;
        tokio::spawn(listening);
        tokio::spawn(asking);
        let (orders, mut ordered) = mpsc::channel::<(_, oneshot::Sender<_>)>(1);
        let (publisher, states) = watch::channel(States::new());
        let memo = Memo::open(run_dir, "ports");
        let held: BTreeMap<_, _> = memo.lines().filter_map(|words| Held::parse(&words)).collect();
        let (wanted, is_heir) = (Wanted::new(), !held.is_empty());
        let mut keeper = Keeper { netlink, wanted, held, is_heir, tenures: 0, memo, publisher };
        tokio::spawn(async move {
            let _listener = listener;
            loop {
                tokio::select! {
                    Some((wanted, reply)) = ordered.recv() => drop(reply.send(keeper.want(wanted).await)),
                    Some((first, _)) = notices.next(), if !keeper.is_heir => {
                        keeper.note(first);
                        while let Some(Some((next, _))) = notices.next().now_or_never() {
                            keeper.note(next);
                        }
                        match links(&keeper.netlink).await {
                            Ok(links) => keeper.follow(&links).await,
                            Err(error) => warn!("cannot list the kernel's links: {error}"),
                        }
                    }
                    else => return,
                }
            }
        });
        Ok(Self { orders, states })
    }

    /// `states` is up to date when this returns. If a new port is unfit, nothing changes.
    pub(crate) async fn want(&self, wanted: Wanted) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.orders.send((wanted, reply)).await.map_err(|_| anyhow!("netlink has stopped"))?;
        outcome.await?
    }
}

struct Link {
    port: Port,
    /// Why it is the machine's, and cannot be fibd's.
    objection: Option<String>,
}

struct Held {
    index: u32,
    was_enabled: bool,
    /// What fibd last made it.
    enabled: Option<bool>,
    original: Original,
    tenure: u32,
}

impl Held {
    fn line(&self, name: IfName) -> String {
        let Self { index, was_enabled, enabled, original, .. } = self;
        let enabled = enabled.map_or("-".into(), |it| it.to_string());
        format!("{name} {index} {was_enabled} {enabled} {original}\n")
    }

    fn parse(words: &[&str]) -> Option<(IfName, Self)> {
        let [name, index, was_enabled, enabled, original @ ..] = words else { return None };
        let held = Self {
            index: index.parse().ok()?,
            was_enabled: was_enabled.parse().ok()?,
            enabled: enabled.parse().ok(),
            original: Original::parse(original)?,
            tenure: 0,
        };
        Some((name.parse().ok()?, held))
    }
}

struct Keeper {
    netlink: Handle,
    wanted: Wanted,
    held: BTreeMap<IfName, Held>,
    /// It holds an earlier fibd's ports, and has yet to hear which are wanted.
    is_heir: bool,
    tenures: u32,
    memo: Memo,
    publisher: watch::Sender<States>,
}

impl Keeper {
    async fn want(&mut self, wanted: Wanted) -> Result<()> {
        let found = links(&self.netlink).await?;
        let new = || wanted.keys().filter(|name| !self.wanted.contains_key(name));
        // A port that became unfit under the last fibd must not keep this one from starting.
        if !std::mem::take(&mut self.is_heir)
            && let Some((name, objection)) =
                new().find_map(|name| Some((name, found.get(name)?.objection.as_ref()?)))
        {
            bail!("cannot use {name}: {objection}");
        }
        let is_fit = |name: &&IfName| found.get(name).is_some_and(|link| link.objection.is_none());
        let new: Vec<_> = new().filter(is_fit).copied().collect();
        let old = std::mem::replace(&mut self.wanted, wanted);
        for name in new {
            if let Err(error) = self.take(name, &found[&name].port).await {
                self.wanted = old;
                self.follow(&found).await;
                bail!("cannot use {name}: {error}; fibd needs CAP_NET_ADMIN and CAP_NET_RAW");
            }
        }
        self.follow(&found).await;
        self.follow(&links(&self.netlink).await?).await;
        Ok(())
    }

    /// A notice, or the loss of some, says that it is time to look again. But a look would not show
    /// that a port has left and come back, without its settings or its socket.
    fn note(&mut self, notice: NetlinkMessage<RouteNetlinkMessage>) {
        if let NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) = notice.payload
            && link.header.interface_family == AddressFamily::Unspec
        {
            self.held.retain(|_, held| held.index != link.header.index);
        }
    }

    fn save(&mut self) {
        self.memo.save(self.held.iter().map(|(name, held)| held.line(*name)).collect());
    }

    async fn take(&mut self, name: IfName, port: &Port) -> io::Result<()> {
        let index = port.index;
        let is_renamed = |own: &IfName, held: &mut Held| (*own == name) != (held.index == index);
        let renamed = self.held.extract_if(.., is_renamed).collect();
        self.give_back(renamed).await;
        self.tenures += 1;
        self.held.entry(name).or_insert_with(|| {
            let (was_enabled, original) = (port.enabled, Original::of(name));
            Held { index, was_enabled, enabled: None, original, tenure: self.tenures }
        });
        self.save();
        let Some(held) = self.held.get_mut(&name) else { return Ok(()) };
        let outcome = held.original.deafen(&self.netlink, name, index).await;
        if outcome.is_err() {
            let failed = self.held.remove_entry(&name).into_iter().collect();
            self.give_back(failed).await;
        }
        outcome
    }

    async fn give_back(&self, ports: Vec<(IfName, Held)>) {
        for (_, held) in ports {
            let _ = set_up(&self.netlink, held.index, held.was_enabled).await;
            held.original.restore(&self.netlink, held.index).await;
        }
    }

    async fn follow(&mut self, links: &BTreeMap<IfName, Link>) {
        let is_lost = |name: &IfName, held: &mut Held| {
            let is_fit = |link: &Link| link.port.index == held.index && link.objection.is_none();
            !(self.wanted.contains_key(name) && links.get(name).is_some_and(is_fit))
        };
        let lost = self.held.extract_if(.., is_lost).collect();
        self.give_back(lost).await;
        let mut states = States::new();
        for (name, enabled) in self.wanted.clone() {
            let state = match links.get(&name) {
                None => Err("the kernel has no such port".into()),
                Some(Link { objection: Some(objection), .. }) => Err(objection.clone()),
                Some(link) => {
                    self.keep(name, &link.port, enabled).await.map_err(|error| error.to_string())
                }
            };
            states.insert(name, state);
        }
        self.save();
        self.publisher.send_if_modified(|old| std::mem::replace(old, states) != *old);
    }

    /// The link is set only when config changes, so that `ip link set .. down` still cuts it.
    async fn keep(&mut self, name: IfName, port: &Port, enabled: bool) -> io::Result<Port> {
        if !self.held.contains_key(&name) {
            self.take(name, port).await?;
        }
        if self
            .held
            .get_mut(&name)
            .is_some_and(|held| held.enabled.replace(enabled) != Some(enabled))
        {
            set_up(&self.netlink, port.index, enabled).await?;
        }
        let tenure = self.held.get(&name).map_or(0, |held| held.tenure);
        Ok(Port { speed: speed(name, port).unwrap_or(0), tenure, ..port.clone() })
    }
}

/// /sys may show another namespace's links, hence the comparison.
fn speed(name: IfName, port: &Port) -> Option<u32> {
    let read = |file| fs::read_to_string(format!("/sys/class/net/{name}/{file}")).ok();
    (read("address")?.trim() == port.mac.to_string()).then(|| read("speed")?.trim().parse().ok())?
}

async fn links(netlink: &Handle) -> io::Result<BTreeMap<IfName, Link>> {
    let mut addresses = BTreeMap::new();
    let mut replies = netlink.address().get().execute();
    while let Some(reply) = replies.try_next().await.map_err(io_error)? {
        for attribute in reply.attributes {
            match attribute {
                AddressAttribute::Address(IpAddr::V6(address))
                    if address.is_unicast_link_local() => {}
                AddressAttribute::Address(address) => {
                    _ = addresses.insert(reply.header.index, address)
                }
                _ => {}
            }
        }
    }
    let messages: Vec<_> = netlink.link().get().execute().try_collect().await.map_err(io_error)?;
    Ok(messages.into_iter().filter_map(|message| link(message, &addresses)).collect())
}

fn link(message: LinkMessage, addresses: &BTreeMap<u32, IpAddr>) -> Option<(IfName, Link)> {
    let LinkMessage { header, attributes, .. } = message;
    let (enabled, carrier) =
        (header.flags.contains(LinkFlags::Up), header.flags.contains(LinkFlags::LowerUp));
    let mut port = Port { index: header.index, enabled, carrier, ..Port::default() };
    let (mut name, mut objection) = (None, None);
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(text) => name = text.parse().ok(),
            LinkAttribute::Mtu(mtu) => port.mtu = mtu,
            LinkAttribute::Address(bytes) => port.mac = Mac(bytes.try_into().unwrap_or_default()),
            LinkAttribute::Controller(1..) => {
                objection = Some("it is in a bridge, bond or VRF of the kernel".into())
            }
            _ => {}
        }
    }
    if header.link_layer_type != LinkLayerType::Ether {
        objection = Some("it is not Ethernet".into());
    }
    if let Some(address) = addresses.get(&header.index) {
        objection = Some(format!("the kernel has the address {address} on it"));
    }
    Some((name?, Link { port, objection }))
}
