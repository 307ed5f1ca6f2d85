//! bgpd's commands, with FRR's meanings. They apply in the order of their list.

mod frr;
mod neighbor;
mod router;
mod terms;
mod unicast;

use weft_config::{Command, Configuration, Context, Line, Problem};
use weft_types::Afi;

use crate::config::{Config, Router};
use crate::packet::AfiSafi;

const ROUTER: Context = Context { title: "router bgp", prompt: "config-router", closer: "exit" };
const FAMILY: Context = Context {
    title: "router bgp, address-family",
    prompt: "config-router-af",
    closer: "exit-address-family",
};

type Outcome = Result<(), Problem>;
type Commands = Vec<Command<Config>>;

impl Configuration for Config {
    fn commands() -> Commands {
        let lists = [
            weft_policy::commands(),
            router::commands(),
            neighbor::commands(),
            family_blocks(),
            terms::commands(),
            unicast::commands(),
            frr::commands(),
        ];
        lists.into_iter().flatten().collect()
    }
}

fn family_blocks() -> Commands {
    let open = |_: &mut Config, line: &Line<'_>| match family(line) {
        _ if line.text("safi") == Some("rt-constraint") && afi(line) == Afi::Ipv6 => {
            Err(line.error("afi", "there is no such family", "ipv4 rt-constraint serves both"))
        }
        family if family.is_unicast() || line.vrf()?.is_default() => Ok(()),
        family if family.is_vpn() => {
            let problem = Problem::new("VPN routes are exchanged only in the default VRF");
            Err(problem.hint("use `import vpn` and `export vpn` in the unicast family"))
        }
        _ => Err(Problem::new("only the default VRF has this family").hint("move it there")),
    };
    vec![
        Command::block(
            ROUTER,
            "address-family <ipv4|ipv6>@afi [unicast]",
            "Plain routes",
            FAMILY,
            open,
        ),
        Command::block(
            ROUTER,
            "address-family <ipv4|ipv6>@afi <vpn|labeled-unicast|rt-constraint>@safi",
            "VPN routes, labelled routes, or the targets that each router wants",
            FAMILY,
            open,
        ),
    ]
}

/// A command of an address family that FRR also takes directly under `router bgp`.
fn also_in_router(pattern: &'static str) -> Command<Config> {
    Command::shorthand(ROUTER, pattern, "As in address-family ipv4 unicast", |line| {
        let (open, close) = ("address-family ipv4 unicast", "exit-address-family");
        Some(vec![open.into(), line.without(&[]), close.into()])
    })
}

fn afi(line: &Line<'_>) -> Afi {
    AfiSafi::named(line.text("afi"), None).afi()
}

fn family(line: &Line<'_>) -> AfiSafi {
    AfiSafi::named(line.text("afi"), line.text("safi"))
}

fn set<T>(field: &mut T, value: T) -> Outcome {
    *field = value;
    Ok(())
}

fn router<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Router, Problem> {
    config.routers.get_mut(&line.vrf()?).ok_or_else(|| Problem::new("this needs `router bgp`"))
}
