//! FRR's commands, with point-to-point VPNs, limits and static labels besides.

use std::net::IpAddr;

use weft_config::{Command, Context, Line, Problem, ROOT};
use weft_types::{IfName, L2vpnName};

use crate::{Claim, Host, L2vpn, Learning, Pseudowire, StaticLabels};

const L2VPN: Context = Context { title: "l2vpn", prompt: "config-l2vpn", closer: "exit" };
const WIRE: Context =
    Context { title: "l2vpn: member pseudowire", prompt: "config-l2vpn-pw", closer: "exit" };

const MOST_VPNS: usize = 65_535;
/// A flooded frame is copied for each.
const MOST_MEMBERS: usize = 1024;

pub fn commands<C: Host>() -> Vec<Command<C>> {
    let mut commands = vpn_commands();
    commands.extend(pseudowire_commands());
    commands
}

fn vpn_commands<C: Host>() -> Vec<Command<C>> {
    vec![
        Command::block(
            ROOT,
            "l2vpn NAME@l2vpn type <vpls|vpws>$type",
            "A learning bridge among sites, or a wire between two",
            L2VPN,
            add_vpn,
        ),
        Command::set(
            L2VPN,
            "mtu (1500-9180)$mtu",
            "The largest payload of a frame on its pseudowires; both ends must agree (1500)",
            |config, line| line.get("mtu").and_then(|mtu| vpn(config, line).map(|it| it.mtu = mtu)),
        ),
        Command::set(
            L2VPN,
            "vc type <ethernet|ethernet-tagged>$encapsulation",
            "Whether frames on its pseudowires have a tag of the provider's (ethernet: none)",
            |config, line| {
                vpn(config, line)?.is_tagged = line.text("encapsulation") != Some("ethernet");
                Ok(())
            },
        ),
        Command::set(
            L2VPN,
            "bridge IFNAME$bridge",
            "Kept for FRR's sake; has no effect",
            |_, _| Ok(()),
        ),
        Command::set(
            L2VPN,
            "mac limit (1-1000000)$count",
            "Learn so many addresses, and drop the frames of further ones (8192)",
            |config, line| {
                learning(config, line)?.most_addresses = line.get("count")?;
                Ok(())
            },
        ),
        Command::set(
            L2VPN,
            "mac ageing-time (1-1000000)$seconds",
            "Forget an address that has been silent for so long (300)",
            |config, line| {
                learning(config, line)?.ageing_seconds = line.get("seconds")?;
                Ok(())
            },
        ),
        Command::set(
            L2VPN,
            "flood limit (1-100000000)$frames",
            "Frames a second to groups and unknown addresses (10000)",
            |config, line| {
                learning(config, line)?.floods_a_second = line.get("frames")?;
                Ok(())
            },
        ),
        Command::set(
            L2VPN,
            "member interface IFNAME@member",
            "A port or a VLAN",
            |config, line| {
                let name = add_member(config, line, Claim::Circuit)?;
                vpn(config, line)?.circuits.insert(name);
                Ok(())
            },
        ),
        Command::block(
            L2VPN,
            "member pseudowire IFNAME@member",
            "A pseudowire to another PE; the name is a new interface's",
            WIRE,
            |config, line| {
                let name = add_member(config, line, Claim::Pseudowire)?;
                let vpn = vpn(config, line)?;
                if vpn.learning.is_none() && !vpn.pseudowires.is_empty() {
                    let hint = "use `type vpls`, or remove one";
                    return Err(line.error("member", "`type vpws` has one pseudowire", hint));
                }
                vpn.pseudowires.insert(name, Pseudowire::default());
                Ok(())
            },
        ),
    ]
}

fn pseudowire_commands<C: Host>() -> Vec<Command<C>> {
    vec![
        Command::set(WIRE, "neighbor lsr-id A.B.C.D$address", "The far PE", |config, line| {
            unicast(line)?;
            wire(config, line)?.lsr_id = Some(line.get("address")?);
            Ok(())
        }),
        Command::set(
            WIRE,
            "neighbor address ADDRESS$address",
            "Where its hellos and packets go (the LSR id)",
            |config, line| {
                wire(config, line)?.address = Some(unicast(line)?);
                Ok(())
            },
        ),
        Command::set(WIRE, "pw-id (1-4294967295)$id", "Its number, the same at both ends", set_id),
        Command::set(
            WIRE,
            "control-word <include|exclude>$use",
            "Whether to ask for the control word (include)",
            |config, line| {
                wire(config, line)?.shuns_control_word = line.text("use") == Some("exclude");
                Ok(())
            },
        ),
        Command::set(
            WIRE,
            "pw-status disable",
            "Withdraw its label while it has a fault, instead of sending a status",
            |config, line| wire(config, line).map(|it| it.shuns_status = true),
        ),
        Command::set(
            WIRE,
            "shutdown",
            "Carry no frames, and withdraw its label",
            |config: &mut C, line| {
                config.claim(line, name(line)?, Claim::Shutdown(line.get("member")?))?;
                wire(config, line).map(|it| it.is_shut_down = true)
            },
        ),
        Command::set(
            WIRE,
            "label local LABEL$local remote LABEL$remote",
            "Use these labels, and no LDP",
            |config: &mut C, line| {
                let labels =
                    StaticLabels { local: line.get("local")?, remote: line.get("remote")? };
                config.claim(line, name(line)?, Claim::Label(labels.local, line.get("member")?))?;
                wire(config, line).map(|it| it.labels = Some(labels))
            },
        ),
    ]
}

fn name(line: &Line<'_>) -> Result<L2vpnName, Problem> {
    line.get("l2vpn")
}

fn add_vpn<C: Host>(config: &mut C, line: &Line<'_>) -> Result<(), Problem> {
    let vpns = &mut config.l2vpns().by_name;
    if vpns.len() == MOST_VPNS {
        return Err(line.error("l2vpn", "too many layer 2 VPNs", "a router holds 65535"));
    }
    let defaults = Learning { most_addresses: 8192, ageing_seconds: 300, floods_a_second: 10_000 };
    let learning = (line.text("type") == Some("vpls")).then_some(defaults);
    let (circuits, pseudowires) = Default::default();
    vpns.insert(
        name(line)?,
        L2vpn { learning, mtu: 1500, is_tagged: false, circuits, pseudowires },
    );
    Ok(())
}

fn vpn<'a, C: Host>(config: &'a mut C, line: &Line<'_>) -> Result<&'a mut L2vpn, Problem> {
    config.l2vpns().by_name.get_mut(&name(line)?).ok_or_else(|| Problem::new("no such l2vpn"))
}

fn learning<'a, C: Host>(config: &'a mut C, line: &Line<'_>) -> Result<&'a mut Learning, Problem> {
    let refusal = || Problem::new("`type vpws` neither learns nor floods").hint("remove it");
    vpn(config, line)?.learning.as_mut().ok_or_else(refusal)
}

fn wire<'a, C: Host>(config: &'a mut C, line: &Line<'_>) -> Result<&'a mut Pseudowire, Problem> {
    Ok(vpn(config, line)?.pseudowires.entry(line.get("member")?).or_default())
}

fn add_member<C: Host>(
    config: &mut C,
    line: &Line<'_>,
    claim: fn(IfName) -> Claim,
) -> Result<IfName, Problem> {
    let (member, vpn) = (line.get("member")?, vpn(config, line)?);
    let (most, hint) = match vpn.learning {
        Some(_) => (MOST_MEMBERS, "a VPLS holds 1024"),
        None => (2, "`type vpws` has two; `type vpls` has more"),
    };
    if vpn.circuits.len() + vpn.pseudowires.len() == most {
        return Err(line.error("member", "too many members", hint));
    }
    if let Some(other) = config.l2vpns().owners.insert(member, name(line)?) {
        return Err(line.error("member", format!("{member} is in {other} already"), "remove one"));
    }
    config.claim(line, name(line)?, claim(member)).map(|()| member)
}

fn set_id<C: Host>(config: &mut C, line: &Line<'_>) -> Result<(), Problem> {
    let (id, wire) = (line.get("id")?, wire(config, line)?);
    wire.id = Some(id);
    let Some(lsr_id) = wire.lsr_id else { return Ok(()) };
    let member = line.get("member")?;
    match config.l2vpns().ids.insert((lsr_id, id), member) {
        Some(other) => {
            let message = format!("{other} and {member} both have this id at {lsr_id}");
            Err(line.error("id", message, "use another"))
        }
        None => Ok(()),
    }
}

fn unicast(line: &Line<'_>) -> Result<IpAddr, Problem> {
    let address: IpAddr = line.get("address")?;
    let is_special = match address {
        IpAddr::V4(address) => address.octets()[0] >= 240,
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    if is_special || address.is_unspecified() || address.is_multicast() || address.is_loopback() {
        let hint = "use an address of the far PE's loopback";
        return Err(line.error("address", format!("{address} cannot be a PE"), hint));
    }
    Ok(address)
}
