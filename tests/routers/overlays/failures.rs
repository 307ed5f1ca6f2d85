//! Deployments that fail at each step, and leases that end, with real daemons.

use super::{apply, kill, overlay, replace_agent, state};
use crate::harness::traffic::Pings;
use crate::harness::{Background, Lab, Node, assert_has, eventually, until};

/// r1 is on m1, and r2 on the other.
fn pair(routing: &str, other: &str) -> String {
    format!(
        "{{name: x, topology: line, routers: 2, routing: {routing}, encrypt: hop, \
         bandwidth: 1mbit, nodes: {{r1: {{at: m1}}, r2: {{at: {other}}}}}}}"
    )
}

fn start_controller(lab: &Lab, lease: u32) -> Background {
    let agents: String = (1..=5).map(|n| format!(" --agent 192.0.2.{n}")).collect();
    let node = lab.node("controller");
    let controller = node.spawn(&format!(
        "weft controller --state-dir /run/state --dead-after 2 --lease {lease} {agents}"
    ));
    eventually("the controller answers", || node.try_run("weft overlay list"));
    controller
}

fn kill_controller(lab: &Lab) {
    kill(lab.node("controller"), "/run/weft");
    lab.node("controller").run("flock /run/weft/controller.pid true");
}

fn signal(node: Node<'_>, signal: &str, process: &str) {
    node.run(&format!("kill -{signal} $(cat /run/weft/{process}.pid)"));
}

fn await_layer(node: Node<'_>, daemon: &str) {
    let find = format!("ls /run/weft/private/daemons/{daemon}/layer");
    eventually(&format!("{daemon} has its layer"), || node.try_run(&find));
}

/// Holds a deployment where m1 has all of its part, and another machine only fibd's. That one's
/// agent waits for `weft run` to start an ospfd, so it must not have had one.
fn interrupted(lab: &Lab, machine: &str, interrupt: impl FnOnce()) -> Result<String, String> {
    let node = lab.node(machine);
    signal(node, "STOP", "weft");
    std::thread::scope(|scope| {
        let request = scope.spawn(|| apply(lab, &pair("ospf", machine)));
        await_layer(lab.node("m1"), "ospfd");
        await_layer(node, "fibd");
        interrupt();
        signal(node, "CONT", "weft");
        request.join().unwrap()
    })
}

#[test]
#[ignore = "needs ping, ip and ss"]
fn a_failure_at_any_step_and_the_end_of_a_lease_leave_every_machine_as_it_was() {
    let lab = Lab::up("overlay");
    let [m1, m2] = ["m1", "m2"].map(|name| lab.node(name));
    kill_controller(&lab);
    let mut controllers = vec![start_controller(&lab, 600)];
    let assert_nothing_is_listed = || assert!(!overlay(&lab, "list --json").contains("\"x\""));

    // Each daemon in turn refuses, since a layer may not change its owner's line.
    for (daemon, routing, block, line) in [
        ("fibd", "ospf", "interface host", "qos bandwidth 50mbit"),
        ("ospfd", "ospf", "router ospf vrf x-r2", "timers lsa min-arrival 700"),
        ("ripd", "rip", "router rip vrf x-r2", "timers basic 9 40 40"),
    ] {
        m2.configure(&format!("{block}\n{line}"));
        let before = state(&lab);
        let refusal = apply(&lab, &pair(routing, "m2")).unwrap_err();
        assert_has(&refusal, &format!("m2: {daemon} cannot take it"));
        assert_eq!(state(&lab), before);
        m2.configure(&format!("no {block}"));
    }
    let before = state(&lab);
    let await_clean = |what| until(what, || state(&lab), |now| *now == before);

    // All daemons take it, and the agent cannot write its file.
    m2.run("cd /run/state; mv agent.state kept; mkdir agent.state");
    assert_has(&apply(&lab, &pair("ospf", "m2")).unwrap_err(), "m2: cannot write");
    assert_eq!(state(&lab), before);
    m2.run("cd /run/state; rmdir agent.state; mv kept agent.state");

    let mut agents = Vec::new();
    let mut kill_agent =
        |machine| agents.push(replace_agent(&lab, machine, "KILL", "--bandwidth 100mbit"));
    assert_has(&interrupted(&lab, "m3", || kill_agent("m3")).unwrap_err(), "m3: ");
    await_clean("an agent's successor undoes the half that was done");
    assert_nothing_is_listed();

    interrupted(&lab, "m4", || kill_controller(&lab)).unwrap_err();
    await_layer(lab.node("m4"), "ospfd");
    controllers.push(start_controller(&lab, 600));
    await_clean("a controller's successor removes what the store lacks");
    assert_nothing_is_listed();

    // An agent's successor takes over a running part, and later ends its lease.
    kill_controller(&lab);
    controllers.push(start_controller(&lab, 5));
    apply(&lab, &pair("ospf", "m2")).unwrap();
    let pings = Pings::start(m1.vrf("x-r1"), "10.0.0.2");
    kill_agent("m1");
    m1.vrf("x-r1").eventually_reaches("r2");
    pings.assert_none_lost();
    kill_controller(&lab);
    await_clean("the lease ends");
    controllers.push(start_controller(&lab, 600));
    m1.vrf("x-r1").eventually_reaches("r2");

    // The controller dies when only m1 has let go.
    signal(m2, "STOP", "fibd");
    let _request = lab.node("controller").spawn("weft overlay destroy x");
    m1.eventually_lacks("show vrf", "x-r1");
    kill_controller(&lab);
    kill_agent("m2");
    signal(m2, "CONT", "fibd");
    await_layer(m2, "fibd");
    controllers.push(start_controller(&lab, 600));
    await_clean("a controller's successor finishes the removal");
    assert_nothing_is_listed();
}
