//! Who is who among overlays. One authority signs all their certificates.

use tonic::{Request, Status};
pub(crate) use weft_access::Authority;

use crate::words::Name;

/// The name under which an agent is first called, before its own is known.
pub(crate) const ANY_AGENT: &str = "agent.weft";

pub(crate) type Credential = weft_access::Credential<Role>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Controller,
    Agent(Name),
    User(Name),
    /// A user, in one overlay's routers and nowhere else.
    Vpn {
        overlay: Name,
        owner: Name,
    },
}

impl Role {
    pub(crate) fn dns_name(&self) -> String {
        match self {
            Self::Controller => "controller.weft".into(),
            Self::Agent(name) => format!("{name}.{ANY_AGENT}"),
            Self::User(name) => format!("{name}.user.weft"),
            Self::Vpn { overlay, owner } => format!("{overlay}.{owner}.vpn.weft"),
        }
    }

    pub(crate) fn of_caller<T>(request: &Request<T>) -> Result<Self, Status> {
        weft_access::role_of_caller(request.extensions())
    }
}

impl weft_access::Role for Role {
    fn names(&self) -> Vec<String> {
        let general = matches!(self, Self::Agent(_)).then(|| ANY_AGENT.into());
        [self.dns_name()].into_iter().chain(general).collect()
    }

    fn of_name(name: &str) -> Option<Self> {
        match name.split_once('.')? {
            ("controller", "weft") => Some(Self::Controller),
            (name, ANY_AGENT) => name.parse().ok().map(Self::Agent),
            (name, "user.weft") => name.parse().ok().map(Self::User),
            (overlay, rest) => {
                let owner = rest.strip_suffix(".vpn.weft")?.parse().ok()?;
                Some(Self::Vpn { overlay: overlay.parse().ok()?, owner })
            }
        }
    }
}
