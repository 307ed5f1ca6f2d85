//! The words with which filters, classifiers and classes name packets.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use weft_config::{Line, Problem};
use weft_dataplane::Matcher;
use weft_types::decimal;

const PROTOCOLS: [(&str, u8); 8] = [
    ("icmp", 1),
    ("tcp", 6),
    ("udp", 17),
    ("gre", 47),
    ("esp", 50),
    ("icmpv6", 58),
    ("ospf", 89),
    ("sctp", 132),
];
pub(crate) const WITH_PORTS: [u8; 3] = [6, 17, 132];

/// A pattern that ends in the matcher's words, after any others of the same group.
macro_rules! matching {
    ($head:literal, $tail:literal) => {
        concat!(
            $head,
            "source PREFIX$source|destination PREFIX$destination|\
             protocol <tcp|udp|icmp|icmpv6|gre|esp|ospf|sctp|(0-255)>$protocol|\
             source-port PORTS$source_port|destination-port PORTS$destination_port|dscp WORD$dscp",
            $tail
        )
    };
}
pub(super) use matching;

/// A line's matcher, within that of a parent class if it has one.
pub(super) fn read(line: &Line<'_>, parent: &Matcher) -> Result<Matcher, Problem> {
    let protocol = line.text("protocol").and_then(|word| {
        PROTOCOLS.iter().find(|(name, _)| *name == word).map(|it| it.1).or(decimal(word))
    });
    let prefix = |name, outer| {
        narrow(line, name, line.optional(name)?, outer, |outer: &IpNet, own| outer.contains(own))
    };
    let ports = |name, outer| narrow(line, name, ports(line, name), outer, covers);
    let matcher = Matcher {
        vrf: None,
        source: prefix("source", &parent.source)?,
        destination: prefix("destination", &parent.destination)?,
        protocol: narrow(line, "protocol", protocol, &parent.protocol, u8::eq)?,
        source_ports: ports("source_port", &parent.source_ports)?,
        destination_ports: ports("destination_port", &parent.destination_ports)?,
        dscp: narrow(line, "dscp", dscp(line, "dscp")?, &parent.dscp, u8::eq)?,
    };
    let families = [matcher.source, matcher.destination].map(|it| it.map(|it| it.addr().is_ipv4()));
    if matches!(families, [Some(one), Some(other)] if one != other) {
        return Err(line.error("destination", "no packet has both families", "use one"));
    }
    let has_ports = matcher.protocol.is_some_and(|protocol| WITH_PORTS.contains(&protocol));
    match ["source_port", "destination_port"].into_iter().find(|name| line.has(name)) {
        Some(name) if !has_ports => {
            Err(line.error(name, "ports need a protocol", "add `protocol tcp`, `udp` or `sctp`"))
        }
        _ => Ok(matcher),
    }
}

pub(crate) fn covers(outer: &RangeInclusive<u16>, own: &RangeInclusive<u16>) -> bool {
    outer.contains(own.start()) && outer.contains(own.end())
}

pub(super) fn narrow<T: Clone>(
    line: &Line<'_>,
    name: &str,
    own: Option<T>,
    outer: &Option<T>,
    covers: impl Fn(&T, &T) -> bool,
) -> Result<Option<T>, Problem> {
    match (own, outer) {
        (Some(own), Some(outer)) if !covers(outer, &own) => {
            Err(line.error(name, "this is not within what the parent matches", "narrow it"))
        }
        (own, outer) => Ok(own.or_else(|| outer.clone())),
    }
}

fn ports(line: &Line<'_>, name: &str) -> Option<RangeInclusive<u16>> {
    let word = line.text(name)?;
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(decimal(first)?..=decimal(last)?)
}

/// RFC 2474 §4.2.2, RFC 2597 §6, RFC 3246 §2.7
pub(super) fn dscp(line: &Line<'_>, name: &str) -> Result<Option<u8>, Problem> {
    let Some(word) = line.text(name) else { return Ok(None) };
    let value = match *word.to_ascii_lowercase().as_bytes() {
        [b'e', b'f'] => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') << 3 | (drop - b'0') << 1)
        }
        _ => decimal(word).filter(|value| *value < 64),
    };
    let hint = "use ef, af11 to af43, cs0 to cs7, or 0 to 63";
    value.map(Some).ok_or_else(|| line.error(name, format!("`{word}` is not a DSCP"), hint))
}

/// A word and its value for each field that is given.
pub(crate) fn words(matcher: &Matcher) -> Vec<String> {
    let ports = |ports: &RangeInclusive<u16>| match (ports.start(), ports.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    let protocol = |number: u8| match PROTOCOLS.iter().find(|it| it.1 == number) {
        Some((name, _)) => (*name).into(),
        None => number.to_string(),
    };
    let fields = [
        ("source", matcher.source.map(|it| it.to_string())),
        ("destination", matcher.destination.map(|it| it.to_string())),
        ("protocol", matcher.protocol.map(protocol)),
        ("source-port", matcher.source_ports.as_ref().map(ports)),
        ("destination-port", matcher.destination_ports.as_ref().map(ports)),
        ("dscp", matcher.dscp.map(|it| it.to_string())),
    ];
    fields.into_iter().filter_map(|(word, value)| Some(format!("{word} {}", value?))).collect()
}
