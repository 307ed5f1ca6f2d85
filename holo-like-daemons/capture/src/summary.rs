//! A frame in one line: enough to follow labels. tshark can tell the rest from a pcap file.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

/// `time` is since 1970, and `length` is that of the frame before it was cut short.
pub fn line(time: Duration, way: &str, frame: &[u8], length: usize) -> String {
    let (clock, micros) =
        (weft_runtime::output::uptime(time.as_secs() % 86_400), time.subsec_micros());
    format!("{clock}.{micros:06} {way} {}, {length} bytes", Summary::of(frame))
}

#[derive(Debug, Default)]
pub struct Summary<'a> {
    vlan: Option<u16>,
    ethertype: u16,
    /// Each label and its TTL, the top one first.
    pub labels: Vec<(u32, u8)>,
    pub packet: Option<Packet<'a>>,
}

#[derive(Debug)]
pub struct Packet<'a> {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    /// Empty in all fragments but the first.
    pub payload: &'a [u8],
}

impl<'a> Summary<'a> {
    pub fn of(frame: &'a [u8]) -> Self {
        let Some((&[.., high, low], mut rest)) = frame.split_first_chunk::<14>() else {
            return Self::default();
        };
        let mut summary = Self { ethertype: u16::from_be_bytes([high, low]), ..Self::default() };
        if let (0x8100, Some((&[a, b, high, low], inner))) =
            (summary.ethertype, rest.split_first_chunk())
        {
            summary.vlan = Some(u16::from_be_bytes([a, b]) & 0xfff);
            (summary.ethertype, rest) = (u16::from_be_bytes([high, low]), inner);
        }
        let mut is_labelled = summary.ethertype == 0x8847;
        while let (true, Some((entry, inner))) = (is_labelled, rest.split_first_chunk()) {
            let entry = u32::from_be_bytes(*entry);
            summary.labels.push((entry >> 12, entry as u8));
            (is_labelled, rest) = (entry & 0x100 == 0, inner);
        }
        if let 0x0800 | 0x86dd | 0x8847 = summary.ethertype {
            summary.packet = Packet::of(rest);
        }
        summary
    }
}

impl<'a> Packet<'a> {
    fn of(bytes: &'a [u8]) -> Option<Self> {
        fn address<const N: usize>(bytes: &[u8], at: usize) -> Option<IpAddr>
        where
            IpAddr: From<[u8; N]>,
        {
            Some(IpAddr::from(*bytes.get(at..)?.first_chunk()?))
        }
        let (source, destination, protocol, payload) = match *bytes {
            [first @ 0x45..=0x4f, _, _, _, _, _, high, low, _, protocol, ..] => {
                let is_first = high & 0x1f == 0 && low == 0;
                let payload = bytes.get(usize::from(first & 15) * 4..).filter(|_| is_first);
                (address::<4>(bytes, 12)?, address::<4>(bytes, 16)?, protocol, payload)
            }
            [0x60..=0x6f, _, _, _, _, _, protocol, ..] => {
                (address::<16>(bytes, 8)?, address::<16>(bytes, 24)?, protocol, bytes.get(40..))
            }
            _ => return None,
        };
        Some(Self { source, destination, protocol, payload: payload.unwrap_or_default() })
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(vlan) = self.vlan {
            write!(f, "[vlan {vlan}] ")?;
        }
        for (label, ttl) in &self.labels {
            write!(f, "[label {label}, ttl {ttl}] ")?;
        }
        match (&self.packet, self.ethertype) {
            (Some(packet), _) => write!(f, "{packet}"),
            (None, 0x0806) => f.write_str("ARP"),
            (None, other) => write!(f, "ethertype {other:#06x}"),
        }
    }
}

impl fmt::Display for Packet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} > {} ", self.source, self.destination)?;
        match (self.protocol, self.payload) {
            (1, [8, ..]) | (58, [128, ..]) => f.write_str("echo request"),
            (1, [0, ..]) | (58, [129, ..]) => f.write_str("echo reply"),
            (1 | 58, [kind, code, ..]) => write!(f, "ICMP type {kind} code {code}"),
            (protocol @ (6 | 17), &[a, b, c, d, ..]) => {
                let ports = [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])];
                let name = match ports {
                    [179, _] | [_, 179] => "BGP",
                    [646, _] | [_, 646] => "LDP",
                    [_, 520 | 521] if protocol == 17 => "RIP",
                    [_, 3784 | 4784] if protocol == 17 => "BFD",
                    _ if protocol == 6 => "TCP",
                    _ => "UDP",
                };
                write!(f, "{name} {} > {}", ports[0], ports[1])
            }
            (89, _) => f.write_str("OSPF"),
            (other, _) => write!(f, "protocol {other}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_labelled_ping_is_described_however_much_of_it_there_is() {
        let labels = [0x88, 0x47, 0, 0x06, 0x40, 63, 0, 0x29, 0xa1, 62];
        let packet = [0x45, 0, 0, 28, 0, 0, 0, 0, 62, 1, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 8, 0];
        let frame = [&[0; 12][..], &labels, &packet].concat();
        let lines: Vec<_> =
            (0..=frame.len()).map(|n| Summary::of(&frame[..n]).to_string()).collect();
        assert_eq!(lines[18], "[label 100, ttl 63] ethertype 0x8847");
        assert_eq!(
            lines[frame.len()],
            "[label 100, ttl 63] [label 666, ttl 62] 10.0.0.1 > 10.0.0.2 echo request"
        );
    }
}
