//! fibd as a protocol sees it.

use weft_runtime::{Fib, FibEvent, RunDir};
use weft_types::{
    Detail, Discard, Label, Lsp, NextHop, Protocol, Route, Subscription, Target, VrfName,
};

use crate::{Fibd, run};

const DEFAULT: VrfName = VrfName::DEFAULT;

impl Fibd {
    /// Also says whether `Retained` came, which it may only as the first word.
    async fn attach(&self, protocol: Protocol) -> (Fib, bool) {
        let mut fib = Fib::new(RunDir::new(self.1.path()), protocol, None);
        assert!(matches!(fib.next().await, FibEvent::Connected));
        let is_retained = matches!(fib.next().await, FibEvent::Retained);
        (fib, is_retained)
    }
}

/// Returns once fibd has served all that came before.
async fn sync(fib: &mut Fib) {
    while fib.backlog() > 0 {
        assert!(!matches!(fib.step().await, Some(FibEvent::Retained)));
    }
    let question = Subscription::NextHop(DEFAULT, [192, 0, 2, 1].into());
    fib.subscribe(question, false);
    fib.subscribe(question, true);
    loop {
        match fib.next().await {
            FibEvent::Reach(..) => return,
            event => assert!(!matches!(event, FibEvent::Retained)),
        }
    }
}

fn blackhole() -> Route {
    let (next_hops, detail) = (vec![Target::Discard(Discard::Silent).into()], Detail::default());
    Route { protocol: Protocol::Rip, distance: 20, metric: 0, tag: 0, next_hops, detail }
}

#[test]
fn a_successor_first_hears_that_routes_or_labels_are_retained() {
    let gifts: [fn(&mut Fib); 2] = [
        |fib| fib.set_route(DEFAULT, "10.1.0.0/16".parse().unwrap(), Some(blackhole())),
        |fib| fib.set_lsp(Label::from_bits(77), Some(Lsp { next_hops: blackhole().next_hops })),
    ];
    run(async {
        let fibd = Fibd::start("");
        for give in gifts {
            let (mut first, is_retained) = fibd.attach(Protocol::Rip).await;
            assert!(!is_retained, "nothing was given, or all was swept");
            give(&mut first);
            sync(&mut first).await;
            drop(first);
            let (mut second, is_retained) = fibd.attach(Protocol::Rip).await;
            assert!(is_retained);
            assert!(!fibd.attach(Protocol::Ldp).await.1, "it is RIP's");
            second.replayed();
            sync(&mut second).await;
        }
    });
}

#[test]
fn a_successor_inherits_the_labels_in_use_and_is_given_none_of_them_anew() {
    let allocate = async |fib: &mut Fib| loop {
        match fib.allocate_label() {
            Some(label) => return label,
            None => _ = fib.next().await,
        }
    };
    run(async {
        let fibd = Fibd::start("");
        let (mut first, _) = fibd.attach(Protocol::Rip).await;
        assert!(first.take_legacy().is_none());
        let (withdrawn, used) = (allocate(&mut first).await, allocate(&mut first).await);
        let lsp = Lsp { next_hops: vec![NextHop { vrf: Some(DEFAULT), ..Target::Lookup.into() }] };
        first.set_lsp(used, Some(lsp.clone()));
        sync(&mut first).await;
        drop(first);

        let (mut second, _) = fibd.attach(Protocol::Rip).await;
        assert_eq!(second.take_legacy().unwrap().lsps, [(used, lsp)]);
        assert_eq!(second.allocate_label(), None, "peers may still have the others of its block");
        second.replayed();
        let free = Vec::from_iter(std::iter::from_fn(|| second.allocate_label()));
        assert!(free.contains(&withdrawn) && !free.contains(&used));
    });
}

#[test]
fn ospf_and_bgp_hear_so_even_if_they_have_given_nothing() {
    run(async {
        let fibd = Fibd::start("");
        for protocol in [Protocol::Ospf, Protocol::Bgp] {
            assert!(!fibd.attach(protocol).await.1);
            assert!(fibd.attach(protocol).await.1, "{protocol}");
        }
    });
}

#[test]
fn an_interface_is_synchronized_while_ldp_says_so_and_is_there() {
    let name = "lo1".parse().unwrap();
    let hears = async |fib: &mut Fib, expected| {
        while !matches!(fib.next().await, FibEvent::Interface(own, Some(it))
            if own == name && it.ldp_synchronized == expected)
        {}
    };
    run(async {
        let fibd = Fibd::start("interface lo1");
        let (mut ospf, _) = fibd.attach(Protocol::Ospf).await;
        hears(&mut ospf, false).await;
        let (mut ldp, _) = fibd.attach(Protocol::Ldp).await;
        for wanted in [true, false, true] {
            ldp.subscribe(Subscription::Synchronized(name), wanted);
            sync(&mut ldp).await;
            hears(&mut ospf, wanted).await;
        }
        drop(ldp);
        hears(&mut ospf, false).await;
    });
}
