//! Status codes (RFC 5036 §3.9).

use std::fmt;

/// The thirty bits of status data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Status(pub u32);

const FATAL: bool = true;
const ADVISORY: bool = false;

/// By code.
const TABLE: [(bool, &str); 26] = [
    (ADVISORY, "Success"),
    (FATAL, "Bad LDP Identifier"),
    (FATAL, "Bad Protocol Version"),
    (FATAL, "Bad PDU Length"),
    (ADVISORY, "Unknown Message Type"),
    (FATAL, "Bad Message Length"),
    (ADVISORY, "Unknown TLV"),
    (FATAL, "Bad TLV Length"),
    (FATAL, "Malformed TLV Value"),
    (FATAL, "Hold Timer Expired"),
    (FATAL, "Shutdown"),
    (ADVISORY, "Loop Detected"),
    (ADVISORY, "Unknown FEC"),
    (ADVISORY, "No Route"),
    (ADVISORY, "No Label Resources"),
    (ADVISORY, "Label Resources Available"),
    (FATAL, "Session Rejected/No Hello"),
    (FATAL, "Session Rejected/Parameters Advertisement Mode"),
    (FATAL, "Session Rejected/Parameters Max PDU Length"),
    (FATAL, "Session Rejected/Parameters Label Range"),
    (FATAL, "KeepAlive Timer Expired"),
    (ADVISORY, "Label Request Aborted"),
    (ADVISORY, "Missing Message Parameters"),
    (ADVISORY, "Unsupported Address Family"),
    (FATAL, "Session Rejected/Bad KeepAlive Time"),
    (FATAL, "Internal Error"),
];

/// Those of later RFCs that concern us.
const LATER: [(u32, bool, &str); 8] = [
    (0x24, ADVISORY, "Illegal C-Bit"),
    (0x25, ADVISORY, "Wrong C-Bit"),
    (0x28, ADVISORY, "PW Status"),
    (0x2a, ADVISORY, "Generic Misconfiguration Error"),
    (0x2e, ADVISORY, "Unsupported Capability"),
    (0x2f, ADVISORY, "End-of-LIB"),
    (0x32, FATAL, "Transport Connection Mismatch"),
    (0x33, FATAL, "Dual-Stack Noncompliance"),
];

impl Status {
    pub(crate) const BAD_LDP_ID: Self = Self(0x01);
    pub(crate) const BAD_VERSION: Self = Self(0x02);
    pub(crate) const BAD_PDU_LENGTH: Self = Self(0x03);
    pub(crate) const UNKNOWN_MESSAGE: Self = Self(0x04);
    pub(crate) const BAD_MESSAGE_LENGTH: Self = Self(0x05);
    pub(crate) const UNKNOWN_TLV: Self = Self(0x06);
    pub(crate) const BAD_TLV_LENGTH: Self = Self(0x07);
    pub(crate) const MALFORMED_TLV: Self = Self(0x08);
    pub(crate) const HOLD_TIMER_EXPIRED: Self = Self(0x09);
    pub(crate) const SHUTDOWN: Self = Self(0x0a);
    pub(crate) const LOOP_DETECTED: Self = Self(0x0b);
    pub(crate) const UNKNOWN_FEC: Self = Self(0x0c);
    pub(crate) const NO_ROUTE: Self = Self(0x0d);
    pub(crate) const NO_LABEL_RESOURCES: Self = Self(0x0e);
    pub(crate) const LABEL_RESOURCES_AVAILABLE: Self = Self(0x0f);
    pub(crate) const NO_HELLO: Self = Self(0x10);
    pub(crate) const KEEPALIVE_EXPIRED: Self = Self(0x14);
    pub(crate) const REQUEST_ABORTED: Self = Self(0x15);
    pub(crate) const MISSING_PARAMETERS: Self = Self(0x16);
    pub(crate) const UNSUPPORTED_FAMILY: Self = Self(0x17);
    pub(crate) const BAD_KEEPALIVE_TIME: Self = Self(0x18);
    pub(crate) const WRONG_C_BIT: Self = Self(0x25);
    pub(crate) const PW_STATUS: Self = Self(0x28);
    pub(crate) const UNSUPPORTED_CAPABILITY: Self = Self(0x2e);
    pub(crate) const END_OF_LIB: Self = Self(0x2f);
    pub(crate) const TRANSPORT_MISMATCH: Self = Self(0x32);
    pub(crate) const DUAL_STACK_NONCOMPLIANCE: Self = Self(0x33);

    fn meaning(self) -> Option<(bool, &'static str)> {
        let later = || LATER.iter().find(|it| it.0 == self.0).map(|it| (it.1, it.2));
        TABLE.get(self.0 as usize).copied().or_else(later)
    }

    pub(crate) fn is_fatal(self) -> bool {
        self.meaning().is_some_and(|(is_fatal, _)| is_fatal)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.meaning() {
            Some((_, name)) => f.pad(name),
            None => write!(f, "status {:#x}", self.0),
        }
    }
}
