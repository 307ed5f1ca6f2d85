//! Overlays on the five machines of `labs/overlay`.

mod failures;
mod packets;
mod programs;

use serde_json::Value;

use crate::harness::traffic::Pings;
use crate::harness::{Background, Lab, Node, assert_has, eventually, until};

const MACHINES: [&str; 5] = ["m1", "m2", "m3", "m4", "m5"];

fn overlay(lab: &Lab, words: &str) -> String {
    lab.node("controller").run(&format!("weft overlay {words}"))
}

fn show(lab: &Lab, name: &str) -> Value {
    serde_json::from_str(&overlay(lab, &format!("show {name} --json"))).unwrap()
}

fn apply(lab: &Lab, file: &str) -> Result<String, String> {
    lab.node("controller").try_run(&format!("echo '{file}' | weft overlay apply /dev/stdin"))
}

/// Runs something at the nth node of an overlay that has been shown, counting from 1.
fn at<'a>(lab: &'a Lab, shown: &'a Value, n: usize) -> Node<'a> {
    let node = &shown["nodes"][n - 1];
    lab.node(node["machine"].as_str().unwrap()).vrf(node["vrf"].as_str().unwrap())
}

fn state(lab: &Lab) -> [String; 5] {
    let commands = "show running-config\nshow vrf\nshow interface brief\nshow esp\nshow qos";
    // An agent's own sockets change with the agent.
    let kernel = "ip route; ss -Hlun '( sport = 4754 or sport = 4500 )'; ls /run/weft/private/daemons/*/layer || :";
    MACHINES.map(|name| {
        eventually("no daemon is starting", || lab.node(name).try_shell(commands))
            + &lab.node(name).run(kernel)
    })
}

/// The hops to an address, once all of them answer.
fn hops(from: Node<'_>, address: &str) -> usize {
    let trace = || from.run(&format!("traceroute -q 1 -w 1 -m 40 {address}"));
    let is_whole = |it: &String| {
        !it.contains(['*', '!']) && it.lines().skip(1).any(|hop| hop.contains(address))
    };
    until("every hop answers", trace, is_whole).lines().count() - 1
}

/// Ends a controller, by the id that it has written.
fn kill(node: Node<'_>, run_dir: &str) {
    node.run(&format!("kill -9 $(cat {run_dir}/controller.pid)"));
}

/// Ends a machine's agent by a signal, and starts one with these options.
fn replace_agent(lab: &Lab, machine: &str, signal: &str, options: &str) -> Background {
    let node = lab.node(machine);
    node.run(&format!("exec 3</run/weft/agent.pid; kill -{signal} $(cat <&3); flock 3"));
    let listens = || node.run("ss -Hltn").contains(":8770");
    until("the agent has gone", listens, |listens| !listens);
    let agent = node.spawn(&format!(
        "weft agent --address 192.0.2.{} \
         --credential /run/lab/{machine}.pem --state-dir /run/state {options}",
        &machine[1..]
    ));
    until("the agent listens", listens, |listens| *listens);
    agent
}

#[test]
#[ignore = "needs ping, traceroute, ip, ss and tshark"]
fn a_ring_of_fifty_carries_others_beside_and_on_it_and_leaves_nothing() {
    let lab = Lab::up("overlay");
    let before = state(&lab);
    overlay(&lab, "create apple --topology ring --routers 50 --routing ospf --encrypt hop");
    let ring = show(&lab, "apple");
    assert_eq!(ring["machines"], serde_json::json!(MACHINES));
    let r1 = at(&lab, &ring, 1);
    assert_has(&r1.eventually_reaches("r21"), "r21.apple.internal (10.0.0.21)");
    until("the way is the short one", || hops(r1, "r21"), |hops| *hops == 20);
    assert_has(&r1.run("traceroute -q 1 -m 2 r21"), " 1  r2.apple.internal");
    let mut wire = lab.capture("m1:eth1");
    r1.eventually_reaches("-s 3000 10.0.0.21");
    assert_eq!(wire.frames("icmp || ospf || gre", &[]), [""; 0]);
    assert_ne!(wire.frames("esp", &[]), [""; 0]);

    overlay(&lab, "create star --topology star --routers 22 --routing static");
    let star = show(&lab, "star");
    assert_eq!(hops(at(&lab, &star, 2), "10.0.0.21"), 2);
    assert!(at(&lab, &star, 1).ping("10.0.0.30").is_err() && r1.ping("10.0.0.30").is_ok());

    overlay(&lab, "create top --on apple --topology line --routers 3 --hosts 1 --routing rip");
    let top = show(&lab, "top");
    at(&lab, &top, 4).eventually_reaches("10.0.0.3");
    assert_has(&overlay(&lab, "show top"), "h1");

    overlay(&lab, "create far --topology ring --routers 3 --hosts 2 --encrypt edge --rotate 1");
    let far = show(&lab, "far");
    at(&lab, &far, 4).eventually_reaches("10.0.64.2");
    assert_eq!(hops(at(&lab, &far, 4), "10.0.64.2"), 1);

    for name in ["top", "apple", "star", "far"] {
        overlay(&lab, &format!("destroy {name}"));
    }
    assert_eq!(state(&lab), before);
}

#[test]
#[ignore = "needs ping, traceroute, ip and ss"]
fn traffic_outlives_the_controller_and_a_dead_machines_nodes_come_back_elsewhere() {
    let lab = Lab::up("overlay");
    overlay(&lab, "create pear --topology ring --routers 5 --encrypt hop --rotate 1");
    let ring = show(&lab, "pear");
    let r1 = at(&lab, &ring, 1);
    until("the way is the short one", || hops(r1, "10.0.0.3"), |hops| *hops == 2);

    let pings = Pings::start(r1, "10.0.0.3");
    kill(lab.node("controller"), "/run/weft");
    let again = "weft controller --state-dir /run/state --invite-from 192.0.2.100 --dead-after 3";
    let _controller = lab.node("controller").spawn(again);
    let changes = || {
        let shown = lab.node("controller").try_run("weft overlay show pear --json").ok()?;
        serde_json::from_str::<Value>(&shown).unwrap()["keyChanges"].as_u64()
    };
    let first = until("the controller is back", changes, Option::is_some);
    until("the keys have changed", changes, |count| *count > first);
    pings.assert_none_lost();

    let dead = ring["nodes"][1]["machine"].as_str().unwrap();
    lab.set_link(&format!("{dead}:eth1"), "down");
    let moved = until(
        "r2 has moved",
        || show(&lab, "pear"),
        |it| it["nodes"][1]["machine"] != dead && it["state"] == "running",
    );
    assert_eq!(moved["nodes"][1]["address"], "10.0.0.2");
    r1.eventually_reaches("10.0.0.2");
    lab.set_link(&format!("{dead}:eth1"), "up");
}

#[test]
#[ignore = "needs ping and etcd"]
fn a_second_controller_takes_over_through_etcd() {
    let lab = Lab::up("overlay");
    let node = lab.node("controller");
    kill(node, "/run/weft");
    let _etcd = node.spawn("etcd --data-dir /run/etcd --logger zap --log-level error");
    let start = |run_dir: &str, port: u16| {
        node.spawn(&format!(
            "weft controller --store etcd://127.0.0.1 --state-dir /run/state --run-dir {run_dir} \
             --listen 127.0.0.1:{port} --agent 192.0.2.1 --agent 192.0.2.2"
        ))
    };
    let list = |run_dir: &str| node.try_run(&format!("weft overlay list --run-dir {run_dir}"));
    let _first = start("/run/first", 9001);
    eventually("the first leads", || list("/run/first"));
    let _second = start("/run/second", 9002);
    overlay(&lab, "create fig --routers 2 --encrypt hop --run-dir /run/first");
    let r1 = lab.node("m1").vrf("fig-r1");
    r1.eventually_reaches("r2");
    assert!(list("/run/second").is_err());

    let pings = Pings::start(r1, "10.0.0.2");
    kill(node, "/run/first");
    assert_has(&eventually("the second leads", || list("/run/second")), "running");
    pings.assert_none_lost();
    overlay(&lab, "destroy fig --run-dir /run/second");
    lab.node("m1").eventually_lacks("show vrf", "fig");
}

#[test]
#[ignore = "needs ping, ip, ss and iperf3"]
fn a_reservation_holds_under_a_flood_and_routes_go_round_a_cut() {
    let lab = Lab::up("overlay");
    let apply = |text: &str| apply(&lab, text);
    let pair = |name, rest| {
        format!(
            "{{name: {name}, topology: line, routers: 2, nodes: {{r1: {{at: m1}}, r2: {{at: m2}}}}, {rest}}}"
        )
    };
    let _slow = replace_agent(&lab, "m1", "TERM", "--bandwidth 8mbit");
    eventually("the agent is back", || apply(&pair("gold", "routing: static, bandwidth: 6mbit")));
    assert_has(
        &apply(&pair("more", "bandwidth: 2mbit")).unwrap_err(),
        "need 2mbit at m1, which has 1.2mbit free",
    );
    apply(&pair("bulk", "routing: static")).unwrap();

    let _servers = ["gold-r2", "bulk-r2"].map(|vrf| lab.node("m2").vrf(vrf).serve_iperf(5201));
    let flood =
        lab.node("m1").vrf("bulk-r1").spawn("iperf3 --client r2 --udp -b 20M -l 1300 --time 100");
    until("the flood overflows", || lab.node("m1").drops("queue-full"), |drops| *drops > 0);
    let rate = || {
        let report =
            lab.node("m1").vrf("gold-r1").try_run("iperf3 --client r2 --time 2 --json").ok()?;
        serde_json::from_str::<Value>(&report).ok()?["end"]["sum_received"]["bits_per_second"]
            .as_f64()
    };
    until("gold has its rate, less the headers", rate, |rate| *rate > Some(4.8e6));
    drop(flood);

    apply("{name: loop, topology: ring, routers: 4, nodes: {r1: {at: m2}, r2: {at: m3}, r3: {at: m4}, r4: {at: m5}}}").unwrap();
    let r1 = lab.node("m2").vrf("loop-r1");
    r1.eventually_reaches("-t 1 r2");
    lab.node("m2").run("ip route add blackhole 192.0.2.3/32");
    assert_has(&r1.eventually_reaches("r2"), "ttl=62");
    assert_eq!(show(&lab, "loop")["links"][0]["state"], "down");
}
