//! A VPN's own credential, and its own control programs.

use serde_json::Value;

use super::{overlay, show, state};
use crate::harness::{Lab, Node, assert_has, eventually, project, until};

fn script(name: &str) -> String {
    project(&format!("tests/routers/overlays/{name}.py")).display().to_string()
}

fn apply(lab: &Lab, text: &str, flags: &str) -> Result<String, String> {
    lab.node("controller")
        .try_run(&format!("echo '{text}' | weft overlay apply /dev/stdin {flags}"))
}

/// Fails at once if a program has ended.
fn eventually_prints(lab: &Lab, name: &str, part: &str) -> String {
    let output = until(
        "the program has spoken",
        || overlay(lab, &format!("output {name}")),
        |it| it.contains(part) || it.contains("exit status"),
    );
    assert_has(&output, part);
    output
}

/// The state of each of the lab's programs, as `ps` has it.
fn processes(node: Node<'_>) -> String {
    node.run("for p in $(grep -ls '/weft/[p]rogram' /proc/[0-9]*/cmdline); do cut -d' ' -f3 ${p%cmdline}stat; done")
}

#[test]
#[ignore = "needs ping, ip, ss, grpcio and protobuf"]
fn a_vpns_credential_and_its_program_reach_nothing_else() {
    let lab = Lab::up("overlay");
    let (before, controller) = (state(&lab), lab.node("controller"));
    let line = "topology: line, routing: static, bandwidth: 1mbit";
    let places = "nodes: {r1: {at: m1}, r2: {at: m2}, r3: {at: m1}}";
    apply(&lab, &format!("{{name: other, routers: 3, {line}, {places}}}"), "").unwrap();
    let others = || lab.node("m1").shell("show ip route vrf other-r1 program\nshow running-config");
    let untouched = others();
    let own = |program| {
        format!("{{name: own, routers: 3, {line}, {places}, program: {}}}", script(program))
    };

    let enroll =
        |words| controller.run(&format!("weft controller enroll {words} --state-dir /run/state"));
    enroll("ann --user -o /run/lab/ann.pem");
    let refusal = apply(&lab, &own("trespass"), "--credential /run/lab/ann.pem").unwrap_err();
    assert_has(&refusal, "m1: it runs no programs of ann");

    apply(&lab, &own("trespass"), "").unwrap();
    eventually_prints(&lab, "own", "methods keep out");

    let descriptors = lab.folder().join("api.desc");
    std::fs::write(&descriptors, weft_proto::DESCRIPTORS).unwrap();
    let trespass = |credential: &str| {
        let (file, script) = (descriptors.display(), script("trespass"));
        controller.try_run(&format!(
            "WEFT_DESCRIPTORS={file} /usr/bin/python3 {script} {credential} 192.0.2.1:8770 127.0.0.1:8771"
        ))
    };
    enroll("admin --user --vpn own -o /run/lab/own.pem");
    assert_has(&trespass("/run/lab/own.pem").unwrap(), "methods keep out");
    // The check can fail, and a credential for an earlier owner's overlay of this name is worthless.
    enroll("admin --user --vpn other -o /run/lab/other.pem");
    enroll("ann --user --vpn own -o /run/lab/stale.pem");
    assert_has(&trespass("/run/lab/stale.pem").unwrap_err(), "PERMISSION_DENIED");
    assert_eq!(others(), untouched);
    assert!(!lab.node("m1").shell("show qos").contains("o1l0a/"));
    lab.node("m1").vrf("other-r1").eventually_reaches("r2");
    assert_has(&trespass("/run/lab/other.pem").unwrap_err(), "AssertionError");

    apply(
        &lab,
        &own("confined").replace("routers: 3", "routers: 2").replace(", r3: {at: m1}", ""),
        "",
    )
    .unwrap();
    let output = eventually_prints(&lab, "own", "confined as user");
    assert_eq!(output.contains("user 0\n"), !nix::unistd::geteuid().is_root(), "{output}");
    until("a greedy program is stopped", || processes(controller), |it| it.contains('T'));

    lab.node("m1").run("kill -9 $(cat /run/weft/agent.pid)");
    until("a program dies with its agent", || processes(controller), |it| it.lines().count() == 1);
    let again =
        "weft agent --address 192.0.2.1 --credential /run/lab/m1.pem --state-dir /run/state";
    let _agent = lab.node("m1").spawn(&format!("{again} --bandwidth 100mbit"));
    let output = || controller.try_run("weft overlay output own").unwrap_or_default();
    until("nobody's programs run by default", output, |it| it.contains("owner does not allow it"));

    overlay(&lab, "destroy own");
    overlay(&lab, "destroy other");
    until("the programs have gone", || processes(controller), String::is_empty);
    until("the machines are as they were", || state(&lab), |now| *now == before);
}

#[test]
#[ignore = "needs traceroute, iperf3, grpcio and protobuf"]
fn the_example_routes_round_a_slow_link_and_keeps_room_for_its_flow() {
    let lab = Lab::up("overlay");
    let (m1, file) = (lab.node("m1"), project("labs/overlay/quick.yml"));
    m1.run(
        "kill $(cat /run/weft/agent.pid); while [ -e /run/weft/agent.names ]; do sleep 0.05; done",
    );
    let _slow = m1.spawn(
        "weft agent --address 192.0.2.1 --credential /run/lab/m1.pem --state-dir /run/state \
         --bandwidth 5mbit --allow-programs admin",
    );
    let apply = format!("weft overlay apply {}", file.display());
    eventually("the agent is back", || lab.node("controller").try_run(&apply));
    let way = || {
        let routes = m1.json("show ip route vrf quick-r1 10.0.0.2/32");
        let best = &routes["10.0.0.2/32"][0];
        format!("{} {}", best["protocol"], best["nexthops"][0]["interfaceName"])
    };
    until("the program has the direct way", way, |it| it == r#""program" "o1l0a""#);

    // To the link's own address, so that the flood stays on it.
    let (r1, r2) = (m1.vrf("quick-r1"), lab.node("m2").vrf("quick-r2"));
    let _servers = [5201, 5004].map(|port| r2.serve_iperf(port));
    let flood = r1.spawn("iperf3 --client 10.0.128.2 --udp -b 6M -l 1300 --time 100");
    until("it goes round", way, |it| it == r#""program" "o1l1a""#);
    assert_has(&r1.run("traceroute -q 1 -m 1 10.0.0.2"), "r3.quick.internal");

    let class = |name: &str| m1.json("show qos host")["host"]["classes"][name].clone();
    r1.run("iperf3 --client 10.0.128.2 --port 5004 --udp -b 500k -l 200 --time 1");
    let (voice, link) = (class("o1l0a/(voice)"), class("o1l0a"));
    assert!(voice["sentPackets"].as_u64() > Some(200), "{voice}");
    assert!(link["drops"].as_u64() > Some(0) && voice["drops"] == 0, "{voice} {link}");
    drop(flood);
    until("it comes back", way, |it| it == r#""program" "o1l0a""#);
    assert_eq!(show(&lab, "quick")["programs"][0]["ending"], Value::Null);
}
