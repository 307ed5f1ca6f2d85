//! Words for trace.proto.

use crate::v1::PacketPath;
use crate::v1::packet_path::Fate;

impl PacketPath {
    /// The line that follows its steps.
    pub fn ending(&self) -> String {
        match &self.fate {
            Some(Fate::Sent(it)) => format!("Forwarded on {}, to {}", it.interface, it.next_hop),
            Some(Fate::Local(it)) => format!("Delivered to this router, in VRF {}", it.vrf),
            Some(Fate::Dropped(it)) => format!("Dropped as {}: {}", it.reason, it.explanation),
            None => "Held until its other fragments come".into(),
        }
    }
}
