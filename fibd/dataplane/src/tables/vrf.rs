//! One VRF's routes and addresses.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use prefix_trie::PrefixMap;
use weft_types::{Family, Ipv4, Ipv6};

use super::{Entry, Guard, Interface};
use crate::InterfaceId;
use crate::wire::address::{Bits, is_link_scoped};

/// Even an empty trie is large, and most VRFs use one family.
#[derive(Default)]
struct Routes<F: Family>(Option<Box<PrefixMap<F::Prefix, Entry>>>);

impl<F: Family> Routes<F> {
    fn set(&mut self, prefix: F::Prefix, entry: Option<Entry>) {
        let routes = self.0.get_or_insert_default();
        match entry {
            Some(entry) => routes.insert(prefix, entry),
            None => routes.remove(&prefix),
        };
    }

    #[inline(always)]
    fn lookup(&self, address: F::Address) -> Option<(F::Prefix, &Entry)> {
        self.0.as_ref()?.get_lpm(&F::Prefix::from(address))
    }
}

/// A set that holds a member for as long as anyone who added it has not removed it.
pub(super) struct Counted<T>(HashMap<T, u32>);

impl<T> Default for Counted<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T: Hash + Eq> Counted<T> {
    /// Whether the member is new.
    pub(super) fn add(&mut self, member: T) -> bool {
        let count = self.0.entry(member).or_default();
        *count += 1;
        *count == 1
    }

    pub(super) fn remove(&mut self, member: T) {
        match self.0.get_mut(&member) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = self.0.remove(&member),
        }
    }

    pub(super) fn contains(&self, member: &T) -> bool {
        self.0.contains_key(member)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.keys()
    }
}

/// What an address is to this router.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Own,
    Broadcast,
}

#[derive(Default)]
pub(crate) struct Vrf {
    ipv4: Routes<Ipv4>,
    ipv6: Routes<Ipv6>,
    pub(crate) guard: Option<Guard>,
    pub(crate) floods: bool,
    /// Those that are up.
    pub(super) interfaces: BTreeSet<InterfaceId>,
    /// How many of them give an address each role.
    roles: HashMap<Bits, [u32; 2]>,
}

impl Vrf {
    pub(super) fn set_route(&mut self, prefix: IpNet, entry: Option<Entry>) {
        match prefix.trunc() {
            IpNet::V4(prefix) => self.ipv4.set(prefix, entry),
            IpNet::V6(prefix) => self.ipv6.set(prefix, entry),
        }
    }

    /// Its interfaces leave by themselves.
    pub(super) fn clear(&mut self) {
        (self.ipv4, self.ipv6, self.guard, self.floods) = Default::default();
    }

    #[inline(always)]
    pub(crate) fn lookup(&self, address: IpAddr) -> Option<Entry> {
        match address {
            IpAddr::V4(address) => Some(*self.ipv4.lookup(address)?.1),
            IpAddr::V6(address) => Some(*self.ipv6.lookup(address)?.1),
        }
    }

    /// The prefix that `lookup` finds, which takes time to put together.
    pub(crate) fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        match address {
            IpAddr::V4(address) => Some(self.ipv4.lookup(address)?.0.into()),
            IpAddr::V6(address) => Some(self.ipv6.lookup(address)?.0.into()),
        }
    }

    #[inline(always)]
    pub(crate) fn role(&self, address: IpAddr) -> Option<Role> {
        let [own, _] = self.roles.get(&address.into())?;
        Some(if *own > 0 { Role::Own } else { Role::Broadcast })
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = InterfaceId> {
        self.interfaces.iter().copied()
    }

    pub(super) fn join(&mut self, id: InterfaceId, interface: &Interface) {
        self.interfaces.insert(id);
        for (address, role) in roles_on(interface) {
            self.roles.entry(address).or_default()[role as usize] += 1;
        }
    }

    pub(super) fn leave(&mut self, id: InterfaceId, interface: &Interface) {
        self.interfaces.remove(&id);
        for (address, role) in roles_on(interface) {
            let counts = self.roles.entry(address).or_default();
            counts[role as usize] = counts[role as usize].saturating_sub(1);
            if *counts == [0, 0] {
                self.roles.remove(&address);
            }
        }
    }
}

/// IPv6 link-local addresses belong to their interface alone.
fn roles_on(interface: &Interface) -> impl Iterator<Item = (Bits, Role)> {
    let own = interface.addresses.iter().map(IpNet::addr).filter(|it| !is_link_scoped(*it));
    let broadcasts = interface.broadcasts().map(|it| (it.into(), Role::Broadcast));
    own.map(|it| (it.into(), Role::Own)).chain(broadcasts)
}
