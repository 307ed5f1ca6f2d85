//! Changing a router while it runs, keeping it from harm, and watching it.

mod changes;
mod privileges;
mod remote;
mod watching;

use weft_runtime::RunDir;

use crate::harness::provider::{core, edge};
use crate::harness::{Lab, Node, Topology};

const SECRETS: &str = "key chain k\n key 1\n  key-string hunter2\n exit\nexit\n\
    router bgp 65000\n neighbor 10.255.0.9 remote-as 65000\n neighbor 10.255.0.9 password hunter2\nexit\n\
    esp-profile p\n cipher aes-128-gcm\n \
    outbound spi 0x100 key 0x0123456789abcdef0123456789abcdef01234567\nexit\n";

/// pe1 and pe2, with all their sessions up.
fn pair(more: &str) -> Lab {
    let lab = Topology::new()
        .weft(
            "pe1",
            &(core(1, &[1])
                + &edge(1, 2, 1)
                + "interface lo1 vrf red\n ip address 10.9.0.1/32\nexit\n"
                + more),
        )
        .weft(
            "pe2",
            &(core(2, &[1])
                + &edge(2, 1, 2)
                + "interface lo1 vrf red\n ip address 10.9.0.2/32\nexit\n"),
        )
        .link("pe1:eth1", "pe2:eth1")
        .up();
    lab.node("pe1").eventually_shows("show ip route vrf red", "B>  10.9.0.2/32");
    lab
}

fn run_dir(lab: &Lab, node: &str) -> RunDir {
    RunDir::new(lab.home().join(format!("test/nodes/{node}/weft")))
}

fn signal(node: Node<'_>, signal: &str, process: &str) {
    node.run(&format!("kill -{signal} $(cat /run/weft/{process}.pid)"));
}

#[track_caller]
fn assert_keeps_secrets(text: &str) {
    assert!(!text.contains("hunter2") && !text.contains("89abcdef"), "{text}");
}
