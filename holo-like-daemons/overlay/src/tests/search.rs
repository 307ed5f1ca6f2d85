//! How machines are found.

use std::net::Ipv4Addr;

use prost::Message;
use tokio::net::UdpSocket;
use weft_proto::v1::overlay_invitation::{Answer, Body};
use weft_proto::v1::{Empty, OverlayInvitation};

use super::site::{PATIENT, Site, name, run};
use crate::controller::fleet::Search;
use crate::invitation::{LARGEST, join};

#[test]
fn invitations_go_further_when_the_nearest_machines_will_not_do() {
    run(async {
        let site = Site::with_limits(2, |m, limits| limits.max_nodes = m as u32);
        let (group, addresses) =
            (join(Ipv4Addr::LOCALHOST).unwrap(), [0, 1].map(|m| site.machines[m].address));
        // m2 hears no first round.
        tokio::spawn(async move {
            let (mut buffer, mut last) = (vec![0; LARGEST], None);
            while let Ok((length, sender)) = group.recv_from(&mut buffer).await {
                let invitation = OverlayInvitation::decode(&buffer[..length]).unwrap();
                let own = addresses[usize::from(last.replace(sender) == Some(sender))];
                let nonce = Body::decode(&*invitation.body).unwrap().nonce;
                let answer = Answer { nonce, port: own.port().into() }.encode_to_vec();
                let socket = UdpSocket::bind((own.ip(), 0)).await.unwrap();
                socket.send_to(&answer, sender).await.unwrap();
            }
        });
        let search = Search { invite_from: vec![Ipv4Addr::LOCALHOST], ..Search::default() };
        let running = site.searching(search, PATIENT).await;
        running.apply("{name: a, topology: line, routers: 1}").await.unwrap();
        assert_eq!(running.homes("a").await, ["m2"]);
    });
}

#[test]
fn a_user_is_shown_the_machines_that_allow_them_before_any_overlay_is_made() {
    run(async {
        let site = Site::with_limits(2, |m, limits| limits.allowed = vec![name(["ann", "bob"][m])]);
        let running = site.controller(PATIENT).await;
        for (user, expected) in [("ann", &["m1"][..]), ("bob", &["m2"]), ("admin", &["m1", "m2"])] {
            let list = running.client(&site, user).list_machines(Empty {}).await.unwrap();
            assert_eq!(Vec::from_iter(list.get_ref().machines.iter().map(|it| &it.name)), expected);
        }
    });
}

#[test]
fn a_second_machine_with_the_same_credential_takes_nothing_from_the_first() {
    run(async {
        let mut site = Site::new(2);
        site.machines[1].agent = None;
        let running = site.controller(PATIENT).await;
        running.apply("{name: a, topology: line, routers: 2}").await.unwrap();
        site.start_agent_as(1, "m1");
        let error = running.apply("{name: b, nodes: {r1: {at: m2}}}").await.unwrap_err();
        assert!(error.contains("it has the credential of m1, which is at"), "{error}");
        running.apply("{name: b, topology: line, routers: 2}").await.unwrap();
        assert_eq!(site.configs()[1], "");
    });
}
