//! `weft lab`, apart from the demo.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::demo::{as_ordinary_user, leftovers};
use crate::harness::{
    Background, Lab, Topology, assert_has, eventually, outcome, project, succeed, until,
};

fn two_hosts() -> Topology {
    (Topology::new().host("a", &[("10.0.0.1/24", "10.0.0.2")]))
        .host("b", &[("10.0.0.2/24", "10.0.0.1")])
        .link_with_mtu("a:eth1", "b:eth1", 1400)
}

#[test]
fn a_node_is_a_machine_with_only_its_own_ports() {
    let lab = two_hosts().up();
    let node = lab.node("a");
    assert_eq!(node.run("cat /proc/sys/kernel/hostname /sys/class/net/eth1/mtu"), "a\n1400\n");
    assert_eq!(node.run("ls /sys/class/net/*/iflink | grep -c eth"), "1\n");
    assert_eq!(node.run("touch /run/mine; ls /run"), "lab\nmine\n");
    assert!(lab.node("b").try_run("ls /run/mine").is_err());
    node.run("weft --version > /run/lab/ours");
    assert_has(&lab.node("b").run("cat /run/lab/ours"), "weft");
    assert_eq!(node.command("exit 7").status().unwrap().code(), Some(7));
}

#[test]
fn down_ends_all_that_runs_in_the_lab() {
    let lab = two_hosts().weft("r", "").up();
    lab.node("a").run("setsid sleep 1000 >/dev/null 2>&1 &");
    let mut foreground = lab.node("b").spawn("sh -c 'touch /run/begun; sleep 1000'");
    let capture = lab.capture("a:eth1");
    eventually("it has begun", || lab.node("b").try_run("ls /run/begun"));
    assert_has(&succeed(lab.weft().args(["lab", "list"])), "a b r");

    succeed(&mut lab.command("down"));
    assert!(!lab.home().exists());
    assert_eq!(foreground.0.wait().unwrap().code(), Some(137));
    until("nothing is left", || leftovers(&lab), Vec::is_empty);
    drop(capture);
    assert_has(&outcome(&mut lab.command("down")).unwrap_err(), "no lab test is up");
}

#[test]
fn a_failed_up_says_why_and_leaves_nothing_behind() {
    let broken = json!({"kind": "linux", "exec": ["sleep 1000 &", "echo out of tea; false"]});
    let (error, lab) = two_hosts().weft("r", "").node("c", broken).try_up().err().unwrap();
    assert_has(&error, "cannot start c: `echo out of tea; false` failed");
    assert_has(&error, "\n  out of tea");
    assert_eq!(leftovers(&lab), [""; 0]);

    let (error, lab) = two_hosts().weft("r", "router ospf\n colour blue\n").try_up().err().unwrap();
    assert_has(&error, "frr.conf:2:2");
    assert_eq!(leftovers(&lab), [""; 0]);
}

#[test]
fn a_second_up_leaves_the_first_lab_alone() {
    let lab = two_hosts().up();
    let again = outcome(lab.weft().args(["lab", "up"]).arg(lab.folder().join("lab.yml")));
    assert_has(&again.unwrap_err(), "lab test is up already");
    lab.node("a").run("true");
}

#[test]
fn wrong_names_are_answered_with_the_right_ones() {
    let lab = two_hosts().up();
    assert_has(&lab.node("c").try_run("true").unwrap_err(), "no node c; it has a b");
    assert_has(&outcome(lab.command("link").args(["a:eth2", "down"])).unwrap_err(), "eth1");
    assert_has(&lab.node("a").vrf("red").try_run("true").unwrap_err(), "not a Weft router");
}

#[test]
fn a_capture_without_a_file_describes_each_frame() {
    let router = |n| format!("interface eth1.7\n ip address 10.0.0.{n}/24\n");
    let lab =
        Topology::new().weft("a", &router(1)).weft("b", &router(2)).link("a:eth1", "b:eth1").up();
    let file = lab.folder().join("lines");
    let mut capture = lab.command("capture");
    let _capture = Background::of(capture.arg("a:eth1").stdout(fs::File::create(&file).unwrap()));
    let lines = || {
        let _ = lab.node("a").try_shell("ping 10.0.0.2 count 1");
        fs::read_to_string(&file).unwrap()
    };
    until("both ways are shown", lines, |lines| {
        lines.contains("out [vlan 7] 10.0.0.1 > 10.0.0.2 echo request, 118 bytes")
            && lines.contains("in  [vlan 7] 10.0.0.2 > 10.0.0.1 echo reply")
    });
}

#[test]
fn a_signal_to_exec_reaches_the_program() {
    let lab = two_hosts().up();
    let script = "trap 'exit 3' TERM; echo; while sleep 0.1; do :; done";
    let mut program = Background::of(lab.node("a").command(script).stdout(Stdio::piped()));
    program.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(program.stop(Signal::SIGTERM).code(), Some(3));
}

#[test]
#[ignore = "needs ping and FRR"]
fn an_ordinary_user_can_do_all_of_it() {
    let lab = Lab::named("demo");
    let weft = |words: &[&str]| outcome(as_ordinary_user(&lab).arg("lab").args(words));
    for file in fs::read_dir(project("labs/demo")).unwrap().flatten() {
        let text = fs::read_to_string(file.path()).unwrap();
        let with_frr = text.replace("  nodes:\n", "  nodes:\n    frr: {kind: frr}\n");
        fs::write(lab.folder().join(file.file_name()), with_frr).unwrap();
    }
    weft(&["up", lab.folder().join("lab.yml").to_str().unwrap()]).unwrap();
    let ping = |node: &[&str]| {
        weft(&[&["exec", "demo"], node, &["--", "ping", "-c1", "-W1", "192.168.237.241"]].concat())
    };
    eventually("red1 reaches red2", || ping(&["red1"]));
    ping(&["pe1", "--vrf", "red"]).unwrap();
    assert_has(&weft(&["shell", "demo", "frr", "-c", "show daemons"]).unwrap(), "ospfd");
    assert_has(&weft(&["capture", "demo", "p1:eth1", "-c", "1"]).unwrap(), " bytes");
    weft(&["link", "demo", "pe2:eth3", "down"]).unwrap();
    assert!(ping(&["red1"]).is_err());
    weft(&["down", "demo"]).unwrap();
    until("nothing is left", || leftovers(&lab), Vec::is_empty);
}

#[test]
#[ignore = "needs unshare and setpriv"]
fn where_user_namespaces_are_forbidden_it_says_what_to_do() {
    let lab = Lab::named("demo");
    // The limit is that of a user namespace made for this test alone.
    let script = "echo 0 >/proc/sys/user/max_user_namespaces; \
                  exec setpriv --bounding-set -all --inh-caps -all \"$0\" lab demo";
    let mut unshare = std::process::Command::new("unshare");
    unshare.args(["--map-root-user", "sh", "-ec", script, crate::harness::WEFT]);
    assert_has(
        &outcome(unshare.env("WEFT_LABS", lab.home())).unwrap_err(),
        "Run the lab with sudo",
    );
}
