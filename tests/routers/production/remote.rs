//! The API on TCP.

use serde_json::json;

use super::{SECRETS, assert_keeps_secrets};
use crate::harness::{Topology, assert_has, eventually, project};

#[test]
#[ignore = "needs grpcio and protobuf"]
fn each_role_has_its_rights_and_a_stranger_has_none() {
    let topology = Topology::new();
    let config = format!(
        "hostname far\ninterface lo1 vrf red\n ip address 10.9.0.1/32\nvrf blue\n{SECRETS}"
    );
    let file = topology.file("weft.conf", &config);
    let lab = topology.node("r", json!({"kind": "linux"})).up();
    let r = lab.node("r");
    let try_run = |script: &str| r.try_run(&format!("cd /run; {script}"));
    for words in [
        "init",
        "router 127.0.0.1 -o router.pem",
        "user ann --admin -o ann.pem",
        "user bob --read-only -o bob.pem",
        "user cat --vrf red -o cat.pem",
        "user dan --vrf blue -o dan.pem",
        "init --authority other.pem",
        "user eve --admin -o eve.pem --authority other.pem",
    ] {
        try_run(&format!("weft credential {words}")).unwrap();
    }
    assert_has(
        &try_run("weft credential user x --admin -o ./authority.pem").unwrap_err(),
        "exists already",
    );
    assert_has(&try_run("mkfifo pipe; weft support -o pipe").unwrap_err(), "not a regular file");
    assert_has(&try_run("weft support").unwrap_err(), "nothing of Weft's");
    assert_eq!(try_run("stat -c %a *.pem | sort -u").unwrap(), "600\n");
    let run = "weft run --listen 127.0.0.1 --credential /run/router.pem --config-dir";
    let _weft = r.spawn(&format!("{run} {} 2>/dev/null", file.display()));
    let tool = |user: &str, tool: &str, words: &str| {
        try_run(&format!("weft {tool} --connect 127.0.0.1 --credential {user}.pem {words}"))
    };
    let shell = |user, words| tool(user, "shell", words);
    eventually("it answers", || shell("ann", "-c 'show bgp summary' -c 'show daemons'"));

    shell("ann", "-c configure -c 'router rip' -c 'network lo1'").unwrap();
    assert_has(&shell("ann", "-c 'show running-config'").unwrap(), "password hunter2");
    assert_has(&tool("ann", "reload", "--dry-run").unwrap(), "- router rip");

    let seen = shell(
        "bob",
        "-c 'sh run' -c 'show ip route vrf red' -c 'show logging' -c 'show key chain'",
    )
    .unwrap();
    for part in ["hostname far", "10.9.0.1/32", "+ network lo1 user=ann from 127.0.0.1"] {
        assert_has(&seen, part);
    }
    assert_keeps_secrets(&seen);
    for words in
        ["-c configure -c 'hostname x'", "-c write", "-c 'sh run with-keys'", "-c 'log-level off'"]
    {
        assert_has(&shell("bob", words).unwrap_err(), "may not do this");
    }
    // This one trusts the router, so that it is the router that refuses.
    try_run("(awk '/BEGIN/ {n++} n < 3' eve.pem; awk '/BEGIN/ {n++} n == 3' ann.pem) >sly.pem")
        .unwrap();
    for user in ["eve", "sly", "router", "cat"] {
        assert!(shell(user, "-c 'show vrf'").is_err(), "{user}");
    }
    assert!(try_run("weft shell --connect 127.0.0.2 --credential ann.pem -c 'show vrf'").is_err());

    let script = project("tests/routers/production/reflect.py");
    let python =
        |words: &str| try_run(&format!("/usr/bin/python3 {} {words}", script.display())).unwrap();
    assert_eq!(python("ann.pem route"), "10.7.0.0/16 10.9.0.1/32\n");
    assert_has(&shell("ann", "-c 'show logging'").unwrap(), "blackhole user=ann from");
    assert_eq!(python("cat.pem methods"), "Vpn/ListRouters\n");
    assert_eq!(python("dan.pem methods").matches("Vpn/").count(), 7);
    let readers = python("bob.pem methods");
    let others =
        readers.split_whitespace().filter(|it| !it.contains("/Get") && !it.contains("/List"));
    assert_eq!(
        Vec::from_iter(others).join(" "),
        "Fib/Probe Logs/Follow LspPing/Ping LspPing/Trace Tracer/Trace"
    );
    assert!(!readers.contains("GetRunningConfig") && !readers.contains("Vpn/"), "{readers}");
}
