//! `mpls ldp-sync`, under `router ospf` and under `interface`.

use weft_config::{Command, INTERFACE, Line, Problem};
use weft_types::VrfName;

use super::{Config, InstanceConfig, InterfaceConfig, ROUTER};
use crate::v2::V2;

pub(super) fn commands() -> Vec<Command<Config>> {
    vec![
        Command::set(
            ROUTER,
            "mpls ldp-sync",
            "Give each point-to-point link the highest cost while LDP is not up on it",
            |config, line| instance(config, line).map(|it| it.ldp_sync = true),
        ),
        setting!(
            ROUTER,
            instance => ldp_holddown,
            "mpls ldp-sync holddown (1-10000)$value",
            "Seconds after which a link has its own cost even without LDP (never)"
        ),
        Command::toggle(
            INTERFACE,
            "ip ospf mpls ldp-sync",
            "Give this link, of any type, the highest cost while LDP is not up on it",
            |config, line| match line.is_on() {
                true => interface(config, line).map(|it| it.ldp_sync = Some(true)),
                false => config.interface::<V2>(line).map(|it| it.ldp_sync = Some(false)),
            },
        ),
        setting!(
            INTERFACE,
            interface => ldp_holddown,
            "ip ospf mpls ldp-sync holddown (0-10000)$value",
            "Seconds after which the link has its own cost even without LDP; 0 is never"
        ),
    ]
}

fn instance<'a>(
    config: &'a mut Config,
    line: &Line<'_>,
) -> Result<&'a mut InstanceConfig, Problem> {
    has_ldp(line.vrf()?)?;
    config.instance::<V2>(line)
}

fn interface<'a>(
    config: &'a mut Config,
    line: &Line<'_>,
) -> Result<&'a mut InterfaceConfig, Problem> {
    has_ldp(line.optional("interface_vrf")?.unwrap_or_default())?;
    config.interface::<V2>(line)
}

fn has_ldp(vrf: VrfName) -> Result<(), Problem> {
    match vrf.is_default() {
        true => Ok(()),
        false => Err(Problem::new(format!("VRF {vrf} has no LDP to synchronize with"))
            .hint("LDP runs only in the default VRF")),
    }
}
