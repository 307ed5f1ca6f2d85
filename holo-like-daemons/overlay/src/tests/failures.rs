//! Refusals, crashes and silence, at every step.

use super::site::{Mishap, PATIENT, Site, run, until};
use crate::controller::Timing;

const SMALL: &str = "{name: a, topology: ring, routers: 3, encrypt: hop}";
const LARGE: &str = "{name: a, topology: ring, routers: 4, encrypt: hop, routing: rip}";
const BRISK: Timing = Timing { lease: 600, dead_after: 2 };

#[test]
fn a_failure_at_any_step_leaves_every_machine_as_it_was() {
    run(async {
        let site = Site::new(2);
        let running = site.controller(PATIENT).await;
        for request in [SMALL, LARGE] {
            let before = site.configs();
            for step in 0.. {
                site.fuse.set(step, Mishap::Refusal);
                let Err(error) = running.apply(request).await else {
                    assert!(step >= 5 && !site.fuse.has_tripped(), "{step}");
                    break;
                };
                assert!(error.contains("the fuse has tripped"), "{error}");
                assert_eq!(site.configs(), before, "step {step}");
            }
            site.fuse.remove();
        }
    });
}

#[test]
fn after_all_are_killed_at_any_step_an_overlay_is_whole_or_gone() {
    run(async {
        let mut site = Site::new(2);
        let mut outcomes = Vec::new();
        for (is_destroying, step) in
            [false, true].into_iter().flat_map(|it| (0..5).map(move |step| (it, step)))
        {
            let running = site.controller(BRISK).await;
            running.apply(SMALL).await.unwrap();
            let whole = site.configs().concat().len();
            if !is_destroying {
                running.destroy("a").await.unwrap();
            }
            site.fuse.set(step, Mishap::Silence);
            tokio::select! {
                () = until("the fuse trips", || site.fuse.has_tripped()) => {}
                _ = running.destroy("a"), if is_destroying => panic!("step {step} never came"),
                _ = running.apply(SMALL), if !is_destroying => panic!("step {step} never came"),
            }
            drop(running);
            (0..2).for_each(|m| site.start_agent(m));

            let running = site.controller(BRISK).await;
            let is_kept = !running.controller.list().overlays.is_empty();
            let length = if is_kept { whole } else { 0 };
            let holders =
                || running.controller.machines().machines.iter().map(|it| it.overlays).sum::<u32>();
            until("the machines follow", || {
                site.configs().concat().len() == length && (holders() > 0) == is_kept
            })
            .await;
            outcomes.push(is_kept);
        }
        // The store is written last for the one, and first for the other.
        assert_eq!(outcomes, [[false, false, false, false, true], [false; 5]].concat());
    });
}

#[test]
fn machines_let_go_when_the_lease_ends_and_get_their_parts_back_with_a_controller() {
    run(async {
        let site = Site::new(2);
        let timing = Timing { lease: 2, dead_after: 600 };
        let running = site.controller(timing).await;
        running.apply(SMALL).await.unwrap();
        let whole = site.configs();
        drop(running);
        until("the leases end", || site.is_clean()).await;
        let _running = site.controller(timing).await;
        until("the parts are back", || site.configs() == whole).await;
    });
}

#[test]
fn an_agent_gives_its_parts_to_daemons_that_have_started_afresh() {
    run(async {
        let mut site = Site::new(1);
        site.controller(PATIENT).await.apply(SMALL).await.unwrap();
        let whole = site.configs();
        site.start_agent(0);
        site.machines[0].router.restart();
        until("the parts are back", || site.configs() == whole).await;
    });
}

#[test]
fn the_nodes_of_a_dead_machine_move_with_their_addresses_and_new_keys() {
    run(async {
        let mut site = Site::new(3);
        let running = site.controller(BRISK).await;
        running.apply(SMALL).await.unwrap();
        running.apply("{name: high, on: a, topology: line, routers: 3}").await.unwrap();
        running
            .apply("{name: bound, topology: line, routers: 2, nodes: {r1: {at: m3}, r2: {at: m1}}}")
            .await
            .unwrap();
        assert_eq!(running.homes("a").await, ["m1", "m2", "m3"]);
        let dead = site.configs().remove(2);
        site.machines[2].agent = None;

        let living = || site.configs()[..2].concat();
        until("the nodes have moved", || living().contains("vrf high-r3\n")).await;
        assert!(
            living().contains("vrf a-r3\n ip router-id 10.0.0.3\n")
                && !living().contains("vrf bound-r1")
        );
        let mut keys = dead.lines().filter_map(|line| line.split_once(" key 0x"));
        until("no key of the dead one is left", || {
            keys.clone().all(|(_, key)| !living().contains(key))
        })
        .await;
        assert!(keys.next().is_some());

        site.start_agent(2);
        until("it gives up what has moved", || !site.configs()[2].contains("vrf a-r3")).await;
        running.settle().await;
        assert!(site.configs()[2].contains("vrf bound-r1"));
    });
}

#[test]
fn overlays_that_move_together_are_not_promised_the_same_room() {
    run(async {
        let mut site = Site::with_limits(3, |m, limits| limits.max_nodes = [2, 1, 1][m]);
        site.machines[1..].iter_mut().for_each(|machine| machine.agent = None);
        let running = site.controller(Timing { lease: 600, dead_after: 1 }).await;
        for name in ["a", "b"] {
            running.apply(&format!("{{name: {name}, topology: line, routers: 1}}")).await.unwrap();
        }
        (1..3).for_each(|m| site.start_agent(m));
        site.machines[0].agent = None;
        until("both have moved", || site.configs()[1..].iter().all(|it| !it.is_empty())).await;

        // The controller has nothing for it now, and still calls it.
        site.start_agent(0);
        until("it gives up what has moved", || site.configs()[0].is_empty()).await;
    });
}

#[test]
fn a_machine_that_has_lost_its_state_gets_new_keys() {
    run(async {
        let mut site = Site::new(2);
        let running = site.controller(Timing { lease: 5, dead_after: 600 }).await;
        running.apply("{name: a, topology: line, routers: 2, encrypt: hop}").await.unwrap();
        let sent = |site: &Site| {
            site.configs()[0].lines().find(|it| it.contains("outbound")).map(String::from)
        };
        let old = sent(&site);
        site.machines[0].agent = None;
        std::fs::remove_file(site.state_file(0)).unwrap();
        site.machines[0].router.restart();
        // Even while the store cannot record it.
        site.fuse.set(0, Mishap::Refusal);
        site.start_agent(0);
        until("it has a key", || sent(&site).is_some()).await;
        assert_ne!(sent(&site), old);
    });
}

#[test]
fn a_controller_that_has_been_replaced_can_change_nothing() {
    run(async {
        let site = Site::new(1);
        let first = site.controller(PATIENT).await;
        first.apply(SMALL).await.unwrap();
        let (whole, _second) = (site.configs(), site.controller(PATIENT).await);
        assert!(
            first.apply(LARGE).await.unwrap_err().contains("another controller has taken over")
        );
        assert_eq!(site.configs(), whole);
    });
}

#[test]
fn state_that_is_damaged_or_of_a_later_format_is_refused() {
    run(async {
        use crate::controller::store::Store;
        let site = Site::new(1);
        let (path, underlay) = (site.state_file(0), super::site::underlay(0));
        let good = std::fs::read(&path).unwrap();
        let (mut later, mut damaged) = (good.clone(), good.clone());
        (later[17], damaged[20]) = (b'2', !good[20]);
        for (bytes, reason) in
            [(&later[..], "of format 1"), (&damaged, "corrupt"), (&good[..30], "cut short")]
        {
            std::fs::write(&path, bytes).unwrap();
            let error = crate::agent::holdings::Holdings::load(&path, &underlay).err().unwrap();
            assert!(error.to_string().contains(reason), "{error}");
        }
        let store: &dyn Store = &*site.store;
        store.put("header", Some(br#"{"format":2,"id":1,"term":1}"#.into())).await.unwrap();
        assert_eq!(
            store.take_over().await.unwrap_err().to_string(),
            "the store has format 2, and this Weft reads 1"
        );
    });
}
