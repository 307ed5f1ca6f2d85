//! fibd as a VPN's own program sees it.

use std::time::Duration;

use tonic::Code::{FailedPrecondition, InvalidArgument, NotFound, ResourceExhausted};
use tonic::transport::Channel;
use weft_proto::v1::daemon_client::DaemonClient;
use weft_proto::v1::vpn_client::VpnClient;
use weft_proto::v1::vpn_division::{Ports, Share};
use weft_proto::v1::vpn_route::NextHop;
use weft_proto::v1::vpn_transport::Kind;
use weft_proto::v1::{self, ConfigText, Protocol, VpnRoute};
use weft_runtime::RunDir;

use crate::{Fibd, run};

const CONFIG: &str = "
interface out vrf red
 ip address 10.1.0.1/30
 tunnel key 1 remote 2
 ENDS
interface back vrf blue
 ip address 10.1.0.2/30
 tunnel key 2 remote 1
 ENDS
interface out
 qos bandwidth 10mbit
 qos class red rate 4mbit match vrf red destination 10.0.0.0/8
 qos class red/owners rate 1mbit
 qos class blue rate 1mbit match vrf blue
vrf red
 ip route 10.7.0.0/16 10.1.0.1 nexthop-vrf blue
";

impl Fibd {
    /// They are joined by a tunnel, on an address of loopback that no other test uses.
    fn with_two_vpns() -> Self {
        let own = std::net::Ipv4Addr::from_bits(127 << 24 | fastrand::u32(2..1 << 23));
        let ends = format!(
            "tunnel mode gre-udp\n tunnel vrf host\n tunnel source {own}\n tunnel destination {own}"
        );
        Self::start(&CONFIG.replace("ENDS", &ends))
    }

    async fn channel(&self) -> Channel {
        loop {
            match RunDir::new(self.1.path()).connect("fibd").await {
                Ok(channel) => return channel,
                Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    }

    async fn configure(&self, text: &str) {
        let mut daemon = DaemonClient::new(self.channel().await);
        daemon.configure(ConfigText { text: text.into() }).await.unwrap();
    }
}

fn via(prefix: &str, gateway: &str, interface: &str) -> VpnRoute {
    let next_hops = vec![NextHop { gateway: gateway.into(), interface: interface.into() }];
    VpnRoute { prefix: prefix.into(), next_hops, ..Default::default() }
}

async fn table(vpn: &mut VpnClient<Channel>, protocol: Protocol) -> Vec<v1::vpn_routes::Entry> {
    let (mut all, mut filter) =
        (vec![], v1::VpnRouteFilter { router: "red".into(), ..Default::default() });
    loop {
        let page = vpn.list_routes(filter.clone()).await.unwrap().into_inner();
        all.extend(page.routes.into_iter().filter(|it| it.protocol() == protocol));
        filter.after = page.next;
        if filter.after.is_none() {
            return all;
        }
    }
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[test]
fn routes_are_replaced_whole_or_not_at_all_and_lapse() {
    run(async {
        let fibd = Fibd::with_two_vpns();
        let mut vpn = VpnClient::new(fibd.channel().await);
        let set = |routes, seconds| v1::VpnRouteSet { router: "red".into(), routes, seconds };
        let many = |count: u32| {
            Vec::from_iter(
                (0..count)
                    .map(|n| via(&format!("10.9.{}.{}/32", n / 256, n % 256), "10.1.0.2", "")),
            )
        };
        vpn.set_routes(set(many(1024), 0)).await.unwrap();
        for (routes, code) in [
            (many(10_001), ResourceExhausted),
            (vec![via("10.8.0.0/16", "10.1.0.2", "back")], NotFound),
            (vec![via("10.8.0.0/16", "192.0.2.1", "")], InvalidArgument),
            (vec![via("2001:db8::/32", "10.1.0.2", "out")], InvalidArgument),
            (vec![via("10.8.0.0/16", "10.1.0.1", "out")], InvalidArgument),
            (vec![via("10.8.0.0/16", "224.0.0.1", "out")], InvalidArgument),
            ([many(1), many(1)].concat(), InvalidArgument),
            (vec![VpnRoute { distance: Some(256), ..many(1).remove(0) }], InvalidArgument),
        ] {
            assert_eq!(vpn.set_routes(set(routes, 0)).await.unwrap_err().code(), code);
        }
        let routes = table(&mut vpn, Protocol::Program).await;
        assert_eq!(routes.iter().filter(|it| it.selected).count(), 1024);
        assert_eq!(routes[0].route.as_ref().unwrap().next_hops[0].interface, "out");

        let leaked = table(&mut vpn, Protocol::Static).await.remove(0);
        assert!(leaked.backbone && leaked.route.unwrap().next_hops.is_empty());

        vpn.set_routes(set(many(2), 0)).await.unwrap();
        assert_eq!(table(&mut vpn, Protocol::Program).await.len(), 2);
        vpn.set_routes(set(many(3), 1)).await.unwrap();
        until(async || table(&mut vpn, Protocol::Program).await.is_empty()).await;
    });
}

#[test]
fn a_packet_reaches_the_listener_of_its_vpn_and_nothing_outlives_the_vrf() {
    run(async {
        let fibd = Fibd::with_two_vpns();
        let mut vpn = VpnClient::new(fibd.channel().await);
        let packet = |router: &str, kind, destination: &str| v1::VpnPacket {
            router: router.into(),
            transport: Some(v1::VpnTransport { kind: Some(kind) }),
            destination: destination.into(),
            payload: "hello".into(),
            ..Default::default()
        };
        let listener = |kind| v1::VpnListener {
            router: "red".into(),
            transport: packet("", kind, "").transport,
        };
        for kind in
            [Kind::IpProtocol(89), Kind::IpProtocol(509), Kind::UdpPort(520), Kind::UdpPort(3784)]
        {
            assert_eq!(
                vpn.send(packet("red", kind, "10.1.0.2")).await.unwrap_err().code(),
                InvalidArgument
            );
            assert_eq!(vpn.listen(listener(kind)).await.unwrap_err().code(), InvalidArgument);
        }
        let mut streams = Vec::new();
        for kind in [Kind::IpProtocol(253), Kind::UdpPort(6696)] {
            let mut heard = vpn.listen(listener(kind)).await.unwrap().into_inner();
            vpn.send(packet("blue", kind, "10.1.0.1")).await.unwrap();
            let (interface, source) = (Some("out".into()), "10.1.0.2".into());
            let expected =
                v1::VpnPacket { interface, source, ttl: 64, ..packet("red", kind, "10.1.0.1") };
            assert_eq!(heard.message().await.unwrap(), Some(expected));
            streams.push(heard);
        }
        let routes = vec![VpnRoute { prefix: "10.9.0.0/16".into(), ..Default::default() }];
        vpn.set_routes(v1::VpnRouteSet { router: "red".into(), routes, seconds: 0 }).await.unwrap();
        fibd.configure("no interface out\nno vrf red").await;
        assert_eq!(streams[0].message().await.unwrap(), None);
        fibd.configure("vrf red").await;
        assert_eq!(table(&mut vpn, Protocol::Program).await, []);
    });
}

#[test]
fn shares_stay_within_what_the_owner_has_reserved() {
    run(async {
        let fibd = Fibd::with_two_vpns();
        let mut vpn = VpnClient::new(fibd.channel().await);
        let reservations = async || {
            let name = v1::VpnRouterName { router: "red".into() };
            VpnClient::new(fibd.channel().await)
                .get_router(name)
                .await
                .unwrap()
                .into_inner()
                .reservations
        };
        let [own] = &reservations().await[..] else { panic!("red has one reservation") };
        assert_eq!((own.rate, own.interface.as_deref()), (3_000_000, Some("out")));
        let share = |name: &str, rate| Share { name: name.into(), rate, ..Default::default() };
        let divide = |reservation: &str, shares| v1::VpnDivision {
            router: "red".into(),
            reservation: reservation.into(),
            shares,
            seconds: 0,
        };
        let ports = Some(Ports { first: 5, last: 5 });
        for (reservation, shares, code) in [
            ("out blue", vec![share("a", 1000)], NotFound),
            ("out red", vec![share("a", 2_000_000), share("b", 1_000_001)], FailedPrecondition),
            ("out red", vec![share("a", u64::MAX), share("b", u64::MAX)], FailedPrecondition),
            (
                "out red",
                vec![Share { destination: Some("0.0.0.0/0".into()), ..share("a", 1000) }],
                FailedPrecondition,
            ),
            ("out red", vec![Share { source_ports: ports, ..share("a", 1000) }], InvalidArgument),
            ("out red", vec![share("a/b", 1000)], InvalidArgument),
            ("out red", vec![share("a", 1000); 2], InvalidArgument),
            ("out red", vec![share("a", 1000); 17], ResourceExhausted),
        ] {
            assert_eq!(vpn.divide(divide(reservation, shares)).await.unwrap_err().code(), code);
        }
        vpn.divide(divide("out red", vec![share("all", 3_000_000)])).await.unwrap();
        let shares = async || reservations().await.remove(0).shares;
        until(async || shares().await.len() == 1).await;
        let transport = Some(v1::VpnTransport { kind: Some(Kind::IpProtocol(253)) });
        let (router, destination) = ("red".into(), "10.1.0.2".into());
        vpn.send(v1::VpnPacket { router, transport, destination, ..Default::default() })
            .await
            .unwrap();
        until(async || shares().await[0].sent_bytes == 20).await;

        // The owner's counts outlive the shares, and the owner's config has the last word.
        vpn.divide(divide("out red", vec![share("new", 3_000_000)])).await.unwrap();
        until(async || shares().await[0].name == "new").await;
        let scope = v1::FibScope { interface: Some("out".into()), ..Default::default() };
        let mut links = v1::links_client::LinksClient::new(fibd.channel().await);
        let classes =
            links.list_schedulers(scope).await.unwrap().into_inner().schedulers.remove(0).classes;
        assert!(classes.iter().any(|it| it.name == "red" && it.sent_bytes >= 20), "{classes:?}");
        for (rate, count) in [("2mbit", 0), ("1mbit", 1)] {
            fibd.configure(&format!("interface out\n qos class red/owners rate {rate}")).await;
            assert_eq!(shares().await.len(), count);
        }
    });
}
