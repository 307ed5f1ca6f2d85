//! Graceful restart (RFC 3478), as the helper and as the one who restarts.

use weft_types::{Label, Subscription};

use super::network::Network;
use super::node::{address, eth, host, id};
use super::pseudowires::pair;
use super::puppet::{BY_PEER, CALLER, INIT, Puppet, hello, mapping, one, prefix};
use super::show::assert_has_lines;
use super::wire::read_all;
use crate::api::{labels, state};
use crate::event::{Event, Tcp};
use crate::packet::{FtSession, Init, Message, Status};
use crate::show::{View, binding, restart::Restart};

fn init(reconnect: u32, recovery: u32) -> Init {
    Init {
        restart: Some(FtSession { reconnect: reconnect * 1000, recovery: recovery * 1000 }),
        ..INIT
    }
}

/// It is the next hop of two prefixes, and has labelled them 100 and 101.
fn with_two_labels(config: &str, init: Init) -> Puppet {
    let mut puppet = Puppet::negotiated(config, init);
    for n in 0..2 {
        puppet.route(prefix(n), BY_PEER);
        puppet.say(&[mapping(prefix(n), 100 + n as u32)]);
    }
    puppet.wait(10_000);
    puppet
}

fn after_a_crash(config: &str, init: Init) -> Puppet {
    let mut puppet = with_two_labels(config, init);
    puppet.tcp(Tcp::Closed("reset".into()));
    puppet
}

/// Gives what the router offers in the new session.
fn come_back(puppet: &mut Puppet, init: Init) -> Option<FtSession> {
    puppet.greet(hello(CALLER));
    puppet.connect();
    let answer = puppet.say(&[Message::Init(init), Message::Keepalive]);
    let Message::Init(ours) = answer[0] else { panic!("{answer:?}") };
    ours.restart
}

fn both(puppet: &Puppet) -> [Option<u32>; 2] {
    [0, 1].map(|n| puppet.label(prefix(n)))
}

const BOTH: [Option<u32>; 2] = [Some(100), Some(101)];

fn changes(network: &Network) -> Vec<usize> {
    network.nodes.iter().map(|node| node.changes).collect()
}

#[test]
fn a_cold_start_offers_to_restart_and_has_nothing_to_recover() {
    let only_helps = "graceful-restart timers reconnect 0";
    for (line, offer) in
        [("", init(120, 0)), (only_helps, init(0, 0)), ("no graceful-restart", INIT)]
    {
        let puppet = Puppet::operational(&format!("mpls ldp\n{line}"));
        let Message::Init(ours) = read_all(puppet.stream.into(), u16::MAX)[0] else { panic!() };
        assert_eq!(ours.restart, offer.restart);
    }
}

#[test]
fn labels_and_synchronization_last_for_the_lesser_of_both_timers() {
    for (config, seconds) in
        [("", 30), ("mpls ldp\ngraceful-restart timers neighbor-liveness 7", 7)]
    {
        let mut puppet = after_a_crash(config, init(30, 0));
        let is_ready =
            |it: &Puppet| it.node.subscriptions.contains(&Subscription::Synchronized(eth(0)));
        puppet.wait(seconds * 1000 - 1);
        assert_eq!((both(&puppet), is_ready(&puppet)), (BOTH, true));
        puppet.wait(1);
        assert_eq!((both(&puppet), is_ready(&puppet)), ([None; 2], false));
    }
}

#[test]
fn labels_go_at_once_unless_both_have_agreed_and_the_loss_is_an_accident() {
    for (config, offer) in
        [("", INIT), ("", init(0, 0)), ("mpls ldp\nno graceful-restart", init(30, 0))]
    {
        assert_eq!(both(&after_a_crash(config, offer)), [None; 2]);
    }
    let mut puppet = with_two_labels("", init(30, 0));
    puppet.say(&[Message::Notification(Status::SHUTDOWN.into())]);
    assert_eq!(both(&puppet), [None; 2]);

    let reasons: [fn(&mut Puppet); 4] = [
        |it| _ = it.route(host(CALLER), None),
        |it| _ = it.configure("mpls ldp\nno graceful-restart"),
        |it| _ = come_back(it, init(30, 0)),
        |it| _ = (it.node.instance.clear(it.now, None), it.tell(Event::Time)),
    ];
    for reason in reasons {
        let mut puppet = after_a_crash("", init(30, 0));
        reason(&mut puppet);
        assert_eq!(both(&puppet), [None; 2]);
    }
}

#[test]
fn a_label_that_is_not_given_again_goes_when_recovery_ends() {
    for (config, seconds) in [("", 50), ("mpls ldp\ngraceful-restart timers max-recovery 9", 9)] {
        let mut puppet = after_a_crash(config, init(30, 0));
        assert_eq!(come_back(&mut puppet, init(30, 50)), init(120, 120).restart);
        assert_eq!(puppet.say(&[mapping(prefix(0), 200)]), [], "the old one is not released");
        puppet.wait(seconds * 1000 - 1);
        assert_eq!(both(&puppet), [Some(200), Some(101)]);
        puppet.wait(1);
        assert_eq!(both(&puppet), [Some(200), None]);
    }
}

#[test]
fn a_stale_label_can_be_withdrawn_and_is_shown() {
    let mut puppet = after_a_crash("", init(30, 0));
    let view = |it: &Puppet| Restart(state::restart(&it.node.instance, it.now));
    assert_has_lines(&view(&puppet), &["1.1.1.3 reconnecting 30 secs 30 secs 2"]);
    let bindings = binding::Detail(labels::bindings(&puppet.node.instance, None).0);
    assert_has_lines(&bindings, &["Remote binding: 1.1.1.3:0, label: 100, in use, stale"]);
    come_back(&mut puppet, init(30, 50));
    puppet.say(&[Message::Withdraw(one(prefix(1), 101))]);
    assert_eq!(both(&puppet), [Some(100), None]);
    assert_has_lines(&view(&puppet), &["1.1.1.3 recovering 30 secs 50 secs 1"]);
    assert_eq!(view(&puppet).to_json()["neighbors"][0]["staleLabels"], 1);
}

#[test]
fn our_label_is_not_reused_while_a_neighbor_may_keep_it_unawares() {
    let mut puppet = after_a_crash("", init(0, 0));
    let ours = puppet.node.offer(prefix(0)).unwrap();
    puppet.route(prefix(0), None);
    puppet.wait(239_999);
    assert!(puppet.node.pool.taken.contains(&ours));
    puppet.wait(1);
    assert!(!puppet.node.pool.taken.contains(&ours));
}

#[test]
fn a_successor_has_the_same_labels_and_drops_what_is_not_confirmed() {
    for offer in [init(30, 30), INIT] {
        let mut puppet = with_two_labels("", offer);
        let ours = |it: &Puppet| [0, 1].map(|n| it.node.offer(prefix(n)).map(Label::get));
        let before = ours(&puppet);
        puppet.node.succeed(puppet.now);
        puppet.wait(20_000);
        assert_eq!((ours(&puppet), both(&puppet)), (before, BOTH));
        assert_eq!(come_back(&mut puppet, offer), init(120, 100).restart);
        puppet.say(&[Message::Address(vec![address(0, CALLER)]), mapping(prefix(0), 200)]);
        assert_eq!(both(&puppet), [Some(200), Some(101)]);
        puppet.wait(10_000);
        assert_eq!(both(&puppet), [Some(200), None]);
    }
}

#[test]
fn a_successor_waits_for_a_neighbor_only_while_it_restarts() {
    let mut puppet = with_two_labels("mpls ldp\ngraceful-restart timers recovery 40", init(30, 0));
    puppet.node.succeed(puppet.now);
    puppet.wait(39_999);
    assert_eq!(both(&puppet), BOTH);
    puppet.wait(1);
    assert_eq!(both(&puppet), [None; 2]);

    let mut puppet = with_two_labels("mpls ldp\nno graceful-restart", INIT);
    let ours = puppet.node.offer(prefix(1));
    puppet.node.succeed(puppet.now);
    assert_eq!((puppet.node.offer(prefix(1)), both(&puppet)), (ours, [None; 2]));
}

#[test]
fn no_binding_changes_anywhere_when_any_router_restarts_in_any_mode() {
    for mode in ["", "ordered-control", "downstream-on-demand", "conservative-retention"] {
        let mut network = Network::chain(4, &format!("mpls ldp\n{mode}"));
        network.run_for(20);
        network.disorder = Some(fastrand::Rng::with_seed(7));
        let before = changes(&network);
        // Some come within the recovery of the one before.
        for (r, pause) in [(0, 300), (1, 2), (1, 20), (2, 20), (3, 300)] {
            network.restart(r);
            network.run_for(pause);
            assert_eq!(changes(&network), before, "{mode}: {r}");
        }
        assert_eq!(network.nodes[1].peers(), [id(0), id(2)]);
        network.assert_paths_follow_routes();
    }
}

#[test]
fn no_binding_changes_when_a_router_hangs_or_loses_its_sockets() {
    let mut network = Network::chain(3, "");
    network.run_for(20);
    let before = changes(&network);
    network.no_hellos.insert(1);
    network.run_for(25);
    assert!(network.nodes[0].peers().is_empty());
    network.no_hellos.clear();
    network.run_for(300);
    network.nodes[1].handle(network.now, Event::SocketsLost);
    network.deliver();
    network.run_for(300);
    assert_eq!((changes(&network), network.nodes[1].peers().len()), (before, 2));
}

#[test]
fn a_pseudowire_stays_up_with_its_labels_through_a_restart_of_either_end() {
    for of_wire in ["", "control-word exclude"] {
        let mut network = pair(["", ""], [of_wire, ""]);
        network.run_for(20);
        let before = (changes(&network), network.nodes[0].wire_labels.clone());
        for r in 0..3 {
            network.restart(r);
            network.run_for(300);
        }
        assert_eq!((changes(&network), network.nodes[0].wire_labels.clone()), before);

        network.no_hellos.insert(0);
        network.no_segments.insert(0);
        network.restart(0);
        let are_up = |it: &Network| [0, 2].map(|r| it.nodes[r].signals.values().all(Result::is_ok));
        network.run_for(119);
        assert_eq!(are_up(&network), [true; 2]);
        network.run_for(1);
        assert_eq!(are_up(&network), [false; 2]);
    }
}
