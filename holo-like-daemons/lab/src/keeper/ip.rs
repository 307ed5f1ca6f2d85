//! The two commands of iproute2 that nearly every host needs, so that a lab runs without it.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_route::route::RouteProtocol;
use rtnetlink::{Handle, RouteMessageBuilder};
use weft_netns::{index_of, io_error};

use crate::plan::Name;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Request {
    Address { address: IpNet, port: Name },
    Route { prefix: IpNet, gateway: IpAddr, source: Option<IpAddr>, replace: bool },
}

impl Request {
    /// `None` for every other line, which is then the shell's.
    pub(super) fn parse(line: &str) -> Option<Self> {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["ip", "addr" | "address", "add", address, "dev", port] => {
                Some(Self::Address { address: address.parse().ok()?, port: port.parse().ok()? })
            }
            ["ip", "route", verb @ ("add" | "replace"), prefix, "via", gateway, ref rest @ ..] => {
                let source = match rest {
                    [] => None,
                    ["src", address] => Some(address.parse().ok()?),
                    _ => return None,
                };
                let gateway: IpAddr = gateway.parse().ok()?;
                let prefix = match prefix {
                    "default" | "0/0" => IpNet::new(gateway, 0).ok()?.trunc(),
                    _ => prefix.parse().ok()?,
                };
                Some(Self::Route { prefix, gateway, source, replace: verb == "replace" })
            }
            _ => None,
        }
    }

    pub(super) async fn apply(self, netlink: &Handle) -> io::Result<()> {
        match self {
            Self::Address { address, port } => {
                let index = index_of(netlink, port.as_str()).await?;
                netlink.address().add(index, address.addr(), address.prefix_len()).execute().await
            }
            Self::Route { prefix, gateway, source, replace } => {
                let route = (RouteMessageBuilder::<IpAddr>::new().protocol(RouteProtocol::Boot))
                    .destination_prefix(prefix.addr(), prefix.prefix_len())
                    .and_then(|route| route.gateway(gateway))
                    .and_then(|route| {
                        source.into_iter().try_fold(route, |it, at| it.pref_source(at))
                    })
                    .map_err(io::Error::other)?;
                let request = netlink.route().add(route.build());
                if replace { request.replace() } else { request }.execute().await
            }
        }
        .map_err(io_error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_route_has_the_family_of_its_gateway() {
        let (prefix, gateway) = ("::/0".parse().unwrap(), "fd00::1".parse().unwrap());
        let expected = Request::Route { prefix, gateway, source: None, replace: false };
        assert_eq!(Request::parse("ip route add default via fd00::1"), Some(expected));
    }

    #[test]
    fn lines_that_say_more_are_left_to_the_shell() {
        for line in [
            "ip addr add 10.0.0.1/24 dev eth1 metric 5",
            "ip addr add 10.0.0.1/24 dev eth1;true",
            "ip addr add 10.0.0.1/24 dev $PORT",
            "ip route add default via 10.0.0.1 dev eth1",
        ] {
            assert_eq!(Request::parse(line), None, "{line}");
        }
    }
}
