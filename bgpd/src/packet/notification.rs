//! NOTIFICATION: why a session ends (RFC 4271 §4.5, RFC 4486, RFC 6608).

use std::fmt;

use bytes::{BufMut, BytesMut};

use super::{HEADER_LEN, Kind, MAX_LEN, put_message};

/// An error code and its subcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub(crate) u8, pub(crate) u8);

impl Code {
    pub(crate) const NOT_SYNCHRONIZED: Code = Code(1, 1);
    pub(crate) const BAD_LENGTH: Code = Code(1, 2);
    pub(crate) const BAD_TYPE: Code = Code(1, 3);
    pub(crate) const MALFORMED_OPEN: Code = Code(2, 0);
    pub(crate) const BAD_VERSION: Code = Code(2, 1);
    pub(crate) const BAD_PEER_AS: Code = Code(2, 2);
    pub(crate) const BAD_IDENTIFIER: Code = Code(2, 3);
    pub(crate) const BAD_PARAMETER: Code = Code(2, 4);
    pub(crate) const BAD_HOLD_TIME: Code = Code(2, 6);
    pub(crate) const UNSUPPORTED_CAPABILITY: Code = Code(2, 7);
    /// RFC 9234 §4.2
    pub(crate) const ROLE_MISMATCH: Code = Code(2, 11);
    pub(crate) const MALFORMED_ATTRIBUTES: Code = Code(3, 1);
    pub(crate) const UNKNOWN_WELL_KNOWN: Code = Code(3, 2);
    pub(crate) const BAD_OPTIONAL_ATTRIBUTE: Code = Code(3, 9);
    pub(crate) const BAD_NETWORK: Code = Code(3, 10);
    pub(crate) const HOLD_TIMER_EXPIRED: Code = Code(4, 0);
    pub(crate) const UNEXPECTED_IN_OPEN_SENT: Code = Code(5, 1);
    pub(crate) const UNEXPECTED_IN_OPEN_CONFIRM: Code = Code(5, 2);
    pub(crate) const UNEXPECTED_IN_ESTABLISHED: Code = Code(5, 3);
    pub(crate) const TOO_MANY_PREFIXES: Code = Code(6, 1);
    pub(crate) const SHUTDOWN: Code = Code(6, 2);
    pub(crate) const DECONFIGURED: Code = Code(6, 3);
    /// RFC 9384
    pub(crate) const BFD_DOWN: Code = Code(6, 10);
    pub(crate) const RESET: Code = Code(6, 4);
    pub(crate) const CONFIG_CHANGE: Code = Code(6, 6);
    pub(crate) const COLLISION: Code = Code(6, 7);

    /// Whether it tells of a decision, and not of an error.
    pub(crate) fn is_cease(self) -> bool {
        self.0 == Self::SHUTDOWN.0
    }

    /// RFC 9003 §2
    pub(crate) fn saying(self, text: &str) -> Notification {
        let text = &text[..text.floor_char_boundary(u8::MAX.into())];
        match text.len() {
            0 => self.into(),
            len => self.with(&[&[len as u8], text.as_bytes()].concat()),
        }
    }

    pub(crate) fn with(self, data: &[u8]) -> Notification {
        let room = MAX_LEN - HEADER_LEN - 2;
        Notification { code: self, data: data.get(..room).unwrap_or(data).into() }
    }
}

/// Each error's name, and then those of its subcodes from 1 up.
const NAMES: [&[&str]; 6] = [
    &[
        "Message Header Error",
        "Connection Not Synchronized",
        "Bad Message Length",
        "Bad Message Type",
    ],
    &[
        "OPEN Message Error",
        "Unsupported Version Number",
        "Bad Peer AS",
        "Bad BGP Identifier",
        "Unsupported Optional Parameter",
        "Authentication Failure",
        "Unacceptable Hold Time",
        "Unsupported Capability",
        "Deprecated",
        "Deprecated",
        "Deprecated",
        "Role Mismatch",
    ],
    &[
        "UPDATE Message Error",
        "Malformed Attribute List",
        "Unrecognized Well-known Attribute",
        "Missing Well-known Attribute",
        "Attribute Flags Error",
        "Attribute Length Error",
        "Invalid ORIGIN Attribute",
        "AS Routing Loop",
        "Invalid NEXT_HOP Attribute",
        "Optional Attribute Error",
        "Invalid Network Field",
        "Malformed AS_PATH",
    ],
    &["Hold Timer Expired"],
    &[
        "Finite State Machine Error",
        "Unexpected Message in OpenSent",
        "Unexpected Message in OpenConfirm",
        "Unexpected Message in Established",
    ],
    &[
        "Cease",
        "Maximum Number of Prefixes Reached",
        "Administrative Shutdown",
        "Peer De-configured",
        "Administrative Reset",
        "Connection Rejected",
        "Other Configuration Change",
        "Connection Collision Resolution",
        "Out of Resources",
        "Hard Reset",
        "BFD Down",
    ],
];

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Code(code, subcode) = *self;
        let Some(names) = NAMES.get(usize::from(code.wrapping_sub(1))) else {
            return write!(f, "error {code}/{subcode}");
        };
        match names.get(usize::from(subcode)) {
            _ if subcode == 0 => f.write_str(names[0]),
            Some(detail) => write!(f, "{}/{detail}", names[0]),
            None => write!(f, "{}/{subcode}", names[0]),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Notification {
    pub(crate) code: Code,
    pub(crate) data: Vec<u8>,
}

impl Notification {
    pub(crate) fn encode(&self, out: &mut BytesMut) {
        put_message(out, Kind::Notification, |out| {
            out.put_slice(&[self.code.0, self.code.1]);
            out.put_slice(&self.data);
        });
    }
}

impl From<Code> for Notification {
    fn from(code: Code) -> Self {
        code.with(&[])
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)?;
        match (self.code, self.data.as_slice()) {
            (_, []) => Ok(()),
            (Code::BAD_PEER_AS, data) if data.len() <= 4 => {
                let asn = data.iter().fold(0, |asn, byte| asn << 8 | u32::from(*byte));
                write!(f, " (AS {asn})")
            }
            (Code::SHUTDOWN | Code::RESET, [len, text @ ..])
                if usize::from(*len) == text.len() && str::from_utf8(text).is_ok() =>
            {
                // Quoted and escaped: it is a stranger's text, bound for a terminal.
                write!(f, " {:?}", String::from_utf8_lossy(text))
            }
            (Code::TOO_MANY_PREFIXES, &[_, _, _, a, b, c, d]) => {
                write!(f, " (limit {})", u32::from_be_bytes([a, b, c, d]))
            }
            (_, data) => {
                f.write_str(", data ")?;
                data.iter().take(32).try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }
    }
}
