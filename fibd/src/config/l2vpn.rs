//! What a layer 2 VPN takes from the rest of fibd's config: interfaces and labels.

use weft_config::{Line, Problem};
use weft_l2vpn::{Claim, Host, L2vpns};
use weft_types::{IfName, L2vpnName, Lsp, Target};

use super::policy::Place;
use super::{Config, Interface, add_to_port, is_loopback, split_tag};

impl Host for Config {
    fn l2vpns(&mut self) -> &mut L2vpns {
        &mut self.l2vpns
    }

    fn claim(&mut self, line: &Line<'_>, vpn: L2vpnName, claim: Claim) -> Result<(), Problem> {
        match claim {
            Claim::Circuit(name) => self.add_member(line, vpn, name).map(drop),
            Claim::Pseudowire(name) => {
                let refuse = |message, hint| Err(line.error("member", message, hint));
                let is_shaped =
                    self.policies.get(&Place::Interface(name)).is_some_and(|it| it.qos.is_some());
                if split_tag(name.as_str()).is_some() {
                    return refuse(format!("{name} is a VLAN's name"), "use another, such as mpw1");
                }
                if is_shaped {
                    let hint = "give the core's port a class with `match l2vpn`";
                    return refuse(format!("{name} has no queue of its own"), hint);
                }
                match self.add_member(line, vpn, name)? {
                    Interface { subinterfaces: 1.., .. } => {
                        refuse(format!("{name} has subinterfaces"), "use another name")
                    }
                    // LDP reads no `interface` block, and would not tell the far end.
                    Interface { shutdown: true, .. } => refuse(
                        format!("{name} is shut down as an interface"),
                        "put `shutdown` under `member pseudowire`",
                    ),
                    interface => {
                        interface.is_pseudowire = true;
                        Ok(())
                    }
                }
            }
            Claim::Shutdown(name) => {
                self.interfaces.entry(name).or_default().shutdown = true;
                Ok(())
            }
            Claim::Label(label, name) => {
                let lsp = Lsp { next_hops: vec![Target::Interface(name).into()] };
                match self.lsps.insert(label, lsp) {
                    Some(_) => {
                        Err(line.error("local", format!("label {label} is in use"), "use another"))
                    }
                    None => Ok(()),
                }
            }
        }
    }
}

impl Config {
    /// A member needs no `interface` block.
    fn add_member(
        &mut self,
        line: &Line<'_>,
        vpn: L2vpnName,
        name: IfName,
    ) -> Result<&mut Interface, Problem> {
        if !self.interfaces.contains_key(&super::not_host(name)?) {
            let is_vrf = name.as_str().parse().is_ok_and(|vrf| self.vrfs.contains_key(&vrf));
            let (loopback, vlan) =
                (is_vrf || is_loopback(name), add_to_port(self, line, "member")?);
            self.interfaces.insert(name, Interface { loopback, vlan, ..Interface::default() });
        }
        let policy = self.policies.get(&Place::Interface(name));
        let interface = self.interfaces.entry(name).or_default();
        let conflicts = [
            (interface.loopback, "is a loopback"),
            (interface.is_virtual(), "carries no Ethernet"),
            (!interface.vrf.is_default(), "is in a VRF"),
            (!interface.addresses.is_empty(), "has an address"),
            (interface.mpls == Some(true), "takes labelled packets"),
            (policy.is_some_and(|it| !it.classifier.is_empty()), "has `classify`"),
            (policy.is_some_and(|it| it.mss.is_some()), "has `ip tcp adjust-mss`"),
            (self.vpn_links.contains_key(&name), "carries VPN-ID links"),
        ];
        if let Some((_, what)) = conflicts.into_iter().find(|(holds, _)| *holds) {
            let hint = "a member only bridges: give it a port or a VLAN of its own";
            return Err(line.error("member", format!("{name} {what}"), hint));
        }
        (interface.l2vpn, interface.is_implied) = (Some(vpn), false);
        Ok(interface)
    }
}

#[cfg(test)]
mod tests {
    use crate::config::tests::{assert_refused, build};

    const OFFICE: &str = "l2vpn office type vpls\n member interface eth1.10\n \
                          member pseudowire mpw1\n  neighbor lsr-id 10.0.0.2\n  pw-id 100\n";

    #[test]
    fn members_need_no_block_and_go_with_their_vpn() {
        let config = build(&format!("{OFFICE}  label local 100 remote 200")).unwrap();
        let names = Vec::from_iter(config.interfaces.keys().map(|it| it.as_str()));
        assert_eq!((names, config.lsps.len()), (vec!["eth1", "eth1.10", "mpw1"], 1));
        assert!(config.is_bridged("eth1".parse().unwrap()));
        assert!(
            build(&format!("{OFFICE}no l2vpn office type vpls")).unwrap().interfaces.is_empty()
        );
    }

    #[test]
    fn what_cannot_work_is_refused_with_its_reason() {
        for (more, reason) in [
            ("interface eth1.10\n ip address 10.1.0.1/24", "eth1.10 has an address"),
            ("interface eth1.10 vrf red", "is in a VRF"),
            ("interface eth1.10\n mpls enable", "takes labelled packets"),
            ("interface mpw1\n qos bandwidth 1mbit", "no queue of its own"),
            ("interface mpw1.5", "has subinterfaces"),
            (" member interface lo", "is a loopback"),
            (" member interface mpw1.5", "mpw1"),
            (" member pseudowire eth2.5", "a VLAN's name"),
            ("l2vpn other type vpls\n member interface eth1.10", "in office already"),
            ("l2vpn other type vpls\n member interface mpw1", "already"),
            (" member pseudowire mpw2\n  pw-id 100\n  neighbor lsr-id 10.0.0.2", "mpw1 and mpw2"),
            ("  neighbor lsr-id 224.0.0.2", "cannot be a PE"),
            ("  label local 7 remote 200", "reserved"),
            ("  label local 100 remote 3", "reserved"),
            ("  label local 100 remote 200\nmpls lsp 100 10.0.0.2 300", "100 is in use"),
            ("l2vpn line type vpws\n mac limit 5", "neither learns nor floods"),
            ("l2vpn line type vpws\n member pseudowire a\n member pseudowire b", "one pseudowire"),
            (
                "l2vpn line type vpws\n member interface a\n member interface b\n member interface c",
                "too many members",
            ),
        ] {
            assert_refused(&format!("{OFFICE}{more}"), reason);
        }
    }
}
