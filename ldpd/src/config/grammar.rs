//! FRR's commands, with those for LDP's other modes besides.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use weft_config::{Command, Configuration, Context, Line, Problem, ROOT};
use weft_l2vpn::{Host, L2vpns};
use weft_policy::Policy;
use weft_types::Afi;

use super::{
    Allocation, Config, FamilyConfig, HelloConfig, NeighborConfig, Scope, Selector, TtlSecurity,
    is_unicast,
};

const LDP: Context = Context { title: "mpls ldp", prompt: "config-ldp", closer: "exit" };
const FAMILY: Context = Context {
    title: "mpls ldp: address-family",
    prompt: "config-ldp-af",
    closer: "exit-address-family",
};
const LINK: Context =
    Context { title: "mpls ldp: interface", prompt: "config-ldp-af-if", closer: "exit" };

/// Linux's limit.
const LONGEST_PASSWORD: usize = 80;

/// The config, and the lists that its lines may name.
#[derive(Default)]
pub(crate) struct Draft {
    pub config: Config,
    policy: Policy,
}

impl AsMut<Policy> for Draft {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }
}

impl Host for Draft {
    fn l2vpns(&mut self) -> &mut L2vpns {
        &mut self.config.l2vpns
    }
}

impl Configuration for Draft {
    fn commands() -> Vec<Command<Self>> {
        let mut commands = weft_policy::commands();
        commands.extend(router_commands());
        commands.extend(mode_commands());
        commands.extend(restart_commands());
        commands.extend(neighbor_commands());
        commands.extend([LDP, FAMILY, LINK].into_iter().flat_map(hello_commands));
        commands.extend([LDP, FAMILY].into_iter().flat_map(targeted_hello_commands));
        commands.extend(family_commands());
        commands.extend(label_commands());
        commands.extend(weft_l2vpn::commands());
        commands
    }
}

impl Draft {
    fn family(&mut self, line: &Line<'_>) -> &mut FamilyConfig {
        self.config.families.entry(afi(line)).or_default()
    }

    fn neighbor(&mut self, line: &Line<'_>) -> Result<&mut NeighborConfig, Problem> {
        Ok(self.config.neighbors.entry(unicast(line, "neighbor")?).or_default())
    }

    /// Those of the block in which the line stands.
    fn hello(&mut self, line: &Line<'_>) -> Result<&mut HelloConfig, Problem> {
        Ok(match line.optional("link")? {
            Some(name) => self.family(line).interfaces.entry(name).or_default(),
            None if line.has("family") => &mut self.family(line).hello,
            None => &mut self.config.hello,
        })
    }

    fn targeted_hello(&mut self, line: &Line<'_>) -> &mut HelloConfig {
        match line.has("family") {
            true => &mut self.family(line).targeted_hello,
            false => &mut self.config.targeted_hello,
        }
    }

    fn selector(&self, line: &Line<'_>) -> Selector {
        Selector(self.policy.access_list(line, "list", afi(line)))
    }

    fn scope(&self, line: &Line<'_>) -> Scope {
        let peers = Selector(self.policy.access_list(line, "peers", Afi::Ipv4));
        Scope { peers, prefixes: self.selector(line) }
    }
}

fn afi(line: &Line<'_>) -> Afi {
    if line.text("family") == Some("ipv6") { Afi::Ipv6 } else { Afi::Ipv4 }
}

fn unicast<T>(line: &Line<'_>, name: &str) -> Result<T, Problem>
where
    T: Copy + Into<IpAddr> + FromStr<Err: std::fmt::Display>,
{
    let given: T = line.get(name)?;
    match given.into() {
        address if is_unicast(address) => Ok(given),
        address => Err(line.error(
            name,
            format!("{address} is not a unicast address"),
            "use an address of the router's loopback",
        )),
    }
}

fn family_address(line: &Line<'_>) -> Result<IpAddr, Problem> {
    match unicast(line, "address")? {
        address if Afi::of(address) == afi(line) => Ok(address),
        address => Err(line.error(
            "address",
            format!("{address} is of the other family"),
            "move the line to that `address-family`",
        )),
    }
}

fn enable(flag: &mut bool) -> Result<(), Problem> {
    *flag = true;
    Ok(())
}

fn router_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::block(ROOT, "mpls ldp", "Run LDP", LDP, |draft, _| {
            enable(&mut draft.config.is_enabled)
        }),
        Command::set(LDP, "router-id A.B.C.D$id", "The LSR id (the router id)", |draft, line| {
            unicast::<Ipv4Addr>(line, "id").map(|id| draft.config.router_id = Some(id))
        }),
        Command::set(
            LDP,
            "dual-stack transport-connection prefer ipv4",
            "Connect over IPv4 to neighbours that have both families; they must agree (IPv6)",
            |draft, _| enable(&mut draft.config.prefers_ipv4),
        ),
        Command::set(
            LDP,
            "dual-stack cisco-interop",
            "Write and read that preference as older Cisco routers do",
            |draft, _| enable(&mut draft.config.has_cisco_preference),
        ),
        Command::set(
            LDP,
            "wait-for-sync (1-10000)$seconds",
            "After so long, a session counts as synchronized even without End-of-LIB (10)",
            |draft, line| line.get("seconds").map(|it| draft.config.wait_for_sync = Some(it)),
        ),
        Command::unsupported(LDP, "install allow-broken-lsps", "installing broken LSPs"),
    ]
}

fn mode_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::set(
            LDP,
            "ordered-control",
            "Advertise a label only as the egress, or once the next hop has",
            |draft, _| enable(&mut draft.config.mode.is_ordered),
        ),
        Command::set(
            LDP,
            "downstream-on-demand",
            "Advertise a label only when asked, to neighbours that propose the same",
            |draft, _| enable(&mut draft.config.mode.is_on_demand),
        ),
        Command::set(
            LDP,
            "conservative-retention",
            "Keep only the labels of next hops",
            |draft, _| enable(&mut draft.config.mode.is_conservative),
        ),
        Command::set(
            LDP,
            "loop-detection [limit (1-254)$hops]",
            "Refuse a label whose path leads through this router, or has more hops (64)",
            |draft, line| {
                draft.config.mode.loop_limit = line.optional("hops")?.or(Some(64));
                Ok(())
            },
        ),
    ]
}

fn restart_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::toggle(
            LDP,
            "graceful-restart",
            "Keep labels while this router's LDP or a neighbour's restarts (on by default)",
            |draft, line| {
                draft.config.restart.is_enabled = line.is_on();
                Ok(())
            },
        ),
        Command::set(
            LDP,
            "graceful-restart timers reconnect (0-120)$seconds",
            "How long neighbours are to keep our labels without a session; 0 to only help (120)",
            |draft, line| line.get("seconds").map(|it| draft.config.restart.reconnect = it),
        ),
        Command::set(
            LDP,
            "graceful-restart timers recovery (1-3600)$seconds",
            "How long labels from before a restart wait to be confirmed (120)",
            |draft, line| line.get("seconds").map(|it| draft.config.restart.recovery = it),
        ),
        Command::set(
            LDP,
            "graceful-restart timers neighbor-liveness (1-3600)$seconds",
            "The longest that a neighbour's labels are kept without a session (120)",
            |draft, line| line.get("seconds").map(|it| draft.config.restart.neighbor_liveness = it),
        ),
        Command::set(
            LDP,
            "graceful-restart timers max-recovery (1-3600)$seconds",
            "The longest that its stale labels are kept once it is back (120)",
            |draft, line| line.get("seconds").map(|it| draft.config.restart.max_recovery = it),
        ),
    ]
}

fn neighbor_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::set(
            LDP,
            "neighbor A.B.C.D@neighbor session holdtime (15-65535)$seconds",
            "The session hold time proposed to this LSR (the address family's)",
            |draft, line| {
                draft.neighbor(line)?.session_holdtime = Some(line.get("seconds")?);
                Ok(())
            },
        ),
        Command::set(
            LDP,
            "neighbor A.B.C.D@neighbor ttl-security <disable$disable|hops (1-254)$hops>",
            "Take this LSR's session from any distance, or from so many hops (1, if it agrees)",
            |draft, line| {
                let hops = line.optional("hops")?;
                draft.neighbor(line)?.ttl_security =
                    Some(hops.map_or(TtlSecurity::Disabled, TtlSecurity::Hops));
                Ok(())
            },
        ),
        Command::set(
            LDP,
            "neighbor A.B.C.D@neighbor password WORD$password",
            "Sign this LSR's session with TCP MD5",
            |draft, line| match line.text("password") {
                Some(password) if password.len() <= LONGEST_PASSWORD => {
                    draft.neighbor(line).map(|own| own.password = Some(password.into()))
                }
                _ => Err(line.error("password", "it is too long", "use at most 80 bytes")),
            },
        ),
    ]
}

fn hello_commands(context: Context) -> [Command<Draft>; 2] {
    [
        Command::<Draft>::set(
            context,
            "discovery hello holdtime (1-65535)$seconds",
            "Seconds without a hello after which an adjacency ends; 65535 is never (15)",
            |draft, line| {
                draft.hello(line)?.holdtime = Some(line.get("seconds")?);
                Ok(())
            },
        ),
        Command::set(
            context,
            "discovery hello interval (1-65535)$seconds",
            "Seconds between hellos, at most a third of the hold time (5)",
            |draft, line| {
                draft.hello(line)?.interval = Some(line.get("seconds")?);
                Ok(())
            },
        ),
    ]
}

fn targeted_hello_commands(context: Context) -> [Command<Draft>; 2] {
    [
        Command::<Draft>::set(
            context,
            "discovery targeted-hello holdtime (1-65535)$seconds",
            "The hold time of targeted hellos (45)",
            |draft, line| {
                line.get("seconds").map(|it| draft.targeted_hello(line).holdtime = Some(it))
            },
        ),
        Command::set(
            context,
            "discovery targeted-hello interval (1-65535)$seconds",
            "Seconds between targeted hellos (5)",
            |draft, line| {
                line.get("seconds").map(|it| draft.targeted_hello(line).interval = Some(it))
            },
        ),
    ]
}

fn family_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::block(
            LDP,
            "address-family <ipv4|ipv6>@family",
            "Distribute labels for this family",
            FAMILY,
            |draft, line| {
                draft.family(line);
                Ok(())
            },
        ),
        Command::set(
            FAMILY,
            "discovery transport-address ADDRESS$address",
            "Our end of every session (for IPv4, the LSR id)",
            |draft, line| family_address(line).map(|it| draft.family(line).transport = Some(it)),
        ),
        Command::set(
            FAMILY,
            "discovery targeted-hello accept [from NAME$list]",
            "Answer the targeted hellos of any router, or of the addresses in an access list",
            |draft, line| {
                draft.family(line).guests = Some(draft.selector(line));
                Ok(())
            },
        ),
        Command::set(
            FAMILY,
            "neighbor ADDRESS@address targeted",
            "Keep a session with the router that has this transport address, however far it is",
            |draft, line| family_address(line).map(|it| _ = draft.family(line).targets.insert(it)),
        ),
        Command::set(
            FAMILY,
            "session holdtime (15-65535)$seconds",
            "Seconds of silence after which a session ends (180)",
            |draft, line| {
                line.get("seconds").map(|it| draft.family(line).session_holdtime = Some(it))
            },
        ),
        Command::set(FAMILY, "ttl-security disable", "Do not offer GTSM", |draft, line| {
            enable(&mut draft.family(line).no_ttl_security)
        }),
        Command::block(
            FAMILY,
            "interface IFNAME@link",
            "Look for neighbours on the interface, and accept labelled packets from it",
            LINK,
            |draft, line| draft.hello(line).map(drop),
        ),
    ]
}

fn label_commands() -> Vec<Command<Draft>> {
    vec![
        Command::<Draft>::set(
            FAMILY,
            "label local allocate <host-routes$hosts|for NAME$list>",
            "Give labels only to host routes, or to the prefixes in an access list",
            |draft, line| {
                let Selector(list) = draft.selector(line);
                draft.family(line).labels.allocate =
                    list.map_or(Allocation::HostRoutes, Allocation::For);
                Ok(())
            },
        ),
        Command::set(
            FAMILY,
            "label local advertise explicit-null [for NAME$list]",
            "Have the last hop keep a label, and so its class, for connected networks",
            |draft, line| {
                draft.family(line).labels.explicit_null = Some(draft.selector(line));
                Ok(())
            },
        ),
        Command::set(
            FAMILY,
            "label local advertise [{to NAME$peers|for NAME$list}]",
            "Advertise only to the LSR ids in one access list, and the prefixes in another",
            |draft, line| {
                draft.family(line).labels.advertise = draft.scope(line);
                Ok(())
            },
        ),
        Command::set(
            FAMILY,
            "label remote accept {from NAME$peers|for NAME$list}",
            "Take labels only from the LSR ids in one access list, and for the prefixes in another",
            |draft, line| {
                draft.family(line).labels.accept = draft.scope(line);
                Ok(())
            },
        ),
    ]
}
