//! `weft capture`, at an edge whose customers' tunnels are encrypted.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use super::network::{IPV4, PROTECTED, both_vpns, edges, profile};
use super::wire::{SECRET, await_drops, send};
use crate::harness::provider::{FAR_HOST, NEAR_HOST};
use crate::harness::{Background, Lab, assert_has, eventually, outcome, succeed};

const MOST_CAPTURES: usize = 16;

fn protected() -> Lab {
    let lab = edges(|n| profile(n, "aes-128-gcm") + &both_vpns(n, IPV4, PROTECTED));
    for host in ["red1", "blue1"] {
        lab.node(host).eventually_reaches(FAR_HOST);
    }
    lab
}

fn capture(lab: &Lab, words: &str) -> Command {
    let mut weft = lab.weft();
    weft.args(["capture", "--run-dir"]).arg(lab.home().join("test/nodes/pe1/weft"));
    weft.args(words.split_whitespace());
    weft
}

/// With its output in a pipe that nobody reads yet. An error is what it said instead of starting.
fn start(lab: &Lab, words: &str) -> Result<Background, String> {
    let mut program =
        Background::of(capture(lab, words).stdout(Stdio::piped()).stderr(Stdio::piped()));
    let mut line = String::new();
    BufReader::new(program.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    if line.starts_with("Capturing on") { Ok(program) } else { Err(line) }
}

/// Reads its output and its last words, until it ends.
fn finish(mut program: Background) -> (Vec<u8>, String) {
    let (mut output, mut words) = (Vec::new(), String::new());
    program.0.stdout.as_mut().unwrap().read_to_end(&mut output).unwrap();
    program.0.stderr.as_mut().unwrap().read_to_string(&mut words).unwrap();
    assert_eq!(program.0.wait().unwrap().success(), !words.contains("error"), "{words}");
    (output, words)
}

#[test]
#[ignore = "needs ping and tshark"]
fn a_capture_shows_a_vrf_in_clear_a_port_as_it_is_and_drops_with_their_reasons() {
    let lab = protected();
    let [pe1, red1] = [lab.node("pe1"), lab.node("red1")];
    let points = [("--vrf red", "VRF red"), ("--interface eth1", "eth1"), ("--drops", "drops")];
    let [mut vrf, mut port, mut drops] =
        points.map(|(words, what)| lab.record(&mut capture(&lab, words), what));
    let (text, tunnel) = (start(&lab, "--vrf red --text -c 1"), start(&lab, "--interface blue0"));
    send(red1, FAR_HOST, 7000);
    send(lab.node("blue1"), FAR_HOST, 7001);
    red1.eventually_reaches(FAR_HOST);
    let before = pe1.drops("no-route");
    send(red1, "192.168.9.9", 7002);
    await_drops(pe1, "no-route", before + 1);

    let secret = format!("frame contains \"{SECRET}\" && !icmp");
    assert_eq!(vrf.frames(&secret, &["udp.dstport"]), ["7000"]);
    let fields = ["ip.src", "frame.packet_flags_direction", "frame.interface_name"];
    let echoes = vrf.frames("icmp.type == 8 || icmp.type == 0", &fields);
    let expected =
        [format!("{NEAR_HOST} 0x00000002 VRF red"), format!("{FAR_HOST} 0x00000001 VRF red")];
    assert!(echoes.ends_with(&expected), "{echoes:?}");
    assert!(port.frames(&secret, &[]).is_empty() && port.frames("esp", &[]).len() >= 4);
    assert_eq!(
        drops.frames("udp.dstport == 7002", &["frame.comment"]),
        ["no-route at eth8: the VRF has no route to the destination"]
    );
    for mut file in [vrf, port, drops] {
        assert_eq!(file.frames("_ws.malformed && !(udp.port in {7000..7002})", &[]), [""; 0]);
    }
    let line = String::from_utf8(finish(text.unwrap()).0).unwrap();
    assert_has(&line, &format!(" out {NEAR_HOST} > {FAR_HOST} UDP "));

    pe1.configure("no interface blue0");
    assert_has(&finish(tunnel.unwrap()).1, "error: blue0 has been removed");
    for (words, error) in [
        ("", "--drops"),
        ("--vrf red --drops", "cannot be used with"),
        ("--vrf green", "there is no VRF green"),
        ("--vrf default", "is the backbone"),
        ("--interface eth7", "there is no interface eth7"),
        ("--drops -w /", "cannot write /"),
    ] {
        assert_has(&outcome(&mut capture(&lab, words)).unwrap_err(), error);
    }
}

#[test]
#[ignore = "needs ping and tcpdump"]
fn a_slow_reader_loses_captured_packets_and_a_dead_one_leaves_no_tap() {
    let lab = protected();
    let mut stuck = start(&lab, "--vrf red").unwrap();
    // With a deadline, ping goes on until it has that many answers.
    let flood = lab.node("red1").run(&format!("ping -nqf -c 3000 -w 100 -s 1000 {FAR_HOST}"));
    let sent: usize =
        flood.lines().find_map(|it| it.split_once(" packets tr")).unwrap().0.parse().unwrap();
    stuck.signal(Signal::SIGINT);
    let (pcapng, words) = finish(stuck);
    let counts = Vec::from_iter(words.split(' ').filter_map(|it| it.parse::<usize>().ok()));
    assert!(counts[1] > 0 && (6000..=2 * sent).contains(&(counts[0] + counts[1])), "{words}");
    let drops = lab.node("pe1").json("show drops");
    assert!(
        ["overrun", "transmit-failed"].iter().all(|it| drops["totals"][it].is_null()),
        "{drops}"
    );

    let file = lab.folder().join("slow.pcapng");
    std::fs::write(&file, pcapng).unwrap();
    let input = std::fs::File::open(file).unwrap();
    let lines = succeed(Command::new("tcpdump").args(["-nr", "-"]).stdin(input));
    assert_eq!(lines.matches("ICMP echo re").count(), counts[0]);

    for _ in 0..2 {
        let one = |_| eventually("a capture starts", || start(&lab, "--interface red0"));
        let all = Vec::from_iter((0..MOST_CAPTURES).map(one));
        assert_has(&start(&lab, "--drops").err().unwrap(), "too many captures");
        all.into_iter().for_each(|mut it| _ = it.stop(Signal::SIGKILL));
    }
}
