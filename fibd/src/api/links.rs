//! Tunnels, filters and classes, as messages of the API.

use std::sync::Arc;
use std::time::Duration;

use tonic::{Request, Status};
use weft_dataplane::{Action, ClassStats, Framing, InterfaceId, Rules};
use weft_proto::optional_text;
use weft_proto::v1::links_server::Links;
use weft_proto::v1::{self, FibScope, packet_rules, schedulers, tunnels};
use weft_types::IfName;

use super::{FibService, Reply, vrf_or_default};
use crate::config::links::MODES;
use crate::config::matcher::words;
use crate::config::policy::{self, Place};
use crate::config::qos::Class;
use crate::daemon::Fibd;
use crate::interfaces::Interface;

#[tonic::async_trait]
impl Links for FibService {
    async fn list_tunnels(&self, request: Request<FibScope>) -> Reply<v1::Tunnels> {
        self.reply(move |fibd| {
            let all = fibd.interfaces_in(request.get_ref())?.into_iter();
            Ok(v1::Tunnels {
                tunnels: all.filter_map(|(name, it)| fibd.describe_tunnel(name, it)).collect(),
            })
        })
        .await
    }

    async fn list_rules(&self, request: Request<FibScope>) -> Reply<v1::PacketRules> {
        self.reply(move |fibd| fibd.describe_rules(request.get_ref())).await
    }

    async fn list_schedulers(&self, request: Request<FibScope>) -> Reply<v1::Schedulers> {
        self.reply(move |fibd| {
            let all = fibd.queues_in(request.get_ref())?.into_iter();
            let schedulers = all.filter_map(|(name, id)| fibd.describe_scheduler(name, id));
            Ok(v1::Schedulers { schedulers: schedulers.collect() })
        })
        .await
    }
}

impl Fibd {
    fn describe_tunnel(&self, name: IfName, interface: &Interface) -> Option<tunnels::Tunnel> {
        let config = self.config.interfaces.get(&name)?.tunnel.as_ref()?;
        let path_mtu = match interface.framing {
            Framing::Tunnel { tunnel, .. } => self.dataplane.path_mtu(tunnel.ends),
            _ => None,
        };
        Some(tunnels::Tunnel {
            name: name.to_string(),
            vrf: interface.state.vrf.to_string(),
            mode: MODES.iter().find(|(_, mode)| *mode == config.mode)?.0.into(),
            source: optional_text(config.source),
            destination: optional_text(config.destination),
            key: config.key,
            remote_key: config.remote_key,
            outer_vrf: config.vrf.to_string(),
            protection: optional_text(config.protection),
            mtu: interface.state.mtu,
            path_mtu: path_mtu.map(|mtu| mtu as u32),
            down_reason: interface.trouble.clone(),
            protection_trouble: config.protection.and_then(|it| self.esp_trouble(it.as_str())),
        })
    }

    fn describe_rules(&self, scope: &FibScope) -> Result<v1::PacketRules, Status> {
        let interfaces = self.interfaces_in(scope)?.into_iter();
        let vrfs = if scope.interface.is_some() { Vec::new() } else { self.vrfs_in(scope)? };
        let places = (interfaces
            .map(|(name, it)| (Place::Interface(name), Some(name), it.state.vrf)))
        .chain(vrfs.into_iter().map(|vrf| (Place::Vrf(vrf), None, vrf)));
        let verb =
            |action: &Action| if *action == Action::Permit { "permit" } else { "deny" }.into();
        let mut rules = Vec::new();
        for (place, interface, vrf) in places {
            let Some((config, live)) =
                self.config.policies.get(&place).zip(self.policies.get(&place))
            else {
                continue;
            };
            let lists = [
                describe_list("in", &config.filter_in, &live.filter_in, verb),
                describe_list(
                    "classify",
                    &config.classifier,
                    &live.classifier,
                    ToString::to_string,
                ),
                describe_list("out", &config.filter_out, &live.filter_out, verb),
            ];
            let placed = |rule| packet_rules::Rule {
                interface: optional_text(interface),
                vrf: vrf.to_string(),
                ..rule
            };
            rules.extend(lists.into_iter().flatten().map(placed));
        }
        Ok(v1::PacketRules { rules })
    }

    /// The interfaces, and the machine's own way out, which counts as the default VRF's.
    fn queues_in(&self, scope: &FibScope) -> Result<Vec<(IfName, InterfaceId)>, Status> {
        let machine = self.machine.id.map(|id| (IfName::HOST, id));
        let has_machine = match &scope.interface {
            Some(name) if name == IfName::HOST.as_str() => return Ok(Vec::from_iter(machine)),
            Some(_) => false,
            None => scope.all_vrfs || vrf_or_default(&scope.vrf)?.is_default(),
        };
        let interfaces = self.interfaces_in(scope)?.into_iter().map(|(name, it)| (name, it.id));
        Ok(interfaces.chain(machine.filter(|_| has_machine)).collect())
    }

    fn describe_scheduler(&self, name: IfName, id: InterfaceId) -> Option<schedulers::Scheduler> {
        let qos = self.config.policies.get(&Place::Interface(name))?.qos.as_ref()?;
        let stats = self.dataplane.qos_stats(id).unwrap_or_default();
        let counts = stats.classes.iter().copied().chain(std::iter::repeat(ClassStats::default()));
        let own = qos.classes.iter().zip(counts).map(|(class, stats)| describe_class(class, stats));
        let others = [
            describe_counts("(default)", stats.default),
            describe_counts("(control)", stats.control),
        ];
        let classes = own.chain(others).collect();
        Some(schedulers::Scheduler {
            interface: name.to_string(),
            bandwidth: qos.bandwidth,
            classes,
        })
    }
}

fn describe_list<A, B>(
    kind: &str,
    config: &policy::Rules<A>,
    live: &Option<Arc<Rules<B>>>,
    action: impl Fn(&A) -> String,
) -> Vec<packet_rules::Rule> {
    let counts = live.iter().flat_map(|it| it.rules()).map(|rule| rule.counts());
    let rules = config.iter().zip(counts).map(|((number, (matcher, what)), (packets, bytes))| {
        packet_rules::Rule {
            kind: kind.into(),
            number: (*number).into(),
            action: action(what),
            matcher: words(matcher).join(" "),
            packets,
            bytes,
            ..Default::default()
        }
    });
    rules.collect()
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

fn describe_class(class: &Class, stats: ClassStats) -> schedulers::Class {
    schedulers::Class {
        rate: Some(class.spec.rate),
        ceiling: class.spec.ceiling,
        delay_micros: class.spec.delay.map(micros),
        matcher: class.takes_packets.then(|| class.words().join(" ")),
        mark: class.mark.map(Into::into),
        ..describe_counts(&class.name, stats)
    }
}

fn describe_counts(name: &str, stats: ClassStats) -> schedulers::Class {
    schedulers::Class {
        name: name.into(),
        sent_packets: stats.sent_packets,
        sent_bytes: stats.sent_bytes,
        dropped_packets: stats.dropped_packets,
        queued_packets: stats.queued_packets,
        present_rate: stats.rate,
        mean_delay_micros: micros(stats.mean_delay),
        max_delay_micros: micros(stats.max_delay),
        ..Default::default()
    }
}
