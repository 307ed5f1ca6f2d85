//! `weft reload`, private config, and saving.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use weft_proto::v1::CommitRequest;
use weft_proto::v1::supervisor_client::SupervisorClient;
use weft_runtime::block_on;

use super::{SECRETS, assert_keeps_secrets, pair, run_dir, signal};
use crate::harness::{Topology, assert_has, eventually};

const STATIC: &str = "ip route 10.8.0.0/16 blackhole vrf red\n";
const REDISTRIBUTE: &str =
    "router bgp 65000 vrf red\n address-family ipv4 unicast\n  redistribute static\n";

#[test]
fn a_reload_changes_all_daemons_or_none_and_touches_nothing_else() {
    let lab = pair("");
    let (pe1, file) = (lab.node("pe1"), lab.folder().join("pe1/frr.conf"));
    let (original, running) =
        (fs::read_to_string(&file).unwrap(), pe1.shell("show running-config"));
    let edit = |more: &str| fs::write(&file, format!("{original}{more}")).unwrap();
    let events = || lab.node("pe2").shell("show logging | include neighbo|session");
    let before = events();

    assert_eq!(pe1.run("weft reload"), "");
    fs::write(&file, &running).unwrap();
    assert_eq!(pe1.run("weft reload"), "");

    let both = format!("{STATIC}{REDISTRIBUTE}");
    edit(&both);
    let diff = "+ vrf red\n+  ip route 10.8.0.0/16 blackhole\n  \
        router bgp 65000 vrf red\n   address-family ipv4 unicast\n+   redistribute static\n";
    assert_eq!(pe1.run("weft reload --dry-run"), diff);
    edit(&format!("{both}router bgp 7\n"));
    assert_has(&pe1.try_run("weft reload").unwrap_err(), "frr.conf:");
    edit("router bgp 65000\n neighbor 10.255.0.2 pasword hunter2\n");
    signal(pe1, "HUP", "weft");
    assert_keeps_secrets(&pe1.eventually_shows("show logging", "not reloaded"));
    // bgpd agrees, and fails only when fibd has acted.
    edit(&both);
    pe1.run("mkdir /run/weft/private/daemons/bgpd/running.new");
    assert_has(&pe1.try_run("weft reload").unwrap_err(), "bgpd: cannot write in the run folder");
    assert_eq!(pe1.shell("show running-config"), running);
    assert!(pe1.route("red", "10.8.0.0/16").is_null());
    pe1.run("rmdir /run/weft/private/daemons/bgpd/running.new");

    assert_eq!(pe1.run("weft reload"), diff);
    lab.node("pe2").eventually_shows("show ip route vrf red", "B>  10.8.0.0/16");
    edit("router rip vrf red\n network lo1\n");
    signal(pe1, "HUP", "weft");
    lab.node("pe2").eventually_lacks("show ip route vrf red", "10.8.0.0/16");
    pe1.eventually_shows("show ip rip vrf red", "10.9.0.1/32");
    assert_has(
        &pe1.shell("show logging"),
        "the config has changed: + router rip vrf red; + network lo1 user=SIGHUP",
    );
    assert_has(&pe1.shell("rollback"), "- router rip vrf red");
    lab.node("pe2").eventually_shows("show ip route vrf red", "B>  10.8.0.0/16");
    assert_eq!(events(), before);
}

#[test]
fn private_changes_act_when_committed_and_go_unless_confirmed() {
    let lab = Topology::new().weft("r", "hostname r\ninterface lo1 vrf red\n").up();
    let r = lab.node("r");
    let (before, private) =
        (r.shell("sh run"), |lines: &str| r.try_shell(&format!("configure private\n{lines}")));
    let change = format!("{STATIC}{REDISTRIBUTE}end\n");

    let shown =
        private(&format!("{change}show diff\nshow ip route vrf red\nrollback\nshow diff")).unwrap();
    assert!(
        shown.ends_with("+   redistribute static\nThe private changes are discarded\n"),
        "{shown}"
    );
    assert_has(&private(&change).unwrap_err(), "not committed");
    let clash = "interface lo1\nqos class a rate 1mbit\ncommit";
    assert_has(&private(&format!("{STATIC}{clash}")).unwrap_err(), "error");
    assert_has(&private("password <hidden>").unwrap_err(), "a secret was hidden");
    assert_has(&r.try_shell("rollback").unwrap_err(), "no commit to roll back");
    assert_eq!((r.shell("sh run"), r.shell("show daemons")), (before.clone(), "fibd\n".into()));

    private(&format!("{change}commit")).unwrap();
    r.eventually_shows("show bgp vrf red", "10.8.0.0/16");
    let committed = r.shell("sh run");
    let shown = private(&format!("{SECRETS}show diff\ncommit confirmed 5")).unwrap();
    assert_has(&shown, "password <hidden>");
    assert_keeps_secrets(&(shown + &r.shell("show logging")));
    assert_has(&r.try_shell("write").unwrap_err(), "waits to be confirmed");
    r.shell("commit\nwrite\nrollback");
    assert_eq!(r.shell("sh run"), committed);

    let request =
        CommitRequest { text: "hostname lost".into(), dry_run: false, confirm_seconds: 1 };
    let commit = async {
        Ok(SupervisorClient::new(run_dir(&lab, "r").connect("weft").await?).commit(request).await?)
    };
    assert_eq!(block_on(commit).unwrap().get_ref().diff, "- hostname r\n+ hostname lost\n");
    r.eventually_shows("show logging", "rolled back user=the timer");
    assert_eq!(r.shell("sh run"), committed);
    r.shell("rollback");
    assert_eq!(r.shell("sh run"), before);

    let mode =
        |name: &str| fs::metadata(lab.folder().join(name)).unwrap().permissions().mode() & 0o077;
    assert_eq!(mode("r/frr.conf"), 0);
    r.shell("write");
    assert_eq!(mode("r/frr.conf.sav"), 0);
}

#[test]
fn a_full_disk_loses_no_config() {
    let lab = Topology::new().node("r", json!({"kind": "linux"})).up();
    let r = lab.node("r");
    r.run(
        "mkdir /run/etc && mount -t tmpfs -o size=24k tmpfs /run/etc && cd /run/etc && \
           echo 'hostname old' >zebra.conf && echo 'router ospf' >ospfd.conf",
    );
    let _weft = r.spawn("weft run --config-dir /run/etc 2>/dev/null");
    let shell = |words: &str| r.try_run(&format!("weft shell {words}"));
    eventually("it runs", || r.try_run("weft reload"));
    shell("-c configure -c 'hostname new'").unwrap();
    let files = || r.run("cd /run/etc; tail *.conf; ls | grep new || :");
    let before = files();
    // Each further page lets it get one file further.
    for pages in [4, 3, 2, 1] {
        r.run(&format!(
            "rm -f /run/etc/*.sav; head -c {} /dev/zero >/run/etc/filler",
            pages * 4096
        ));
        assert_has(&shell("-c write").unwrap_err(), "No space left");
        assert_eq!(files(), before);
    }
    r.run("rm /run/etc/filler /run/etc/*.sav");
    shell("-c write -c write").unwrap();
    assert_eq!(r.run("cd /run/etc; cat fibd.conf zebra.conf.sav"), "hostname new\nhostname old\n");
    assert_eq!(r.run("cat /run/etc/ospfd.conf.sav"), "router ospf\n");
    r.run("rm /run/etc/*.conf");
    assert_has(&r.try_run("weft reload").unwrap_err(), "has no weft.conf");
}

#[test]
fn a_daemon_by_itself_saves_and_reloads_a_file_that_it_may_not_open() {
    let lab = Topology::new().node("r", json!({"kind": "linux"})).up();
    let r = lab.node("r");
    r.run("mkdir -m 700 /run/etc; echo 'router ospf' >/run/etc/own.conf");
    let _ospfd = r.spawn("weft ospfd -f /run/etc/own.conf 2>/dev/null");
    eventually("it answers", || r.try_run("weft shell -c configure -c 'hostname new' -c write"));
    assert_eq!(
        r.run("head -qn1 /run/etc/own.conf /run/etc/own.conf.sav"),
        "hostname new\nrouter ospf\n"
    );
    r.run("echo 'hostname newer' >/run/etc/own.conf");
    assert_eq!(r.run("weft reload --dry-run"), "- hostname new\n+ hostname newer\n- router ospf\n");
    signal(r, "HUP", "ospfd");
    eventually("it has reloaded", || {
        r.try_run("test \"$(weft shell -c 'sh run')\" = 'hostname newer'")
    });
}
