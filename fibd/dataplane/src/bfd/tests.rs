//! Two sessions joined by a wire, on a virtual clock.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

const FAST: Settings = Settings {
    transmit: 100_000,
    receive: 100_000,
    multiplier: 3,
    passive: false,
    shutdown: false,
    minimum_ttl: 254,
};

struct Pair {
    ends: [Session; 2],
    now: Instant,
    /// Whether each end's packets are lost.
    muted: [bool; 2],
    sent: [Vec<(Instant, Control)>; 2],
}

impl Pair {
    fn new(near: Settings, far: Settings) -> Self {
        let now = Instant::now();
        let ends = [Session::new(1, near, now), Session::new(2, far, now)];
        let mut pair = Self { ends, now, muted: [false; 2], sent: Default::default() };
        pair.wait(3000);
        pair
    }

    fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        self.sent = Default::default();
        loop {
            if let Some((from, packet)) =
                (0..2).find_map(|n| Some((n, self.ends[n].advance(self.now)?)))
            {
                assert!(!(packet.is_poll && packet.is_final));
                self.sent[from].push((self.now, packet));
                if !self.muted[from] {
                    self.ends[1 - from].receive(Control::parse(&packet.bytes()).unwrap(), self.now);
                }
            } else if self.now < end {
                self.now = self.ends.iter().filter_map(Session::deadline).fold(end, Instant::min);
            } else {
                return;
            }
        }
    }

    fn outcomes(&self) -> [BfdState; 2] {
        self.ends.each_ref().map(|end| end.status.outcome)
    }

    /// The shortest and the longest time between the near end's packets, in milliseconds.
    fn gaps(&self) -> (u128, u128) {
        let gaps = || self.sent[0].windows(2).map(|two| (two[1].0 - two[0].0).as_millis());
        (gaps().min().unwrap(), gaps().max().unwrap())
    }
}

#[test]
fn packets_go_at_the_slower_ends_rate_with_jitter() {
    for (multiplier, gaps) in [(3, (150, 200)), (1, (150, 180))] {
        let mut pair =
            Pair::new(Settings { multiplier, ..FAST }, Settings { receive: 200_000, ..FAST });
        pair.wait(60_000);
        assert_eq!((pair.outcomes(), pair.gaps()), ([BfdState::Up; 2], gaps));
        assert!(pair.sent[0].iter().all(|(_, packet)| !packet.is_poll));
    }
}

#[test]
fn silence_one_way_fails_both_ends_after_the_peers_multiplier() {
    let mut pair = Pair::new(FAST, Settings { multiplier: 5, ..FAST });
    let last = pair.sent[1].last().unwrap().0;
    pair.muted[1] = true;
    pair.wait(1000);
    assert_eq!(pair.outcomes(), [BfdState::Failed; 2]);
    let status = pair.ends[0].status;
    assert_eq!(status.since - last, Duration::from_millis(500));
    assert_eq!((status.diagnostic, status.remote_discriminator), (Diagnostic::EXPIRED, 0));
    assert_eq!(pair.ends[1].status.diagnostic, Diagnostic::NEIGHBOR_DOWN);
    pair.wait(20_000);
    assert!(pair.gaps().0 >= 750);
    pair.muted[1] = false;
    pair.wait(2000);
    assert_eq!(pair.outcomes(), [BfdState::Up; 2]);
}

#[test]
fn a_shutdown_is_no_failure_at_either_end() {
    let mut pair = Pair::new(FAST, FAST);
    pair.ends[0].configure(Settings { shutdown: true, ..FAST }, pair.now);
    for millis in [0, 10_000] {
        pair.wait(millis);
        assert_eq!(pair.outcomes(), [BfdState::Idle; 2]);
    }
    pair.ends[0].configure(FAST, pair.now);
    pair.wait(0);
    assert_eq!(pair.outcomes(), [BfdState::Up; 2]);
}

#[test]
fn a_passive_end_only_answers() {
    let passive = Settings { passive: true, ..FAST };
    assert!(Pair::new(passive, passive).sent.iter().all(Vec::is_empty));
    assert_eq!(Pair::new(passive, FAST).outcomes(), [BfdState::Up; 2]);
}

#[test]
fn an_end_slows_down_only_when_its_poll_is_answered() {
    let mut pair = Pair::new(FAST, Settings { multiplier: 50, ..FAST });
    pair.muted[1] = true;
    pair.ends[0].configure(Settings { transmit: 2_000_000, ..FAST }, pair.now);
    pair.wait(2000);
    assert!(pair.gaps().1 <= 100 && pair.sent[0].iter().all(|(_, packet)| packet.is_poll));
    pair.muted[1] = false;
    pair.wait(200);
    pair.wait(20_000);
    assert!(pair.gaps().0 >= 1500);
    assert_eq!(pair.ends[1].status.counters.downs, 0);
}

#[test]
fn a_peer_that_wants_no_packets_gets_none() {
    let mut pair = Pair::new(FAST, FAST);
    let last = Control { multiplier: 200, ..pair.sent[1].last().unwrap().1 };
    pair.muted = [true; 2];
    for packet in [Control { demand: true, ..last }, Control { required_min_rx: 0, ..last }] {
        pair.ends[0].receive(packet, pair.now);
        pair.wait(5000);
        assert!(pair.sent[0].is_empty());
    }
}

#[test]
fn each_invalid_packet_is_refused() {
    let good = Pair::new(FAST, FAST).sent[0].last().unwrap().1;
    let with = |at: usize, value| {
        let mut bytes = good.bytes();
        bytes[at] = value;
        Control::parse(&bytes)
    };
    // The version, multipoint, the multiplier, two lengths, and both discriminators.
    for (at, value) in [(0, 0), (1, 0xc1), (2, 0), (3, 23), (3, 25), (7, 0), (11, 0)] {
        assert_eq!(with(at, value), Err(DropReason::BadBfd), "{at}");
    }
    assert_eq!(with(1, 0xc4), Err(DropReason::BfdAuthenticated));
}

proptest! {
    #![proptest_config(weft_testkit::seeded(200))]

    #[test]
    fn a_packet_survives_a_round_trip(
        (diagnostic, state, multiplier) in (0..32u8, 0..4usize, 1..=255u8),
        [is_poll, is_final, demand] in any::<[bool; 3]>(),
        (my_discriminator, your_discriminator) in (1..=u32::MAX, 1..=u32::MAX),
        [desired_min_tx, required_min_rx, required_min_echo_rx] in any::<[u32; 3]>(),
    ) {
        let state = [State::AdminDown, State::Down, State::Init, State::Up][state];
        let packet = Control {
            diagnostic: Diagnostic(diagnostic), state, is_poll, is_final, demand, multiplier,
            my_discriminator, your_discriminator,
            desired_min_tx, required_min_rx, required_min_echo_rx,
        };
        prop_assert_eq!(Control::parse(&packet.bytes()), Ok(packet));
        prop_assert!((0..24).all(|len| Control::parse(&packet.bytes()[..len]).is_err()));
    }

    #[test]
    fn no_series_of_new_intervals_takes_a_session_down(
        changes in prop::collection::vec((0..2usize, 10..3000u32, 10..3000u32, 0..2000u64), 1..20),
    ) {
        let mut pair = Pair::new(FAST, FAST);
        for (end, transmit, receive, pause) in changes {
            let settings = Settings { transmit: transmit * 1000, receive: receive * 1000, ..FAST };
            pair.ends[end].configure(settings, pair.now);
            pair.wait(pause);
        }
        pair.wait(20_000);
        for (end, other) in [(0, 1), (1, 0)].map(|(a, b)| (pair.ends[a].status, pair.ends[b].status)) {
            prop_assert_eq!((end.state, end.counters.downs), (State::Up, 0));
            prop_assert_eq!(other.remote.unwrap().desired_min_tx, end.settings.transmit);
        }
    }
}

mod captures {
    use super::*;

    #[test]
    #[ignore = "needs tshark and WEFT_OUTSIDE"]
    fn bfd_packets_decode_to_what_tshark_shows() {
        let files = weft_testkit::captures("bfd");
        let layers: Vec<_> =
            files.iter().flat_map(|file| weft_testkit::dissect(file, "bfd")).collect();
        assert!(!layers.is_empty());
        for layer in layers {
            let packet = Control::parse(&layer.bytes).unwrap();
            for (name, ours) in [
                ("diag", packet.diagnostic.0.into()),
                ("sta", packet.state as u32),
                ("flags.p", packet.is_poll.into()),
                ("flags.f", packet.is_final.into()),
                ("flags.d", packet.demand.into()),
                ("detect_time_multiplier", packet.multiplier.into()),
                ("my_discriminator", packet.my_discriminator),
                ("your_discriminator", packet.your_discriminator),
                ("desired_min_tx_interval", packet.desired_min_tx),
                ("required_min_rx_interval", packet.required_min_rx),
                ("required_min_echo_interval", packet.required_min_echo_rx),
            ] {
                let shown = layer.first(&format!("bfd.{name}")).unwrap();
                let theirs = shown
                    .strip_prefix("0x")
                    .map_or(shown.parse(), |hex| u32::from_str_radix(hex, 16));
                assert_eq!(Ok(ours), theirs, "{name} of frame {}", layer.frame);
            }
        }
    }
}

#[test]
fn a_successor_goes_on_with_a_session_unless_the_peer_has_given_it_up() {
    for (gap, downs) in [(150, 0), (400, 1)] {
        let mut pair = Pair::new(FAST, FAST);
        pair.muted[0] = true;
        pair.wait(gap);
        (pair.ends[0], pair.muted[0]) = (Session::resume([1, 2], FAST, pair.now), false);
        assert_eq!(pair.outcomes()[0], BfdState::Up);
        pair.wait(5000);
        assert_eq!(pair.ends.each_ref().map(|end| end.status.counters.downs), [downs; 2]);
        assert_eq!(pair.outcomes(), [BfdState::Up; 2]);
    }
}
