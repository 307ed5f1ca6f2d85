//! Filters, classifiers and classes: from config to the data plane.

use std::collections::BTreeMap;
use std::sync::Arc;

use weft_dataplane::{InterfaceId, Matcher, Placement, Placing, Policy, Qos, Rule, Rules, Scope};
use weft_types::IfName;

use crate::config::policy::{self, Place};
use crate::config::qos::Customer;
use crate::config::{Config, qos};
use crate::daemon::{Fibd, keys};

/// What the data plane has. The rules' counters are read here.
pub(crate) type Policies = BTreeMap<Place, Policy>;

/// A rule that is as it was keeps its counts.
fn compile<A: PartialEq, B>(
    (old, new): (&policy::Rules<A>, &policy::Rules<A>),
    compiled: Option<Arc<Rules<B>>>,
    action: impl Fn(&A) -> Option<B>,
) -> Option<Arc<Rules<B>>> {
    if old == new || new.is_empty() {
        return compiled.filter(|_| old == new);
    }
    let counts: BTreeMap<_, _> =
        old.keys().zip(compiled.iter().flat_map(|it| it.rules())).collect();
    let rules = new.iter().filter_map(|(number, own @ (matcher, what))| {
        let rule = Rule::new(matcher.clone(), action(what)?);
        if let Some(earlier) = counts.get(number).filter(|_| old.get(number) == Some(own)) {
            rule.set_counts(earlier.counts());
        }
        Some(rule)
    });
    Some(Arc::new(Rules::new(rules.collect())))
}

fn exists(config: &Config, customer: Customer) -> bool {
    match customer {
        Customer::Vrf(name) => config.vrfs.contains_key(&name),
        Customer::L2vpn(name) => config.l2vpns.by_name.contains_key(&name),
    }
}

impl Fibd {
    /// An interface that is yet to be made takes its policy as it comes up.
    pub(crate) fn reconcile_policies(&mut self, old: &Config) {
        let none = policy::Policy::default();
        for place in keys(&old.policies, &self.config.policies) {
            let [before, now] =
                [old, &self.config].map(|it| it.policies.get(&place).unwrap_or(&none));
            let mut named =
                now.qos.iter().flat_map(|qos| &qos.classes).filter_map(|it| it.customer);
            let has_same_customers = named.all(|it| exists(old, it) == exists(&self.config, it));
            if before == now && has_same_customers {
                continue;
            }
            let had = self.policies.remove(&place).unwrap_or_default();
            let policy = Policy {
                filter_in: compile((&before.filter_in, &now.filter_in), had.filter_in, |it| {
                    Some(*it)
                }),
                filter_out: compile((&before.filter_out, &now.filter_out), had.filter_out, |it| {
                    Some(*it)
                }),
                classifier: compile((&before.classifier, &now.classifier), had.classifier, |it| {
                    self.rib.vrf_id(*it)
                }),
                mss: now.mss,
                qos: match before.qos == now.qos && has_same_customers {
                    true => had.qos,
                    false => now.qos.as_ref().map(|qos| Arc::new(self.compile_qos(qos))),
                },
            };
            let policy = Some(policy).filter(|_| *now != none);
            self.policies.extend(policy.clone().map(|policy| (place, policy)));
            self.install_policy(place, policy);
        }
    }

    /// Comes after the interfaces are refreshed, since a new tunnel has no id until then.
    pub(crate) fn reconcile_tunnel_classes(&mut self, old: &Config) {
        let has_come_or_gone =
            |name| old.interfaces.contains_key(&name) != self.config.interfaces.contains_key(&name);
        let stale = self.config.policies.iter().filter(|(_, policy)| {
            let classes = policy.qos.iter().flat_map(|qos| &qos.classes);
            classes.filter_map(|it| it.tunnel).any(has_come_or_gone)
        });
        for place in Vec::from_iter(stale.map(|(place, _)| *place)) {
            self.reinstall_qos(place, 0);
        }
    }

    /// The first `unchanged` classes keep their counts.
    pub(crate) fn reinstall_qos(&mut self, place: Place, unchanged: usize) {
        let qos = self.config.policies.get(&place).and_then(|it| it.qos.as_ref());
        let qos = qos.map(|qos| Arc::new(self.compile_qos(qos).keeping_counts(unchanged)));
        self.policies.entry(place).or_default().qos = qos;
        self.install_policy(place, self.policies.get(&place).cloned());
    }

    /// That of an interface, or of the machine's own way out.
    pub(crate) fn queue_id(&self, name: IfName) -> Option<InterfaceId> {
        match name {
            IfName::HOST => self.machine.id,
            // What is about to go stays guarded until it has.
            _ if !self.config.interfaces.contains_key(&name) => None,
            _ => self.interfaces.by_name.get(&name).map(|it| it.id),
        }
    }

    fn install_policy(&self, place: Place, policy: Option<Policy>) {
        let scope = match place {
            Place::Interface(name) => self.queue_id(name).map(Scope::Interface),
            Place::Vrf(name) => self.rib.vrf_id(name).map(Scope::Vrf),
        };
        if let Some(scope) = scope {
            self.dataplane.edit(|tables| tables.set_policy(scope, policy));
        }
    }

    fn compile_qos(&self, qos: &qos::Qos) -> Qos {
        let rules = qos.precedence().into_iter().filter_map(|index| {
            let class = &qos.classes[index];
            let vrf = match class.customer {
                Some(Customer::Vrf(name)) => Some(self.configured_vrf(name)?),
                Some(it @ Customer::L2vpn(name)) => {
                    Some(self.bridges.id(name).filter(|_| exists(&self.config, it))?.as_customer())
                }
                None => None,
            };
            let tunnel = match class.tunnel {
                Some(name) => Some(self.interfaces.by_name.get(&name)?.id),
                None => None,
            };
            let placing = Placing { class: index, mark: class.mark.unwrap_or(0) };
            Some(Placement { matcher: Matcher { vrf, ..class.matcher.clone() }, tunnel, placing })
        });
        Qos::new(qos.bandwidth, qos.specs(), rules.collect())
    }

    pub(crate) fn clear_rule_counters(&self) {
        fn clear<A>(rules: &Option<Arc<Rules<A>>>) {
            rules.iter().flat_map(|it| it.rules()).for_each(|rule| rule.set_counts((0, 0)));
        }
        for policy in self.policies.values() {
            clear(&policy.filter_in);
            clear(&policy.filter_out);
            clear(&policy.classifier);
        }
    }
}
