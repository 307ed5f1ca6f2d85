//! Other routers' label stacks, read as tshark reads them.

use weft_testkit::{captures, dissect, outside};
use weft_types::Afi;

use crate::wire::icmp;
use crate::wire::mpls::StackEntry;

#[test]
#[ignore = "needs WEFT_OUTSIDE and tshark"]
fn label_stacks_decode_to_what_tshark_shows() {
    for capture in captures("mpls") {
        let layers = dissect(&capture, "mpls");
        assert!(!layers.is_empty(), "{capture:?}");
        for layer in layers {
            let (entry, _) = StackEntry::parse(&layer.bytes).unwrap();
            let ours =
                [entry.label.get(), entry.class.into(), entry.bottom.into(), entry.ttl.into()];
            let shown = ["mpls.label", "mpls.exp", "mpls.bottom", "mpls.ttl"]
                .map(|name| layer.first(name).unwrap().parse::<u32>().unwrap());
            assert_eq!(ours, shown, "frame {} of {capture:?}", layer.frame);
            assert_eq!(entry.bytes(), layer.bytes[..4]);
        }
    }
}

#[test]
#[ignore = "needs WEFT_OUTSIDE and tshark"]
fn label_stacks_in_errors_decode_to_what_tshark_shows() {
    for name in ["packetlife-traceroute_MPLS.cap", "tcpdump-mpls-traceroute.pcap"] {
        let mut extended = 0;
        for layer in dissect(&outside().join("captures").join(name), "icmp") {
            let labels = icmp::labels_in_error(Afi::Ipv4, &layer.bytes).unwrap_or_default();
            let ours: Vec<_> = labels.iter().map(|label| label.get().to_string()).collect();
            assert_eq!(ours, layer.all("icmp.mpls.label"), "frame {} of {name}", layer.frame);
            if !ours.is_empty() {
                let stack = &layer.bytes[layer.bytes.len() - 4 * ours.len()..];
                assert!(layer.bytes.ends_with(&icmp::extension(stack)));
                extended += 1;
            }
        }
        assert_ne!(extended, 0, "{name}");
    }
}
