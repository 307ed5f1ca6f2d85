//! `weft lab demo`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use nix::unistd::geteuid;

use crate::harness::{Background, Lab, WEFT, assert_has, processes_with, succeed, until};

const NOBODY: u32 = 65_534;

/// With nothing in its environment, and from a copy that the user may run.
pub(crate) fn as_ordinary_user(lab: &Lab) -> Command {
    let copy = lab.folder().join("weft");
    if !copy.exists() {
        // By another process, or a child of this one might hold the file open for writing.
        succeed(Command::new("/bin/cp").arg(WEFT).arg(&copy));
        fs::set_permissions(lab.folder(), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut weft = Command::new(copy);
    weft.env_clear().env("PATH", "").env("WEFT_LABS", lab.home()).env("TEST_LAB", lab.folder());
    if geteuid().is_root() {
        weft.uid(NOBODY).gid(NOBODY);
    }
    weft.current_dir("/").stdin(Stdio::null());
    weft
}

pub(crate) fn leftovers(lab: &Lab) -> Vec<String> {
    let mut left = processes_with(&format!("TEST_LAB={}", lab.folder().display()));
    left.extend(lab.home().exists().then(|| "the lab's folder".into()));
    left
}

#[test]
fn it_runs_for_an_ordinary_user_with_an_empty_path() {
    let lab = Lab::named("demo");
    let tour = succeed(as_ordinary_user(&lab).args(["lab", "demo"]));
    for part in ["8 adjacencies", "8 sessions", "[label 666, ttl", "no answer", "answer again"] {
        assert_has(&tour, part);
    }
    assert_eq!(leftovers(&lab), [""; 0]);
}

#[test]
fn interrupted_or_killed_it_leaves_nothing_behind() {
    for (signal, moment) in
        [(Signal::SIGINT, "Two customers"), (Signal::SIGINT, "OSPF"), (Signal::SIGKILL, "Weft")]
    {
        let lab = Lab::named("demo");
        let mut demo = Background::of(lab.weft().args(["lab", "demo"]).stdout(Stdio::piped()));
        let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains(moment)));
        until("the lab has begun", || lab.home().exists(), |exists| *exists);
        assert!(!demo.stop(signal).success());
        until("nothing is left", || leftovers(&lab), Vec::is_empty);
    }
}

#[test]
fn it_fails_if_a_check_does() {
    let lab = Lab::named("demo");
    let mut demo = lab.weft();
    let mut demo =
        Background::of(demo.args(["lab", "demo"]).stdout(Stdio::piped()).stderr(Stdio::piped()));
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("routers have started")));
    // The demo is held while blue's private address appears at red's site.
    demo.signal(Signal::SIGSTOP);
    lab.node("pe2").configure("interface lo9 vrf red\nip address 192.168.237.244/32");
    lab.node("pe1").eventually_shows("show ip route vrf red", "192.168.237.244/32");
    demo.signal(Signal::SIGCONT);
    let error = std::io::read_to_string(demo.0.stderr.take().unwrap()).unwrap();
    assert_eq!(error, "error: red1 has reached blue2\n");
    assert_eq!(demo.0.wait().unwrap().code(), Some(1));
}

#[test]
#[ignore = "needs ping and tshark"]
fn tshark_finds_nothing_malformed() {
    let lab = Lab::named("demo");
    succeed(lab.weft().args(["lab", "demo", "--keep"]));
    let mut captures = ["p1:eth1", "p2:eth1", "red1:eth1"].map(|port| lab.capture(port));

    // Every session begins again, so that the captures have all of it.
    let pe1 = lab.node("pe1");
    pe1.shell("clear bgp *\nclear mpls ldp neighbor\nclear ip ospf process");
    lab.set_link("p3:eth3", "down");
    let sessions = || pe1.shell("show mpls ldp neighbor").matches("OPERATIONAL").count();
    until("LDP is back", sessions, |sessions| *sessions == 2);
    lab.node("red1").eventually_reaches("-s 3000 192.168.237.241");
    assert!(lab.node("red1").ping("-t 1 192.168.237.241").is_err());

    let mut seen = Vec::new();
    for capture in &mut captures {
        assert_eq!(capture.faults("frame"), [""; 0]);
        seen.extend(capture.frames("frame", &["_ws.col.Info"]));
    }
    for message in [
        "Hello Packet",
        "DB Description",
        "LS Update",
        "LS Acknowledge",
        "Hello Message",
        "Initialization Message",
        "Address Message",
        "Label Mapping Message",
        "OPEN Message",
        "UPDATE Message",
        "NOTIFICATION Message",
        "Time-to-live exceeded",
    ] {
        assert!(seen.iter().any(|info| info.contains(message)), "no {message}");
    }
}
