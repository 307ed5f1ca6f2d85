//! Where a packet arrives, by the tables of the paper's §IV.

use std::slice::Chunks;

use super::mode::{Filter, Forwarding, Mode};
use super::prefix::{Address, Prefix};
use super::space::{Cell, Rank, Space, Zone, meet};
use crate::design::ClassId;

impl Space<'_> {
    /// The VPNs whose routes are open to packets from a zone.
    pub(super) fn open_to<'a>(&'a self, mode: Mode, from: &'a Zone) -> &'a [Rank] {
        match (mode.forwarding, mode.filter) {
            (Forwarding::PerSite | Forwarding::PerVpn, Filter::None) => {
                &self.member(from.class).vpns
            }
            (Forwarding::PerSite, _) if !from.vpns.is_empty() => &self.member(from.class).vpns,
            _ => &from.vpns,
        }
    }

    /// The tables that such packets can enter, each as the VPNs whose routes it has.
    fn tables<'a>(&'a self, mode: Mode, from: &'a Zone) -> Chunks<'a, Rank> {
        let each = if mode.forwarding == Forwarding::PerVpn { 1 } else { usize::MAX };
        self.open_to(mode, from).chunks(each)
    }

    /// The strong filter acts once the receiver is known.
    fn admits(&self, mode: Mode, from: &Zone, to: ClassId) -> bool {
        mode.filter != Filter::Strong || meet(&from.vpns, &self.member(to).vpns)
    }

    /// The classes of other sites that expose just this prefix to a VPN of the table.
    fn owners(
        &self,
        table: &[Rank],
        from: ClassId,
        prefix: Prefix,
    ) -> impl Iterator<Item = ClassId> {
        let in_vpn = move |vpn: &Rank| {
            let routes = &self.vpns[*vpn].routes;
            let rest = &routes[routes.partition_point(|route| route.0 < prefix)..];
            rest.iter().take_while(move |route| route.0 == prefix).map(|route| route.1)
        };
        table.iter().flat_map(in_vpn).filter(move |owner| self.site(*owner) != self.site(from))
    }

    fn longest_match(&self, table: &[Rank], from: ClassId, destination: Address) -> Option<Prefix> {
        let mut around = self.lengths.iter().map(|length| Prefix::around(destination, *length));
        around.find(|prefix| self.owners(table, from, *prefix).next().is_some())
    }

    /// As `owners`, without a walk through what may be every site.
    fn owns(&self, table: &[Rank], class: ClassId, prefix: Prefix) -> bool {
        table.iter().any(|vpn| self.vpns[*vpn].routes.binary_search(&(prefix, class)).is_ok())
    }

    pub(super) fn arrivals(&self, mode: Mode, from: &Zone, destination: Address) -> Vec<ClassId> {
        let by_table = |table| {
            let prefix = self.longest_match(table, from.class, destination)?;
            Some(self.owners(table, from.class, prefix))
        };
        let owners = self.tables(mode, from).filter_map(by_table).flatten();
        let mut arrivals: Vec<_> = owners.filter(|to| self.admits(mode, from, *to)).collect();
        arrivals.sort_unstable();
        arrivals.dedup();
        arrivals
    }

    pub(super) fn arrives(
        &self,
        mode: Mode,
        from: &Zone,
        destination: Address,
        to: ClassId,
    ) -> bool {
        self.delivering(mode, from, destination, to).is_some()
    }

    /// A table by which the packet may arrive there.
    fn delivering<'a>(
        &'a self,
        mode: Mode,
        from: &'a Zone,
        destination: Address,
        to: ClassId,
    ) -> Option<&'a [Rank]> {
        if self.site(from.class) == self.site(to) || !self.admits(mode, from, to) {
            return None;
        }
        self.tables(mode, from).find(|table| {
            let longest = self.longest_match(table, from.class, destination);
            longest.is_some_and(|prefix| self.owns(table, to, prefix))
        })
    }

    /// An address of one zone at which packets from another arrive.
    pub(super) fn reached(&self, mode: Mode, from: &Zone, to: &Zone) -> Option<Address> {
        if self.site(from.class) == self.site(to.class) || !self.admits(mode, from, to.class) {
            return None;
        }
        let in_cell = |table, cell: &Cell| {
            let mut address = cell.first;
            while address <= cell.last {
                let prefix = self.longest_match(table, from.class, address)?;
                if self.owns(table, to.class, prefix) {
                    return Some(address);
                }
                address = prefix.last().checked_add(1)?;
            }
            None
        };
        (self.tables(mode, from).filter(|table| meet(table, &to.vpns)))
            .find_map(|table| self.cells_of(to).find_map(|cell| in_cell(table, cell)))
    }

    /// An address of a cell at which packets from a zone do not arrive.
    pub(super) fn unreached(&self, mode: Mode, from: &Zone, cell: Cell) -> Option<Address> {
        let mut address = cell.first;
        while let Some(table) = self.delivering(mode, from, address, self.zones[cell.zone].class) {
            // The table goes on delivering, at least until another prefix starts.
            let next = |vpn: &Rank| {
                let routes = &self.vpns[*vpn].routes;
                Some(routes.get(routes.partition_point(|it| it.0.first <= address))?.0.first)
            };
            address = table.iter().filter_map(next).min().filter(|next| *next <= cell.last)?;
        }
        Some(address)
    }
}
