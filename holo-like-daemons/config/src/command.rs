//! How a daemon declares its commands.

use crate::problem::Problem;
use crate::typed::Line;

/// A kind of block, such as the inside of `router ospf`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Context {
    /// Unique among all daemons; the title of its part of the command reference.
    pub title: &'static str,
    /// As in `pe1(config-router)#`.
    pub prompt: &'static str,
    /// `exit`, or a word of its own such as `exit-address-family`.
    pub closer: &'static str,
}

pub(crate) const NO_EFFECT: &str = "Kept for FRR's sake; has no effect";

pub(crate) type Apply<C> = fn(&mut C, &Line<'_>) -> Result<(), Problem>;
pub(crate) type Rewrite = fn(&Line<'_>) -> Option<Vec<String>>;

/// A command, and what it does to a config of type `C`. Statements are applied in the order of
/// the daemon's list, so one may rely on those listed before it in its block.
pub struct Command<C> {
    pub(crate) spec: Spec,
    pub(crate) apply: Option<Apply<C>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spec {
    pub(crate) context: Context,
    pub(crate) notation: &'static str,
    pub(crate) help: &'static str,
    pub(crate) role: Role,
    pub(crate) rewrite: Option<Rewrite>,
    pub(crate) is_fixed: bool,
    pub(crate) is_shared: bool,
    pub(crate) is_cumulative: bool,
    /// If it is unsupported, so are the lines under it.
    pub(crate) has_foreign_block: bool,
    pub(crate) numbered_by: Option<&'static str>,
    pub(crate) members_by: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Set,
    Toggle,
    Block(Context),
    Sweep,
    /// The help names the feature.
    Unsupported,
    Exit,
    End,
}

impl Spec {
    pub(crate) fn new(
        context: Context,
        notation: &'static str,
        help: &'static str,
        role: Role,
    ) -> Self {
        let (is_fixed, is_shared, is_cumulative) = (false, false, false);
        Self {
            context,
            notation,
            help,
            role,
            rewrite: None,
            is_fixed,
            is_shared,
            is_cumulative,
            has_foreign_block: notation.starts_with("router "),
            numbered_by: None,
            members_by: None,
        }
    }
}

impl<C> Command<C> {
    /// A statement that its `no` form removes.
    pub fn set(
        context: Context,
        pattern: &'static str,
        help: &'static str,
        apply: Apply<C>,
    ) -> Self {
        Self { spec: Spec::new(context, pattern, help, Role::Set), apply: Some(apply) }
    }

    /// A statement whose `no` form is a statement too, for what is or may be on by default.
    /// [`Line::is_on`] tells which it is.
    pub fn toggle(
        context: Context,
        pattern: &'static str,
        help: &'static str,
        apply: Apply<C>,
    ) -> Self {
        Self { spec: Spec::new(context, pattern, help, Role::Toggle), apply: Some(apply) }
    }

    /// A statement that opens a block. Opening it again without its values keeps them.
    pub fn block(
        context: Context,
        pattern: &'static str,
        help: &'static str,
        opens: Context,
        apply: Apply<C>,
    ) -> Self {
        Self { spec: Spec::new(context, pattern, help, Role::Block(opens)), apply: Some(apply) }
    }

    /// A command with only a `no` form. It removes every statement of its block, at any depth,
    /// that has the same key: `no neighbor ADDRESS@peer` takes all that name that `peer`.
    pub fn sweep(context: Context, pattern: &'static str, help: &'static str) -> Self {
        Self { spec: Spec::new(context, pattern, help, Role::Sweep), apply: None }
    }

    /// A command that only stands for other lines; see [`Command::rewritten`].
    pub fn shorthand(
        context: Context,
        pattern: &'static str,
        help: &'static str,
        rewrite: Rewrite,
    ) -> Self {
        Self { spec: Spec::new(context, pattern, help, Role::Set), apply: None }.rewritten(rewrite)
    }

    /// A command of FRR that cannot affect routing here. It is kept, and printed.
    pub fn inert(context: Context, pattern: &'static str) -> Self {
        Self { spec: Spec::new(context, pattern, NO_EFFECT, Role::Set), apply: None }
    }

    /// What FRR can turn off, and Weft cannot.
    pub fn always_on(context: Context, pattern: &'static str) -> Self {
        Self::toggle(context, pattern, "Always on", |_, line| match line.is_on() {
            true => Ok(()),
            false => Err(Problem::new("Weft cannot turn this off").hint("remove it")),
        })
    }

    /// `redistribute kernel`, which has nothing to take.
    pub fn kernel_routes(context: Context) -> Self {
        let pattern = "redistribute kernel$source [WORD$options...]";
        Self::set(context, pattern, "Take no routes, since none is the kernel's", |_, line| {
            let hint = "for any that FRR took, add `ip route` lines and `redistribute static`";
            line.warn("source", "Weft's tables have no routes of the kernel", hint);
            Ok(())
        })
    }

    /// A block of FRR that Weft lacks. One error is enough for all its lines.
    pub fn unsupported_block(context: Context, start: &'static str, feature: &'static str) -> Self {
        let mut command = Self::unsupported(context, start, feature);
        command.spec.has_foreign_block = true;
        command
    }

    /// A command of FRR that Weft lacks, so that the error names the feature. Any words may follow
    /// the pattern. Its `no` form is taken, so the feature must be one that is off by default.
    pub fn unsupported(context: Context, pattern: &'static str, feature: &'static str) -> Self {
        Self { spec: Spec::new(context, pattern, feature, Role::Unsupported), apply: None }
    }

    /// Where `rewrite` gives lines, they are entered in place of the one typed, from the same
    /// block. It sees `no` forms too, and gives their lines the `no` itself ([`Line::no`]).
    pub fn rewritten(mut self, rewrite: Rewrite) -> Self {
        self.spec.rewrite = Some(rewrite);
        self
    }

    /// Each daemon that lists it keeps it, as they do route maps, and none is started for it.
    pub fn shared(mut self) -> Self {
        self.spec.is_shared = true;
        self
    }

    /// The last part of the key is a sequence number. A line without it goes after the others
    /// with the same key, and a `no` form without it removes all that it fits.
    pub fn numbered_by(mut self, name: &'static str) -> Self {
        self.spec.numbered_by = Some(name);
        self
    }

    /// A sweep also takes the statements whose argument `name` is its key, and sweeps their keys.
    pub fn with_members(mut self, name: &'static str) -> Self {
        self.spec.members_by = Some(name);
        self
    }

    /// A later line adds its values to the earlier ones, and a `no` form with values takes only those.
    pub fn cumulative(mut self) -> Self {
        self.spec.is_cumulative = true;
        self
    }

    /// The block's values cannot change while it exists, as the AS of `router bgp` cannot.
    pub fn fixed(mut self) -> Self {
        self.spec.is_fixed = true;
        self
    }
}
