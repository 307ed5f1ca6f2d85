//! One VRF's host stack: a network namespace that mirrors its interfaces over veths.
//!
//! The far end of a finished veth has an alias that names its VRF, and the interface that it mirrors
//! if there is one. That is all that a successor needs to adopt it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::OwnedFd;

use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::address::AddressAttribute;
use rtnetlink::packet_route::link::{LinkAttribute, LinkMessage};
use rtnetlink::packet_route::route::RouteScope;
use rtnetlink::{Handle, LinkUnspec, RouteMessageBuilder};
use socket2::{Domain, Socket, Type};
use weft_dataplane::HOST_MAC;
use weft_netns::{End, Namespace, add_veth, io_error, set_up};
use weft_types::{IfName, Interface, VrfName};

const LOOPBACK: u32 = 1;
/// The hub's veths come after this, and whatever links the kernel makes before.
const BASE_INDEX: u32 = 100;
const DEFAULT_MTU: u32 = 1500;
const MAX_KERNEL_NAME: usize = 15;

const SETTINGS: [(&str, &str); 12] = [
    // Or a peer with TTL security would ignore the reset of a session that we lost (RFC 5082 §3).
    ("ipv4/ip_default_ttl", "255"),
    ("ipv6/conf/default/hop_limit", "255"),
    // A reply need not come back by the mirror that the request left by.
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    // fibd's ICMP errors come from the stack's own addresses.
    ("ipv4/conf/all/accept_local", "1"),
    ("ipv4/conf/all/promote_secondaries", "1"),
    ("ipv4/ip_forward", "0"),
    // Discovery on the real links is fibd's business.
    ("ipv6/conf/default/addr_gen_mode", "1"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/accept_ra", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
    ("ipv6/conf/all/accept_dad", "0"),
];

/// The namespace that holds the far end of every stack's veths.
pub(super) struct Hub {
    pub(super) namespace: Namespace,
    netlink: Handle,
    last_index: u32,
}

/// A veth as the data plane needs to know it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Veth {
    pub(crate) hub_index: u32,
    pub(crate) mirrors: Option<IfName>,
    pub(crate) mtu: u32,
}

pub(super) struct Stack {
    vrf: VrfName,
    pub(super) namespace: Namespace,
    /// By the interface that each mirrors. The one for none has the default route.
    veths: BTreeMap<Option<IfName>, Veth>,
    /// With the index of the link that has each.
    addresses: BTreeSet<(u32, IpNet)>,
    /// Its addresses have yet to be read.
    is_adopted: bool,
}

impl Veth {
    /// The index of the end in the stack.
    fn index(&self) -> u32 {
        self.hub_index + 1
    }

    fn of_hub_link(link: &LinkMessage) -> Option<(VrfName, Self)> {
        let (mut alias, mut mtu) = (None, None);
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::IfAlias(text) => alias = Some(text.split(' ')),
                LinkAttribute::Mtu(bytes) => mtu = Some(*bytes),
                _ => {}
            }
        }
        let mut words = alias?;
        let (vrf, mirrors) =
            (words.next()?.parse().ok()?, words.next().and_then(|it| it.parse().ok()));
        Some((vrf, Self { hub_index: link.header.index, mirrors, mtu: mtu? }))
    }
}

impl Hub {
    pub(super) fn new() -> io::Result<Self> {
        let namespace = Namespace::new()?;
        namespace
            .set_sysctls(&[("ipv6/conf/default/disable_ipv6", "1"), ("ipv4/ip_forward", "0")])?;
        Ok(Self { netlink: namespace.netlink()?, namespace, last_index: BASE_INDEX })
    }

    /// An earlier fibd's, with those of its stacks that are whole.
    pub(super) async fn adopt(
        namespace: Namespace,
        namespaces: impl Iterator<Item = (VrfName, Namespace)>,
    ) -> io::Result<(Self, HashMap<VrfName, Stack>)> {
        let mut hub = Self { netlink: namespace.netlink()?, namespace, last_index: BASE_INDEX };
        let adopt =
            |(vrf, namespace)| (vrf, Stack { is_adopted: true, ..Stack::empty(vrf, namespace) });
        let mut stacks: HashMap<_, _> = namespaces.map(adopt).collect();
        let links: Vec<_> =
            hub.netlink.link().get().execute().try_collect().await.map_err(io_error)?;
        for link in links.iter().filter(|link| link.header.index > BASE_INDEX) {
            hub.last_index = hub.last_index.max(link.header.index);
            match Veth::of_hub_link(link).and_then(|(vrf, it)| Some((stacks.get_mut(&vrf)?, it))) {
                Some((stack, veth)) => _ = stack.veths.insert(veth.mirrors, veth),
                None => hub.remove(link.header.index).await,
            }
        }
        let broken = stacks.extract_if(|_, stack| !stack.veths.contains_key(&None));
        for (_, stack) in broken.collect::<Vec<_>>() {
            stack.dismantle(&hub).await;
        }
        Ok((hub, stacks))
    }

    /// For the data plane: it serves every veth.
    pub(super) fn packet_socket(&self) -> io::Result<OwnedFd> {
        Ok(self.namespace.run(|| Socket::new(Domain::PACKET, Type::RAW, None))?.into())
    }

    async fn remove(&self, index: u32) {
        // It fails only if the veth is gone already.
        let _ = self.netlink.link().del(index).execute().await;
    }
}

impl Stack {
    fn empty(vrf: VrfName, namespace: Namespace) -> Self {
        let (veths, addresses, is_adopted) = Default::default();
        Self { vrf, namespace, veths, addresses, is_adopted }
    }

    pub(super) async fn new(hub: &mut Hub, vrf: VrfName) -> io::Result<Self> {
        let namespace = Namespace::new()?;
        namespace.set_sysctls(&SETTINGS)?;
        let mut stack = Self::empty(vrf, namespace);
        let netlink = stack.namespace.netlink()?;
        set_up(&netlink, LOOPBACK, true).await?;
        let index = stack.add_veth(hub, &netlink, None, DEFAULT_MTU).await?.index();
        let ipv4 =
            RouteMessageBuilder::<Ipv4Addr>::new().output_interface(index).scope(RouteScope::Link);
        netlink.route().add(ipv4.build()).execute().await.map_err(io_error)?;
        // The kernel may have no IPv6; an IPv6 address will then fail with the reason.
        let ipv6 = RouteMessageBuilder::<Ipv6Addr>::new().output_interface(index);
        let _ = netlink.route().add(ipv6.build()).execute().await;
        Ok(stack)
    }

    pub(super) fn veths(&self) -> Vec<Veth> {
        self.veths.values().copied().collect()
    }

    /// Programs that are still inside find themselves without a network.
    pub(super) async fn dismantle(self, hub: &Hub) {
        for veth in self.veths.into_values() {
            hub.remove(veth.hub_index).await;
        }
    }

    async fn add_veth(
        &mut self,
        hub: &mut Hub,
        netlink: &Handle,
        mirrors: Option<IfName>,
        mtu: u32,
    ) -> io::Result<Veth> {
        hub.last_index += 2;
        let veth = Veth { hub_index: hub.last_index, mirrors, mtu };
        // No interface's name starts with `_`.
        let spare_name = format!("_{}", veth.hub_index);
        let name = match &mirrors {
            Some(name) if name.as_str().len() <= MAX_KERNEL_NAME => name.as_str(),
            Some(_) => &spare_name,
            None => "_fib",
        };
        let ends = [
            End { namespace: &hub.namespace, name: &spare_name, index: veth.hub_index, mac: None },
            End { namespace: &self.namespace, name, index: veth.index(), mac: Some(HOST_MAC.0) },
        ];
        add_veth(&hub.netlink, ends, mtu).await?;
        self.veths.insert(mirrors, veth);
        let link = LinkUnspec::new_with_index(veth.index()).arp(false).up();
        netlink.link().set(link.build()).execute().await.map_err(io_error)?;
        let alias = mirrors.map_or(self.vrf.to_string(), |name| format!("{} {name}", self.vrf));
        let link = LinkUnspec::new_with_index(veth.hub_index).alias(alias).up();
        hub.netlink.link().set(link.build()).execute().await.map_err(io_error)?;
        Ok(veth)
    }

    async fn read_addresses(&mut self, netlink: &Handle) -> io::Result<()> {
        let mut replies = netlink.address().get().execute();
        while let Some(reply) = replies.try_next().await.map_err(io_error)? {
            let (index, length) = (reply.header.index, reply.header.prefix_len);
            let is_ours = index == LOOPBACK || self.veths.values().any(|it| it.index() == index);
            for attribute in reply.attributes {
                if let AddressAttribute::Address(address) = attribute
                    && is_ours
                    && !address.is_loopback()
                {
                    self.addresses.extend(IpNet::new(address, length).map(|it| (index, it)));
                }
            }
        }
        Ok(())
    }

    /// Makes the stack match those of the VRF's interfaces that are up.
    pub(super) async fn mirror(
        &mut self,
        hub: &mut Hub,
        interfaces: &BTreeMap<IfName, Interface>,
    ) -> io::Result<()> {
        let netlink = self.namespace.netlink()?;
        if self.is_adopted {
            self.read_addresses(&netlink).await?;
            self.is_adopted = false;
        }
        let is_outdated = |name: &Option<IfName>, veth: &mut Veth| {
            name.is_some_and(|name| {
                interfaces.get(&name).is_none_or(|interface| interface.mtu != veth.mtu)
            })
        };
        for (_, veth) in self.veths.extract_if(.., is_outdated).collect::<Vec<_>>() {
            self.addresses.retain(|(index, _)| *index != veth.index());
            hub.remove(veth.hub_index).await;
        }
        let mut wanted = BTreeSet::new();
        for (name, interface) in interfaces {
            if interface.loopback {
                // On `lo` a whole subnet would be local.
                wanted.extend(
                    interface
                        .addresses
                        .iter()
                        .map(|address| (LOOPBACK, IpNet::from(address.addr()))),
                );
                continue;
            }
            let veth = match self.veths.get(&Some(*name)) {
                Some(veth) => *veth,
                None => self.add_veth(hub, &netlink, Some(*name), interface.mtu).await?,
            };
            wanted.extend(interface.addresses.iter().map(|address| (veth.index(), *address)));
        }
        let addresses = netlink.address();
        let request = |(index, address): (u32, IpNet)| {
            addresses.add(index, address.addr(), address.prefix_len())
        };
        for old in
            self.addresses.extract_if(.., |address| !wanted.contains(address)).collect::<Vec<_>>()
        {
            addresses.del(request(old).message_mut().clone()).execute().await.map_err(io_error)?;
        }
        for new in &wanted - &self.addresses {
            match request(new).replace().execute().await {
                // Without IPv6 in the kernel, or below its least MTU, IPv4 must still work.
                Err(_) if matches!(new.1.addr(), IpAddr::V6(own) if own.is_unicast_link_local()) => {
                }
                other => other.map_err(io_error).map(|()| _ = self.addresses.insert(new))?,
            }
        }
        Ok(())
    }
}
