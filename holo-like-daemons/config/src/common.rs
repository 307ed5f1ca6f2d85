//! The commands that every daemon knows.

use crate::command::{Command, Context, NO_EFFECT, Role, Spec};
use crate::frr;
use crate::problem::Problem;
use crate::typed::{Configuration, Line};

pub const ROOT: Context = Context { title: "Global", prompt: "config", closer: "exit" };
/// Its lines have the argument `interface`.
pub const INTERFACE: Context = Context { title: "interface", prompt: "config-if", closer: "exit" };
/// Its lines have the argument `vrf`.
pub const VRF: Context = Context { title: "vrf", prompt: "config-vrf", closer: "exit-vrf" };
pub(crate) const VTY: Context =
    Context { title: "line vty", prompt: "config-line", closer: "exit" };

pub(crate) const HOSTNAME: &str = "hostname WORD$name";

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
    specs.extend(frr::INERT.iter().map(|(context, pattern)| set(*context, pattern, NO_EFFECT)));
    specs.push(Spec::new(ROOT, "line vty", NO_EFFECT, Role::Block(VTY)));
    let blocks =
        [Command::<Nothing>::defaults, Command::vrf, Command::interface, Command::description];
    specs.extend(blocks.map(|command| command(nothing).spec));
    for (contexts, commands) in frr::UNSUPPORTED {
        for (context, (start, feature)) in
            contexts.iter().flat_map(|context| commands.iter().map(move |it| (*context, it)))
        {
            specs.push(Spec::new(context, start, feature, Role::Unsupported));
        }
    }
    let block =
        |(context, start, what)| Command::<Nothing>::unsupported_block(context, start, what);
    specs.extend(frr::UNSUPPORTED_BLOCKS.map(|it| block(it).spec));
    specs
}
