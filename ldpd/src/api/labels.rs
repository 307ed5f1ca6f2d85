//! Prefixes and pseudowires, with their labels, as messages.

use std::collections::BTreeSet;
use std::ops::Bound;

use ipnet::IpNet;
use weft_l2vpn::{L2vpn, Pseudowire, StaticLabels};
use weft_proto::optional_text;
use weft_proto::v1::ldp_pseudowire::End;
use weft_proto::v1::{self, ldp_binding};
use weft_types::{Afi, IfName, Label};

use crate::instance::Instance;
use crate::packet::PwMapping;
use crate::packet::pseudowire::type_name;
use crate::peer::Peer;
use crate::pseudowires::{key, kind};

const PAGE: usize = 256;

/// Some of the prefixes that follow `after` and have a route or a peer's label, and the last of them.
pub(crate) fn bindings(
    instance: &Instance,
    after: Option<IpNet>,
) -> (Vec<v1::LdpBinding>, Option<IpNet>) {
    let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    let routed = instance.bindings.fecs.range(range).filter(|(_, fec)| fec.route.is_some());
    let mut prefixes: BTreeSet<_> = routed.map(|(prefix, _)| *prefix).take(PAGE).collect();
    for (peer, _) in peers(instance) {
        prefixes
            .extend(peer.downstream.received.range(range).map(|(prefix, _)| *prefix).take(PAGE));
    }
    let page: Vec<_> = prefixes.into_iter().take(PAGE).collect();
    (page.iter().map(|prefix| binding(instance, *prefix)).collect(), page.last().copied())
}

/// Each with whether it has lost its session.
fn peers(instance: &Instance) -> impl Iterator<Item = (&Peer, bool)> {
    let present = instance.neighbors.values().filter_map(|it| Some((it.peer.as_ref()?, false)));
    present.chain(instance.restart.absent.values().map(|it| (&it.peer, true)))
}

fn binding(instance: &Instance, prefix: IpNet) -> v1::LdpBinding {
    let fec = instance.bindings.fecs.get(&prefix).filter(|fec| fec.route.is_some());
    let policy = instance.config.label_policy(Afi::of(prefix.addr()));
    let withheld_reason = match fec {
        None => Some("there is no route"),
        Some(fec) if fec.offer.is_some() => None,
        Some(_) if !policy.is_some_and(|it| it.allocates(prefix)) => {
            Some("`label local allocate` leaves it out")
        }
        Some(fec) if fec.installed.local.is_none() => Some("fibd has no label to give"),
        Some(_) => Some("the next hop has advertised no label"),
    };
    let mut binding = v1::LdpBinding {
        prefix: prefix.to_string(),
        local_label: fec.and_then(|fec| fec.offer).map(Label::get),
        withheld_reason: optional_text(withheld_reason),
        ..Default::default()
    };
    let route = instance.bindings.route(prefix);
    for (Peer { profile, upstream, downstream, .. }, is_absent) in peers(instance) {
        let id = || profile.id.to_string();
        binding.advertised_to.extend(upstream.sent.contains_key(&prefix).then(id));
        binding.requested_from.extend(downstream.is_asked_for(prefix).then(id));
        let attributes = downstream.attributes.get(&prefix);
        binding.remote.extend(downstream.received.get(&prefix).map(|label| ldp_binding::Remote {
            lsr_id: id(),
            label: label.get(),
            in_use: profile.is_next_hop(route, &instance.config),
            stale: is_absent || downstream.stale.contains(&prefix),
            hop_count: attributes.and_then(|it| it.hops).map(Into::into),
            path: attributes.iter().flat_map(|it| &it.path).map(ToString::to_string).collect(),
        }));
    }
    binding
}

pub(crate) fn pseudowires(instance: &Instance) -> Vec<v1::LdpPseudowire> {
    let mut list = Vec::new();
    for (l2vpn, vpn) in &instance.config.l2vpns.by_name {
        for (name, config) in &vpn.pseudowires {
            let peer = config.lsr_id.map(Into::into).or(config.far_end().ok());
            let mut message = v1::LdpPseudowire {
                name: name.to_string(),
                l2vpn: l2vpn.to_string(),
                peer: optional_text(peer).unwrap_or_default(),
                id: config.id,
                signalled: config.labels.is_none(),
                ..Default::default()
            };
            match config.labels {
                Some(labels) => add_static(&mut message, instance, *name, (vpn, config), labels),
                None => add_signalled(&mut message, instance, config),
            }
            if let Err(lack) = config.far_end() {
                message.down_reason = Some(lack.into());
            }
            list.push(message);
        }
    }
    list.sort_by(|a, b| a.name.cmp(&b.name));
    list
}

fn add_signalled(message: &mut v1::LdpPseudowire, instance: &Instance, config: &Pseudowire) {
    let Some(key @ (peer, id)) = key(config) else { return };
    let signal = instance.wires.get(key).and_then(|wire| wire.signal.clone());
    message.down_reason = signal.map_or(Some("it is not signalled yet".into()), Result::err);
    if let Some(peer) = instance.neighbors.get(&peer).and_then(|it| it.peer.as_ref()) {
        message.local = peer.pseudowires.sent(id).map(end);
        message.remote = peer.pseudowires.received.get(&id).copied().map(end);
    }
}

fn end(mapping: PwMapping) -> End {
    End {
        label: mapping.label.get(),
        control_word: mapping.fec.has_control_word,
        r#type: type_name(mapping.fec.kind),
        group: mapping.fec.group,
        mtu: mapping.mtu.map(Into::into),
        status: optional_text(mapping.faults),
    }
}

/// fibd runs it alone, and has its interface up if it can.
fn add_static(
    message: &mut v1::LdpPseudowire,
    instance: &Instance,
    name: IfName,
    (vpn, config): (&L2vpn, &Pseudowire),
    labels: StaticLabels,
) {
    let end = |label: Label| End {
        label: label.get(),
        control_word: !config.shuns_control_word,
        r#type: type_name(kind(vpn)),
        mtu: Some(vpn.mtu.into()),
        ..End::default()
    };
    (message.local, message.remote) = (Some(end(labels.local)), Some(end(labels.remote)));
    let fault = config.far_end().ok().and_then(|far_end| instance.faults(name, vpn, far_end).1);
    let is_up = instance.ports.get(&name).is_some_and(|port| port.up);
    message.down_reason = match config.is_shut_down {
        true => Some("it is shut down".into()),
        false => fault.or((!is_up).then(|| "its interface is down".into())),
    };
}
