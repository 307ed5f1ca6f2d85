//! The commands that every daemon knows.

use crate::command::{Command, Context, Role, Spec};
use crate::problem::Problem;
use crate::typed::{Configuration, Line};

pub const ROOT: Context = Context { title: "Global", prompt: "config", closer: "exit" };
/// Its lines have the argument `interface`.
pub const INTERFACE: Context = Context { title: "interface", prompt: "config-if", closer: "exit" };
/// Its lines have the argument `vrf`.
pub const VRF: Context = Context { title: "vrf", prompt: "config-vrf", closer: "exit-vrf" };
const VTY: Context = Context { title: "line vty", prompt: "config-line", closer: "exit" };

pub(crate) const HOSTNAME: &str = "hostname WORD$name";
const NO_EFFECT: &str = "Kept for FRR's sake; has no effect";

/// Commands of FRR that cannot affect routing.
const INERT: &[(Context, &str)] = &[
    (ROOT, "frr version WORD$version..."),
    (ROOT, "domainname WORD$name"),
    (ROOT, "password WORD$password..."),
    (ROOT, "enable password WORD$password..."),
    (ROOT, "service WORD@service..."),
    (ROOT, "banner WORD$text..."),
    (ROOT, "log WORD@what [WORD$how...]"),
    (ROOT, "debug WORD@what..."),
    (ROOT, "agentx"),
    (ROOT, "exec-timeout WORD$time..."),
    (VTY, "exec-timeout WORD$time..."),
    (VTY, "login"),
];

const UNSUPPORTED: &[(&str, &str)] = &[
    ("router <isis|openfabric> [WORD$rest...]", "IS-IS"),
    ("router eigrp [WORD$rest...]", "EIGRP"),
    ("router babel", "Babel"),
    ("segment-routing", "segment routing"),
];

fn nothing<C>(_: &mut C, _: &Line<'_>) -> Result<(), Problem> {
    Ok(())
}

/// The daemon that gives these a meaning lists them again, with its own `apply`.
impl<C: Configuration> Command<C> {
    pub fn interface(apply: crate::command::Apply<C>) -> Self {
        let pattern = "interface IFNAME@interface [vrf VRF$interface_vrf]";
        Self::block(ROOT, pattern, "Configure an interface, and put it in a VRF", INTERFACE, apply)
    }

    pub fn defaults(apply: crate::command::Apply<C>) -> Self {
        let pattern = "frr defaults <traditional|datacenter>$profile";
        Self::set(ROOT, pattern, "Choose FRR's defaults; they differ only in BGP", apply).shared()
    }

    pub fn vrf(apply: crate::command::Apply<C>) -> Self {
        Self::block(ROOT, "vrf VRF@vrf", "Make and configure a VRF", VRF, apply)
    }

    pub fn description(apply: crate::command::Apply<C>) -> Self {
        Self::set(INTERFACE, "description WORD$text...", "Describe the interface", apply)
    }
}

#[derive(Default)]
struct Nothing;

impl Configuration for Nothing {
    fn commands() -> Vec<Command<Self>> {
        Vec::new()
    }
}

pub(crate) fn specs() -> Vec<Spec> {
    let set = |context, pattern, help| Spec::new(context, pattern, help, Role::Set);
    let mut specs = vec![set(ROOT, HOSTNAME, "The name in the shell's prompt")];
    specs.extend(INERT.iter().map(|(context, pattern)| set(*context, pattern, NO_EFFECT)));
    specs.push(Spec::new(ROOT, "line vty", NO_EFFECT, Role::Block(VTY)));
    let blocks =
        [Command::<Nothing>::defaults, Command::vrf, Command::interface, Command::description];
    specs.extend(blocks.map(|command| command(nothing).spec));
    let refusal = |&(pattern, feature)| Spec::new(ROOT, pattern, feature, Role::Unsupported);
    specs.extend(UNSUPPORTED.iter().map(refusal));
    specs.push(Spec::new(INTERFACE, "<ip|ipv6> router isis WORD$tag", "IS-IS", Role::Unsupported));
    specs
}
