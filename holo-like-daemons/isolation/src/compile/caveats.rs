//! Where routers, which know only routes, do not do what the verifier's model says.

use foldhash::HashSet;

use super::Isolation;
use super::derived::Target;
use super::findings::Findings;
use super::plan::Plan;
use crate::design::{ClassId, Design, Exposed, SiteId, VpnId};

pub(super) fn note(plan: &Plan<'_>, isolation: Isolation, findings: &mut Findings<'_>) {
    let design = plan.design;
    if plan.target == Target::Frr && plan.routers.len() > 1 {
        note_ipv6_in_frr(design, findings);
    }
    for site in design.site_ids().filter(|site| design[*site].classes.len() > 1) {
        note_rival_classes(design, site, findings);
    }
    if isolation == Isolation::StrongFilter {
        design.class_ids().for_each(|class| note_silent_member(design, class, findings));
    }
}

fn note_ipv6_in_frr(design: &Design, findings: &mut Findings<'_>) {
    let exposures = design.classes.iter().flat_map(|class| &class.exposures);
    if let Some(first) = exposures.flat_map(|it| &it.prefixes).find(|it| it.prefix.addr().is_ipv6())
    {
        let message = "FRR 8.4 cannot give Linux an IPv6 route across an IPv4 core. Check that \
                       yours can, or IPv6 will reach only the sites of the same PE";
        findings.warn_at(first.line, message);
    }
}

/// A table has one best route to an address, and the check comes after that choice.
fn note_rival_classes(design: &Design, site: SiteId, findings: &mut Findings<'_>) {
    let mut all: Vec<(Exposed, ClassId, VpnId)> = Vec::new();
    for &class in &design[site].classes {
        for exposure in &design[class].exposures {
            all.extend(exposure.prefixes.iter().map(|it| (*it, class, exposure.vpn)));
        }
    }
    all.sort_by_key(|(it, ..)| it.prefix);
    let (mut covering, mut warned, mut tried) =
        (Vec::new(), HashSet::default(), HashSet::default());
    for entry @ (inner, class, vpn) in all {
        covering.retain(|(outer, ..): &(Exposed, _, _)| outer.prefix.contains(&inner.prefix));
        for &(outer, rival, other_vpn) in covering.iter().filter(|it| it.1 != class) {
            let pair: (ClassId, ClassId) = (class.min(rival), class.max(rival));
            if warned.contains(&pair) || !tried.insert((pair, vpn, other_vpn)) {
                continue;
            }
            let Some(viewer) = member_of_both(design, [vpn, other_vpn], site) else { continue };
            warned.insert(pair);
            let [class, rival, viewer] = [class, rival, viewer].map(|it| design.class_name(it));
            let message = format!(
                "{} of {class} overlaps {} of {rival} (line {}) in the table of {viewer}. A packet \
                 takes the best route and is checked against that alone, so it may reach the \
                 other class, or be dropped though the design allows it",
                inner.prefix, outer.prefix, outer.line
            );
            findings.warn_at(inner.line, message);
        }
        covering.push(entry);
    }
}

fn member_of_both(design: &Design, mut vpns: [VpnId; 2], except: SiteId) -> Option<ClassId> {
    vpns.sort_by_key(|vpn| design[*vpn].members.len());
    let is_in = |class: &ClassId| design[vpns[1]].members.binary_search(class).is_ok();
    design[vpns[0]].members.iter().copied().find(|it| design[*it].site != except && is_in(it))
}

/// The strong filter learns a site's VPNs from the targets on its routes.
fn note_silent_member(design: &Design, class: ClassId, findings: &mut Findings<'_>) {
    let exposures = &design[class].exposures;
    let is_reachable = exposures.iter().any(|it| !it.prefixes.is_empty());
    for silent in exposures.iter().filter(|it| is_reachable && it.prefixes.is_empty()) {
        let (class, vpn) = (design.class_name(class), &design[silent.vpn].name);
        let message = format!(
            "{class} exposes nothing to {vpn}, so no route says that it is in that VPN. The strong \
             filter may drop packets to it that the verifier lets pass, though none that the \
             design allows"
        );
        findings.warn_at(silent.line, message);
    }
}
