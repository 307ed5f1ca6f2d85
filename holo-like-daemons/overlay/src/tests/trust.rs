//! Who is listened to.

use tonic::transport::{Certificate, Channel, ClientTlsConfig};
use tonic::{Code, Status};
use weft_proto::v1::agent_client::AgentClient;
use weft_proto::v1::controller_client::ControllerClient;
use weft_proto::v1::overlay_invitation::Body;
use weft_proto::v1::overlay_part::{Member, Router, Table};
use weft_proto::v1::{
    AgentAssignment, AgentAuthority, AgentGreeting, Empty, OverlayName, OverlayNodeName,
    OverlayPart,
};

use super::site::{PATIENT, Site, name, run, spec, underlay};
use crate::agent::keeper::Keeper;
use crate::invitation::{Door, LIFETIME, seal};
use crate::pki::{ANY_AGENT, Authority, Role};

const AUTHORITY: Option<AgentAuthority> = Some(AgentAuthority { store: 1, term: 1 });

fn roles() -> [Role; 3] {
    [Role::Controller, Role::Agent(name("m9")), Role::User(name("ann"))]
}

#[test]
fn a_forged_replayed_or_expired_invitation_is_not_let_in() {
    let (ours, theirs) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let [controller, agent, user] = roles().map(|role| ours.issue(&role).unwrap());
    let body = |nonce, issued| Body {
        nonce: vec![nonce; 16].into(),
        issued,
        requester: "ann".into(),
        ..Body::default()
    };
    let (now, mut door) = (1_000_000, Door::new(900_000));
    let good = seal(&controller, &body(0, now)).unwrap();
    assert_eq!(door.admit(&agent, &good, now), Ok(body(0, now)));

    let (unsigned, expired) =
        ("no controller of ours has signed it", "it has expired, or our clocks differ");
    let mut altered = seal(&controller, &body(1, now)).unwrap();
    let at = altered.windows(3).rposition(|it| it == b"ann").unwrap();
    altered[at] = b'b';
    for (datagram, reason) in [
        (good.clone(), "it is a replay"),
        (altered, unsigned),
        (seal(&theirs.issue(&Role::Controller).unwrap(), &body(2, now)).unwrap(), unsigned),
        (seal(&agent, &body(3, now)).unwrap(), unsigned),
        (seal(&user, &body(4, now)).unwrap(), unsigned),
        (seal(&controller, &body(5, now - LIFETIME - 1)).unwrap(), expired),
        (seal(&controller, &body(6, now + LIFETIME + 1)).unwrap(), expired),
        (good[..good.len() - 1].into(), "it is malformed"),
    ] {
        assert_eq!(door.admit(&agent, &datagram, now), Err(reason));
    }
    // Later, with the clock set back after that, and at the next process.
    assert_eq!(door.admit(&agent, &good, now + LIFETIME + 1), Err(expired));
    assert_eq!(door.admit(&agent, &good, now), Err(expired));
    assert_eq!(Door::new(now + 1).admit(&agent, &good, now + 2), Err(expired));
}

#[test]
fn only_a_machine_that_matches_and_permits_a_request_answers() {
    let site = Site::with_limits(1, |_, limits| limits.allowed = vec![name("ann")]);
    let (machine, file) = (&site.machines[0], site.state_file(5));
    let daemons = Box::new(machine.router.clone());
    let keeper =
        Keeper::open(name("m1"), (machine.limits.clone(), underlay(0)), daemons, file).unwrap();
    for (requester, machines, bandwidth, suits) in [
        ("ann", vec![], 90_000_000, true),
        ("ann", vec!["m1".into(), "m2".into()], 0, true),
        ("bob", vec![], 0, false),
        ("ann", vec!["m2".into()], 0, false),
        ("ann", vec![], 90_000_001, false),
    ] {
        assert_eq!(
            keeper.suits(&Body {
                requester: requester.into(),
                machines,
                bandwidth,
                ..Body::default()
            }),
            suits
        );
    }
}

#[test]
fn each_service_takes_its_own_role_of_its_own_authority_and_no_other() {
    run(async {
        let site = Site::new(1);
        let running = site.controller(PATIENT).await;
        let servers = [
            (site.machines[0].address, ANY_AGENT.into()),
            (running.address, Role::Controller.dns_name()),
        ];
        let call = async |[agent, controller]: [Channel; 2]| {
            let greeting = AgentGreeting { authority: AUTHORITY, requester: None };
            let offer = AgentClient::new(agent).greet(greeting).await.map(drop);
            let list = ControllerClient::new(controller).list(Empty {}).await.map(drop);
            [offer, list].map(|outcome| outcome.map_err(|status: Status| status.code()))
        };
        let denied = Err(Code::PermissionDenied);
        for (role, expected) in
            roles().into_iter().zip([[Ok(()), denied], [denied; 2], [denied, Ok(())]])
        {
            let own = site.authority.issue(&role).unwrap();
            let channels =
                servers.each_ref().map(|(at, name)| own.channel(&at.to_string(), name).unwrap());
            assert_eq!(call(channels).await, expected);

            // These trust the servers, so that it is the servers that refuse.
            let foreign = Authority::generate().unwrap().issue(&role).unwrap().to_pem();
            let foreign = &foreign[..foreign.rfind("-----BEGIN").unwrap()];
            let own = own.to_pem();
            let tls = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(&own[own.rfind("-----BEGIN").unwrap()..]));
            for tls in
                [tls.clone().identity(tonic::transport::Identity::from_pem(foreign, foreign)), tls]
            {
                let channels = servers.each_ref().map(|(at, name)| {
                    let endpoint = Channel::from_shared(format!("https://{at}")).unwrap();
                    endpoint.tls_config(tls.clone().domain_name(name)).unwrap().connect_lazy()
                });
                // No method is reached, that could say who is denied.
                assert!(
                    call(channels).await.iter().all(|it| it.is_err()
                        && *it != denied
                        && *it != Err(Code::Unauthenticated))
                );
            }
        }
    });
}

#[test]
fn only_its_owner_and_admin_can_see_an_overlay_or_build_on_it() {
    run(async {
        let site = Site::new(1);
        let running = site.controller(PATIENT).await;
        running.apply("{name: a, topology: line, routers: 2}").await.unwrap();
        for (user, may) in [("ann", true), ("admin", true), ("bob", false)] {
            let mut client = running.client(&site, user);
            let list = client.list(Empty {}).await.unwrap().into_inner();
            assert_eq!(list.overlays.len(), usize::from(may));
            let show = client.show(OverlayName { name: "a".into() }).await.err();
            let node = OverlayNodeName { overlay: "a".into(), node: "r1".into() };
            let routes = client.list_routes(node).await.err();
            let high = spec(&format!("{{name: {user}, on: a, topology: line, routers: 2}}"));
            let high = running.controller.apply(high, &name(user), true, &|_| ()).await.err();
            let [show, routes] = [show, routes].map(|it| Some(it?.message().to_string()));
            for error in [show, routes, high] {
                assert_eq!(error.as_deref() != Some("a belongs to ann"), may, "{user}: {error:?}");
            }
            _ = running.controller.destroy(&name(user), &name(user), &|_| ()).await;
        }
    });
}

#[test]
fn an_agent_holds_a_controller_to_its_owners_limits_and_to_plain_words() {
    run(async {
        let site = Site::with_limits(1, |_, limits| {
            (limits.max_nodes, limits.allowed) = (1, vec![name("ann")])
        });
        let credential = site.authority.issue(&Role::Controller).unwrap();
        let channel = credential.channel(&site.machines[0].address.to_string(), ANY_AGENT).unwrap();
        let router = |node: &str| Router {
            table: Some(Table { node: node.into(), core: false }),
            address: "10.0.0.1".into(),
            routing: "static".into(),
            ..Router::default()
        };
        let good = || OverlayPart {
            name: "a".into(),
            number: 1,
            requester: "ann".into(),
            lease: 60,
            routers: vec![router("r1")],
            ..OverlayPart::default()
        };
        let with = |router| OverlayPart { routers: vec![router], ..good() };
        let members = vec![Member { port: "eth0".into(), address: "10.1.0.1/24".into() }];
        let apply = async |part| {
            AgentClient::new(channel.clone())
                .apply(AgentAssignment { authority: AUTHORITY, part: Some(part) })
                .await
        };
        for (part, reason) in [
            (OverlayPart { requester: "bob".into(), ..good() }, "does not allow"),
            (
                OverlayPart { routers: vec![router("r1"), router("r2")], ..good() },
                "limit of 1 nodes",
            ),
            (with(Router { members, ..router("r1") }), "the port eth0 is not free"),
            (OverlayPart { name: "a\nno router ospf".into(), ..good() }, "is not a name"),
            (with(Router { address: "10.0.0.1\nvrf red".into(), ..router("r1") }), "is wrong"),
            (OverlayPart { number: 4096, ..good() }, "out of range"),
        ] {
            let error = apply(part).await.unwrap_err();
            assert!(error.message().contains(reason) && site.is_clean(), "{error}");
        }
        apply(good()).await.unwrap();
    });
}
