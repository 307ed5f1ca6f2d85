//! What a daemon is left with.

use tonic::Code;
use weft_proto::v1::Empty;
use weft_proto::v1::daemon_client::DaemonClient;
use weft_runtime::{RunDir, block_on};

use super::{pair, run_dir};

#[test]
fn protocols_keep_no_privilege_and_fibd_only_three() {
    let lab = pair("router rip\n");
    let threads = |process: &str, field: &str| {
        let status = format!("/proc/$(cat /run/weft/{process}.pid)/task/*/status");
        lab.node("pe1")
            .run(&format!("cat {status} | grep ^{field}: | cut -f2 | sort -u"))
            .trim()
            .to_string()
    };
    for daemon in ["ospfd", "ripd", "ldpd", "bgpd"] {
        assert_eq!(threads(daemon, "CapPrm"), "0000000000000000", "{daemon}");
        assert_eq!(threads(daemon, "Uid") != "0", nix::unistd::geteuid().is_root(), "{daemon}");
    }
    // NET_ADMIN, NET_RAW and SYS_ADMIN
    assert_eq!(threads("fibd", "CapPrm"), "0000000000203000");
    let filters = |process| threads(process, "Seccomp_filters").parse::<u32>().unwrap();
    for daemon in ["fibd", "ospfd", "ripd", "ldpd", "bgpd"] {
        assert_eq!(
            (filters(daemon), threads(daemon, "NoNewPrivs")),
            (filters("weft") + 1, "1".into())
        );
    }

    let inside = RunDir::new(run_dir(&lab, "pe1").path().join("private/daemons"));
    let ask = async {
        Ok(DaemonClient::new(inside.connect("fibd").await?).get_running_config(Empty {}).await)
    };
    assert_eq!(block_on(ask).unwrap().unwrap_err().code(), Code::Unimplemented);
    assert_eq!(lab.node("pe1").run("stat -c %a /run/weft/private"), "700\n");
}
