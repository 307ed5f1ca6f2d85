//! `weft check`, `weft run`, the shell and the API.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};
use weft_runtime::{RunDir, block_on};

use crate::harness::provider::{core, edge};
use crate::harness::{
    Background, Lab, Topology, WEFT, assert_has, eventually, outcome, project, succeed, until,
};

fn alone(config: &str) -> Lab {
    Topology::new().weft("r", config).up()
}

fn pe() -> String {
    core(1, &[1]) + &edge(1, 4, 1)
}

#[test]
fn the_command_reference_is_that_of_the_grammar() {
    let page = fs::read_to_string(project("docs/commands.md")).unwrap();
    let is_fresh = page == succeed(Command::new(WEFT).arg("reference"));
    assert!(is_fresh, "run `cargo run -- reference >docs/commands.md`");
}

#[test]
fn check_names_every_bad_line_of_every_file() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text| fs::write(folder.path().join(name), text).unwrap();
    let check = || Command::new(WEFT).arg("check").arg(folder.path()).output().unwrap();
    write("zebra.conf", "hostname r\nline vty\ninterface eth1\n ip address 10.0.0.1/24\n");
    assert_eq!(check().status.code(), Some(0));

    write("fibd.conf", "interface eth2\n ip address 10.0.0.300/24\nip rout3 10.0.0.0/8 Null0\n");
    write(
        "bgpd.conf",
        "router bgp 1 vrf red\n address-family ipv4 unicast\n  label vpn export 7\n",
    );
    write("isisd.conf", "router isis core\n");
    let output = check();
    assert_eq!(output.status.code(), Some(1));
    let errors = String::from_utf8(output.stderr).unwrap();
    for place in ["fibd.conf:2:13", "fibd.conf:3:4", "bgpd.conf:3:20", "isisd.conf:1:"] {
        assert_has(&errors, place);
    }
    assert_has(&errors, "^ use 16 to 1048575");
}

#[test]
fn a_bad_command_fails_and_changes_nothing() {
    let lab = alone(&pe());
    let before = lab.node("r").shell("show running-config");
    for (lines, cause) in [
        ("show ip rooute", "rooute"),
        ("show ip route vrf green", "green"),
        ("configure\ninterface eth1\nip address 10.0.1.1/33", "10.0.1.1/33"),
        ("configure\ninterface eth1\nip ospf hello-interval 0", "1 to 65535"),
        ("configure\nrouter isis core", "IS-IS"),
    ] {
        assert_has(&lab.node("r").try_shell(lines).unwrap_err(), cause);
    }
    assert_eq!(lab.node("r").shell("show running-config"), before);
}

#[test]
fn daemons_start_when_they_get_config_and_no_forms_undo_it() {
    let lab = alone("hostname r\n");
    let r = lab.node("r");
    let before = r.shell("show running-config");
    assert_eq!(r.shell("show daemons"), "fibd\n");
    r.configure(&pe());
    assert_eq!(r.shell("sh daem"), "fibd\nospfd\nldpd\nbgpd\n");
    assert_eq!(
        r.shell("sh run"),
        alone(&format!("hostname r\n{}", pe())).node("r").shell("sh run")
    );

    r.configure(
        "no router bgp 65000 vrf red\nno router bgp 65000 vrf blue\nno router bgp 65000\n\
         no mpls ldp\nno router ospf\nno interface eth1\nno interface eth8\nno interface eth9\n\
         no interface lo\nno ip route 10.9.0.0/16 blackhole vrf green",
    );
    assert_eq!(r.shell("show running-config"), before);
    until("no label is left", || r.json("show mpls table"), |table| *table == json!({}));
    assert_eq!(r.json("show ip route vrf all"), json!({}));
}

#[test]
fn what_write_saves_is_what_the_next_start_runs() {
    let topology = Topology::new();
    topology.file("r/zebra.conf", "hostname r\n");
    let lab = topology.node("r", json!({"kind": "weft", "startup-config": "r"})).up();
    lab.node("r").configure(&pe());
    let running = lab.node("r").shell("show running-config");
    assert_has(&lab.node("r").shell("write"), "bgpd.conf");
    succeed(&mut lab.command("down"));
    succeed(lab.weft().args(["lab", "up"]).arg(lab.folder().join("lab.yml")));
    assert_eq!(lab.node("r").shell("show running-config"), running);
}

#[test]
fn daemons_run_by_themselves_in_any_order() {
    let topology = Topology::new();
    let ospfd = topology.file("ospfd.conf", "router ospf\n network 10.0.0.0/8 area 0\n");
    let fibd = topology.file("fibd.conf", "interface lo\n ip address 10.255.0.9/32\n");
    let lab = topology.node("r", json!({"kind": "linux"})).up();
    let r = lab.node("r");
    let show = |command: &str| r.try_run(&format!("$WEFT shell --run-dir /run/own -c '{command}'"));
    assert_has(&show("show ip route").unwrap_err(), "fibd is not running in /run/own");

    let start = |daemon, file: &std::path::Path| {
        r.spawn(&format!("$WEFT {daemon} -f {} --run-dir /run/own", file.display()))
    };
    let _ospfd = start("ospfd", &ospfd);
    eventually("ospfd answers", || show("show running-config"));
    let mut fibd = start("fibd", &fibd);
    let database = || show("show ip ospf database").unwrap_or_default();
    until("ospfd has found fibd", database, |text| text.contains("10.255.0.9"));
    assert_has(&r.try_run("$WEFT fibd --run-dir /run/own").unwrap_err(), "already running");
    assert!(fibd.stop(Signal::SIGTERM).success());
}

#[test]
fn each_socket_is_private_and_tells_its_services() {
    let lab = alone(&pe());
    let run_dir = RunDir::new(lab.home().join("test/nodes/r/weft"));
    let files = fs::read_dir(run_dir.path()).unwrap().map(|file| file.unwrap().metadata().unwrap());
    let sockets = files.filter(|file| file.file_type().is_socket());
    assert_eq!(
        sockets.map(|file| file.permissions().mode() & 0o777).collect::<Vec<_>>(),
        [0o600; 6]
    );

    for (daemon, service) in [("fibd", "Fib"), ("ospfd", "Ospf"), ("ldpd", "Ldp"), ("bgpd", "Bgp")]
    {
        let message_request = Some(MessageRequest::ListServices(String::new()));
        let request = ServerReflectionRequest { host: String::new(), message_request };
        let answer = block_on(async {
            let mut client = ServerReflectionClient::new(run_dir.connect(daemon).await?);
            let answers = client.server_reflection_info(tokio_stream::once(request)).await?;
            Ok(answers.into_inner().message().await?)
        });
        assert_has(&format!("{:?}", answer.unwrap()), &format!("\"weft.v1.{service}\""));
    }
}

#[test]
fn at_a_terminal_the_shell_completes_explains_and_remembers() {
    let lab = alone("hostname edge\ninterface lo7 vrf red\n");
    let terminal = nix::pty::openpty(None, None).unwrap();
    let end = || terminal.slave.try_clone().unwrap();
    let mut shell = lab.command("shell");
    shell.arg("r").env("TERM", "xterm").env("HOME", lab.folder());
    let mut program = Background::of(shell.stdin(end()).stdout(end()).stderr(end()));
    let mut keyboard = fs::File::from(terminal.master);
    nix::fcntl::fcntl(&keyboard, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).unwrap();

    let mut press = |keys: &str, expected: &[&str]| {
        keyboard.write_all(keys.as_bytes()).unwrap();
        let mut screen = Vec::new();
        eventually(&format!("{keys:?} shows {expected:?}"), || {
            let _ = keyboard.read_to_end(&mut screen);
            let text = String::from_utf8_lossy(&screen);
            let rest =
                expected.iter().try_fold(&*text, |rest, part| Some(rest.split_once(part)?.1));
            rest.map(drop).ok_or(text.to_string())
        });
    };
    press("", &["edge# "]);
    press("show v?", &["version", "vrf", "edge# "]);
    press("r\t", &["f"]);
    press("\r", &["lo7", "edge# "]);
    press("\x1b[A\r", &["lo7", "edge# "]);
    press("conf t\r", &["edge(config)# "]);
    press("int lo7\r", &["edge(config-if)# "]);
    press("end\r", &["edge# "]);
    press("exit\r", &[]);
    assert!(program.0.wait().unwrap().success());
}

#[test]
fn output_can_be_filtered_and_what_is_absent_is_empty_json() {
    let lab = alone("hostname r\ninterface lo1 vrf red\ninterface lo2 vrf blue\n");
    let r = lab.node("r");
    assert_eq!(r.shell("sh run | inc vrf (red|green)$"), "interface lo1 vrf red\n");
    assert_eq!(r.shell("sh run | begin lo2"), "interface lo2 vrf blue\nexit\n");
    assert_eq!(r.shell("sh run | exclude !|name|vrf"), "exit\nexit\n");
    assert_eq!(r.json("show bgp summary"), json!({}));
    r.configure("router bgp 1");
    assert_eq!(r.json("show bgp vrf red summary"), json!({}));
}

#[test]
fn check_warns_of_what_is_not_defined_or_not_read() {
    let folder = tempfile::tempdir().unwrap();
    let config = "router bgp 1\n redistribute static route-map typo\n";
    for name in ["weft.conf", "ospf.conf"] {
        fs::write(folder.path().join(name), config).unwrap();
    }
    let output = Command::new(WEFT).arg("check").arg(folder.path()).output().unwrap();
    assert!(output.status.success());
    for warning in ["ospf.conf is not read", "route map typo is not defined", "weft.conf:2:32"] {
        assert_has(&String::from_utf8_lossy(&output.stderr), warning);
    }
}

#[test]
fn policy_starts_no_daemon_and_reaches_those_that_start_later() {
    let lab = alone("route-map m permit 1\n set metric 9\nip route 10.9.0.0/16 blackhole\n");
    let r = lab.node("r");
    assert_eq!(r.shell("show daemons"), "fibd\n");
    r.configure("route-map more deny 1");
    assert_eq!(r.shell("show route-map m"), "route-map m permit 1\n set metric 9\n");
    r.configure("router bgp 1\nredistribute static route-map m");
    r.eventually_shows("show bgp 10.9.0.0/16", "metric 9,");
    r.configure("route-map m permit 1\nset metric 8");
    r.eventually_shows("show bgp 10.9.0.0/16", "metric 8,");
    r.configure("no route-map m");
    r.eventually_shows("show bgp 10.9.0.0/16", "not in table");
}

#[test]
fn run_refuses_bad_config_before_it_starts_anything() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("weft.conf"), "router bgp 0\n").unwrap();
    let mut run = Command::new(WEFT);
    run.args(["run", "--config-dir", ".", "--run-dir", "run"]).current_dir(&folder);
    assert_has(&outcome(&mut run).unwrap_err(), "weft.conf:1:12");
    assert!(!folder.path().join("run").exists());
}
