//! Source filters and source/destination forwarding, for the packets that sites send.

use super::trace::Step;
use super::{Origin, Pass};
use crate::DropReason::{self, Isolated, SpoofedSource, UnexposedSource};
use crate::drops::Verdict;
use crate::tables::Vrf;
use crate::wire::ip::Ip;
use crate::{Entry, Guard, Membership};

impl<'a> Pass<'a> {
    /// Gives the source's VPNs, if the destination has yet to be checked against them. It comes
    /// before any answer of the router's own, which would carry the site's data to a forged source.
    #[inline]
    pub(super) fn check_source(
        &mut self,
        origin: Origin,
        ip: &Ip,
        is_for_us: bool,
    ) -> Result<Option<&'a Membership>, DropReason> {
        let Some(vrf @ Vrf { guard: Some(guard), .. }) = self.tables.vrf(origin.vrf) else {
            return Ok(None);
        };
        let shared_port = origin.shared_port.filter(|_| origin.is_remote());
        let Some(port) = origin.arrival().or(shared_port) else { return Ok(None) };
        let route = vrf.lookup(ip.source);
        let leads_back = route.is_some_and(|entry| {
            self.tables.paths(entry).iter().any(|path| path.target.interface() == Some(port))
        });
        let membership = route.and_then(|entry| self.tables.membership(entry));
        self.note(|| Step::Source {
            prefix: vrf.prefix_of(ip.source),
            leads_back,
            membership: membership.cloned().unwrap_or_default(),
        });
        let exposed = membership.filter(|it| !it.sends_in().is_empty());

        match (leads_back, exposed) {
            (true, Some(membership)) => Ok((*guard == Guard::Pair).then_some(membership)),
            // A site's router must reach its PE before it has given any route.
            _ if (leads_back || route.is_none()) && is_for_us => Ok(None),
            (true, None) => Err(self.offend(origin, ip, UnexposedSource)),
            (false, _) => Err(self.offend(origin, ip, SpoofedSource)),
        }
    }

    #[inline]
    pub(super) fn check_pair(
        &mut self,
        origin: Origin,
        ip: &Ip,
        source: &Membership,
        route: Entry,
    ) -> Verdict {
        let membership = self.tables.membership(route);
        let shared = membership.and_then(|it| source.shared_with(it));
        self.note(|| Step::Pair { membership: membership.cloned().unwrap_or_default(), shared });
        shared.map(drop).ok_or_else(|| self.offend(origin, ip, Isolated))
    }

    #[cold]
    fn offend(&mut self, origin: Origin, ip: &Ip, reason: DropReason) -> DropReason {
        self.state.drops_of(origin.scope()).blame(reason, [ip.source, ip.destination]);
        reason
    }
}
