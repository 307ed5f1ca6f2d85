//! `--target frr`, judged by FRR.

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use super::compiled::{assert_allowed_pairs_talk, compile, example, yaml};
use crate::harness::{Lab, project, succeed};

#[test]
#[ignore = "needs FRR and shellcheck"]
fn frr_accepts_the_config_of_every_kind_of_site() {
    let folder = tempfile::tempdir().unwrap();
    succeed(&mut compile(&example("protocols"), folder.path(), &["--target", "frr"]));
    for router in ["pe1", "pe2"].map(|name| folder.path().join(name)) {
        succeed(Command::new("vtysh").args(["-C", "-f"]).arg(router.join("frr.conf")));
        succeed(Command::new("shellcheck").arg(router.join("setup.sh")));
    }
}

#[test]
#[ignore = "needs root, user-mode-linux, FRR and ping"]
fn linux_with_frr_runs_as_one_of_the_pes() {
    let (lab, design) = (Lab::named("protocols"), example("protocols"));
    let [ours, theirs] = ["out", "frr"].map(|name| lab.folder().join(name));
    succeed(&mut compile(&design, &ours, &["--lab"]));
    succeed(&mut compile(&design, &theirs, &["--target", "frr"]));
    let (script, config) = (project("tests/linux-router"), theirs.join("pe2"));
    let run = format!("'{}' run '{}' /run/guest &", script.display(), config.display());
    let mut file = yaml(&ours.join("lab.yml"));
    file["topology"]["nodes"]["pe2"] = serde_json::json!({"kind": "linux", "exec": [run]});
    fs::write(ours.join("lab.yml"), file.to_string()).unwrap();
    succeed(lab.weft().args(["lab", "up"]).arg(ours.join("lab.yml")));
    // FRR 8.4 cannot give the kernel an IPv4 gateway for an IPv6 route.
    assert_allowed_pairs_talk(&lab, &design, IpAddr::is_ipv4);
    // The supplier has no route to the rest of the factory, so its VRF's last resort answers.
    let refusal = lab.node("supplier-uplink").ping("10.1.0.1").unwrap_err();
    assert!(refusal.contains("Unreachable"), "{refusal}");
}
