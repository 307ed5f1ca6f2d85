//! What packets tell of a network.

use super::{Background, Lab, Node, until};

/// The labels, outermost first, that a ping bears on a port.
#[track_caller]
pub(crate) fn labels(lab: &Lab, host: &str, target: &str, port: &str) -> Vec<u32> {
    lab.node(host).eventually_reaches(target);
    let mut capture = lab.capture(port);
    lab.node(host).eventually_reaches(target);
    let stack = capture.frames("icmp.type == 8 || icmpv6.type == 128", &["mpls.label"]).pop();
    let stack = stack.unwrap_or_else(|| panic!("no ping crosses {port}"));
    stack.split_terminator(',').map(|label| label.parse().unwrap()).collect()
}

/// A counter of a Linux node's, such as `UdpNoPorts`.
pub(crate) fn counter(node: Node<'_>, name: &str) -> u64 {
    let line = node.run(&format!("nstat -asz {name} | tail -1"));
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// Sends one datagram to each of 64 ports.
pub(crate) fn send_flows(host: Node<'_>, target: &str) {
    host.run(&format!(
        "bash -c 'for port in $(seq 7001 7064); do echo >/dev/udp/{target}/$port; done'"
    ));
}

/// Each customer is its near and far host. All far hosts have this address, and the datagrams of
/// each near host arrive at its own customer's and at no other.
#[track_caller]
pub(crate) fn assert_apart(lab: &Lab, customers: &[[&str; 2]], target: &str) {
    let name = if target.contains(':') { "Udp6NoPorts" } else { "UdpNoPorts" };
    let arrived = || Vec::from_iter(customers.iter().map(|[_, far]| counter(lab.node(far), name)));
    for [near, _] in customers {
        lab.node(near).eventually_reaches(target);
    }
    let mut expected = arrived();
    for (n, [near, _]) in customers.iter().enumerate() {
        send_flows(lab.node(near), target);
        expected[n] += 64;
        until(&format!("{near}'s flows arrive, and only there"), arrived, |it| *it == expected);
    }
}

/// A ping that goes on while something else happens.
pub(crate) struct Pings<'a> {
    host: Node<'a>,
    _program: Background,
}

impl<'a> Pings<'a> {
    pub(crate) fn start(host: Node<'a>, target: &str) -> Self {
        host.eventually_reaches(target);
        host.run(": >/run/pings");
        let pings =
            Self { host, _program: host.spawn(&format!("ping -n -i 0.02 {target} >/run/pings")) };
        until("a ping is answered", || pings.answered(), |all| !all.is_empty());
        pings
    }

    fn answered(&self) -> Vec<usize> {
        let all =
            self.host.run(r"sed -n 's/.* bytes from .*icmp_seq=\([0-9]*\) .*/\1/p' /run/pings");
        all.lines().map(|n| n.parse().unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn assert_none_lost(self) {
        let lost = self.lost();
        assert!(lost.is_empty(), "lost: {lost:?}");
    }

    /// The numbers of those that got no answer, once answers come again.
    pub(crate) fn lost(self) -> Vec<usize> {
        let so_far = self.answered().len();
        let all = until("more are answered", || self.answered(), |all| all.len() > so_far + 10);
        (1..=all[all.len() - 5]).filter(|n| !all.contains(n)).collect()
    }
}
