//! Metrics, health, events, logs and `weft support`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use weft_runtime::block_on;

use super::{SECRETS, assert_keeps_secrets, pair, run_dir, signal};
use crate::harness::{Topology, assert_has, eventually, until};

/// Prometheus's own parser reads the page.
const SCRAPE: &str = "/usr/bin/python3 -c '
import http.client, prometheus_client.parser as parser
server = http.client.HTTPConnection(\"127.0.0.1\", 9342)
server.request(\"GET\", \"/metrics\")
for family in parser.text_string_to_metric_families(server.getresponse().read().decode()):
    for it in family.samples: print(family.type, it.name, *it.labels.values(), it.value)'";

#[test]
fn metrics_events_and_the_support_file_follow_a_router() {
    let qos = "interface eth1\n qos bandwidth 10mbit\n qos class gold rate 1mbit match vrf red\nexit\nrouter rip\nexit\n";
    let lab = pair(&format!("{qos}{SECRETS}"));
    let pe1 = lab.node("pe1");
    eventually("a ping crosses", || pe1.try_shell("ping vrf red 10.9.0.2 count 1"));
    pe1.try_shell("ping vrf red 10.99.0.1 count 1").unwrap_err();
    let metrics = pe1.shell("show metrics");
    for sample in [
        r#"weft_up{process="ripd"} 1"#,
        r#"weft_routes{vrf="red",family="ipv4"} 2"#,
        r#"weft_bgp_session_up{vrf="default",neighbor="10.255.0.2"} 1"#,
        r#"weft_bgp_session_up{vrf="default",neighbor="10.255.0.9"} 0"#,
        r#"weft_bgp_received_prefixes{vrf="default",neighbor="10.255.0.2",family="ipv4_vpn"} 1"#,
        r#"weft_ldp_session_up{vrf="default",neighbor="10.255.0.2"} 1"#,
        r#"neighbor="10.255.0.2",address="10.0.1.2"} 1"#,
        r#"weft_dropped_packets_total{vrf="red",interface="",reason="no-route"} 1"#,
        r#"weft_class_queued_packets{vrf="red",interface="eth1",class="gold"} 0"#,
        r#"weft_rip_neighbors{vrf="default",family="ipv4"} 0"#,
    ] {
        assert_has(&metrics, sample);
    }

    let _monitor = pe1.spawn("weft shell -c monitor >/run/events 2>&1");
    let sees = |part: &str| {
        until("monitor has it", || pe1.run("cat /run/events || :"), |it| it.contains(part))
    };
    sees("Events follow");
    signal(pe1, "KILL", "ripd");
    sees("weft: ripd has ended");
    sees("ripd: ripd has started");
    lab.set_link("pe1:eth1", "down");
    assert!(!sees("fibd: eth1 is down").contains("fibd has started"));

    let file = lab.folder().join("support.txt");
    pe1.run(&format!("weft support -o {}", file.display()));
    let text = fs::read_to_string(&file).unwrap();
    for part in [
        "password <hidden>",
        "ripd has ended",
        "C>* 10.9.0.1/32",
        "weft_up{",
        "=== uname -srvm\nLinux",
    ] {
        assert_has(&text, part);
    }
    assert_keeps_secrets(&text);
    let commands = text.split("=== uname").next().unwrap();
    let failures = commands.lines().filter(|it| it.starts_with("% ") && it.contains("command"));
    assert_eq!(Vec::from_iter(failures), [""; 0]);
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o077, 0);

    let health = |process: &str, service: &str| {
        let request = HealthCheckRequest { service: service.into() };
        let check = async {
            Ok(HealthClient::new(run_dir(&lab, "pe1").connect(process).await?)
                .check(request)
                .await?)
        };
        block_on(check).ok().map(|it| it.get_ref().status())
    };
    assert_eq!(
        [health("weft", ""), health("bgpd", ""), health("weft", "isisd")],
        [Some(ServingStatus::Serving), Some(ServingStatus::Serving), None]
    );
    pe1.run("rm /run/weft/bgpd.sock");
    assert_eq!(
        [health("weft", ""), health("weft", "ldpd")],
        [Some(ServingStatus::NotServing), Some(ServingStatus::Serving)]
    );
    assert_has(&pe1.shell("show metrics"), r#"weft_up{process="bgpd"} 0"#);
}

#[test]
#[ignore = "needs prometheus"]
fn prometheus_reads_the_page_and_logs_are_json_at_the_level_of_the_moment() {
    let topology = Topology::new();
    let file = topology.file("weft.conf", "interface lo1 vrf red\n ip address 10.9.0.1/32\n");
    let lab = topology.node("r", json!({"kind": "linux"})).up();
    let r = lab.node("r");
    let run = "env WEFT_LOG_FORMAT=json weft run --metrics 127.0.0.1:9342 --config-dir";
    let _weft = r.spawn(&format!("{run} {} 2>/run/log", file.display()));
    let page = until(
        "it is up",
        || r.try_run(SCRAPE).unwrap_or_default(),
        |it| it.contains("weft_up fibd 1"),
    );
    assert_has(&page, "gauge weft_routes red ipv4 1");
    assert_has(&page, "counter weft_interface_sent_bytes_total red lo1 0");

    let shell = |words: &str| r.try_run(&format!("weft shell {words}"));
    assert_has(&shell("-c 'log-level loud'").unwrap_err(), "use one of off, error");
    shell(
        "-c 'log-level warn fibd' -c configure -c 'hostname quiet' -c 'interface lo7' -c shutdown",
    )
    .unwrap();
    assert_eq!(shell("-c 'show log-level'").unwrap(), "weft   info\nfibd   warn\n");
    shell("-c 'log-level weft_ospfd=debug' -c configure -c 'hostname \"loud\"' -c 'interface lo8' -c shutdown")
        .unwrap();
    let log = r.run("cat /run/log");
    let events = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let changes =
        Vec::from_iter(events.filter(|it| it["message"].as_str().unwrap().contains("hostname")));
    let [_, change] = &changes[..] else { panic!("{log}") };
    assert!(log.contains("lo8 is down") && !log.contains("lo7 is down"), "{log}");
    assert_eq!(change["message"], "the config has changed: - hostname quiet; + hostname \"loud\"");
    assert_eq!((&change["process"], &change["level"]), (&json!("fibd"), &json!("info")));
    assert!(change["fields"]["user"].as_str().unwrap().starts_with("uid 0"), "{change}");
}
