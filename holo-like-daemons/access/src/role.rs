//! The roles on a router, and the methods that each may call.

use std::fmt;

use weft_types::VrfName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// With the names and addresses under which it is called.
    Router(Names),
    User(String, Right),
}

/// They do not tell one router's role from another's.
#[derive(Clone, Debug, Default, Eq)]
pub(crate) struct Names(pub(crate) Vec<String>);

impl PartialEq for Names {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Right {
    Admin,
    ReadOnly,
    Vpn(VrfName),
}

/// Those of a reader's methods whose names do not begin with `Get` or `List`.
const ALSO_FOR_READERS: [&str; 7] = [
    "/weft.v1.Fib/Probe",
    "/weft.v1.LspPing/Ping",
    "/weft.v1.LspPing/Trace",
    "/weft.v1.Tracer/Trace",
    "/weft.v1.Logs/Follow",
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
];
const WITH_SECRETS: &str = "/weft.v1.Daemon/GetRunningConfig";

impl Right {
    /// Whether a method may be relayed as it is. `Vpn` never is: it has a gate of its own.
    pub(crate) fn allows(self, path: &str) -> bool {
        let method = path.rsplit('/').next().unwrap_or_default();
        let reads = method.starts_with("Get") || method.starts_with("List");
        match self {
            _ if path.starts_with("/grpc.reflection.") => true,
            Self::Admin => true,
            Self::ReadOnly => reads && path != WITH_SECRETS || ALSO_FOR_READERS.contains(&path),
            Self::Vpn(_) => false,
        }
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Admin => f.write_str("admin"),
            Self::ReadOnly => f.write_str("read-only"),
            Self::Vpn(vrf) => write!(f, "{vrf}.vrf"),
        }
    }
}

impl crate::Role for Role {
    fn names(&self) -> Vec<String> {
        match self {
            Self::Router(names) => [&["router.weft".into()], &names.0[..]].concat(),
            Self::User(name, right) => vec![format!("{name}.{right}.weft")],
        }
    }

    fn of_name(name: &str) -> Option<Self> {
        let name = name.strip_suffix(".weft")?;
        let Some((user, right)) = name.split_once('.') else {
            return (name == "router").then(|| Self::Router(Names::default()));
        };
        let right = match right {
            "admin" => Right::Admin,
            "read-only" => Right::ReadOnly,
            other => Right::Vpn(other.strip_suffix(".vrf")?.parse().ok()?),
        };
        Some(Self::User(user.into(), right))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Authority;

    #[test]
    fn no_name_gives_more_than_was_asked_for() {
        let authority = Authority::generate().unwrap();
        for (user, vrf, is_issued) in [
            ("ann", "red", true),
            ("ann", "Red_1.admin", true),
            ("admin", "admin", true),
            ("ann.admin", "red", false),
            ("ann.blue", "red", false),
            ("", "red", false),
        ] {
            let role = Role::User(user.into(), Right::Vpn(vrf.parse().unwrap()));
            assert_eq!(authority.issue(&role).ok().map(|it| it.role), is_issued.then_some(role));
        }
    }
}
