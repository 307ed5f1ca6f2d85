//! The numbers by which fibd names things. They index vectors, so fibd keeps them dense.

use std::marker::PhantomData;

pub(crate) trait Id: Copy {
    fn index(self) -> usize;
    fn from_index(index: usize) -> Self;
}

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl Id for $name {
            fn index(self) -> usize {
                self.0 as usize
            }

            fn from_index(index: usize) -> Self {
                Self(index as u32)
            }
        }
    )*};
}

ids!(VrfId, InterfaceId, PathListId, MembershipId, BridgeId, BfdId, ProfileId);

impl VrfId {
    /// The backbone's VRF.
    pub const DEFAULT: VrfId = VrfId(0);
    /// Only in a tunnel's ends: the machine's kernel carries the outer packets.
    pub const MACHINE: VrfId = VrfId(1 << 31);
}

impl BridgeId {
    /// Rules know a bridge's frames by a VRF that does not exist.
    pub fn as_customer(self) -> VrfId {
        VrfId(!self.0)
    }
}

/// A map with dense keys.
pub(crate) struct Slots<K, V>(Vec<Option<V>>, PhantomData<K>);

impl<K, V> Default for Slots<K, V> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<K: Id, V> Slots<K, V> {
    pub(crate) fn get(&self, id: K) -> Option<&V> {
        self.0.get(id.index())?.as_ref()
    }

    pub(crate) fn get_mut(&mut self, id: K) -> Option<&mut V> {
        self.0.get_mut(id.index())?.as_mut()
    }

    pub(crate) fn get_or_default(&mut self, id: K) -> &mut V
    where
        V: Default,
    {
        self.slot(id).get_or_insert_default()
    }

    pub(crate) fn insert(&mut self, id: K, value: V) -> Option<V> {
        self.slot(id).replace(value)
    }

    pub(crate) fn set(&mut self, id: K, value: Option<V>) {
        match value {
            Some(value) => self.insert(id, value),
            None => self.remove(id),
        };
    }

    pub(crate) fn remove(&mut self, id: K) -> Option<V> {
        self.0.get_mut(id.index())?.take()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        let slots = self.0.iter().enumerate();
        slots.filter_map(|(index, slot)| Some((K::from_index(index), slot.as_ref()?)))
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.0.iter_mut().flatten()
    }

    fn slot(&mut self, id: K) -> &mut Option<V> {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || None);
        }
        &mut self.0[id.index()]
    }
}
