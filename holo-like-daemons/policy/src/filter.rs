//! Prefix lists and access lists. They differ only in how an entry is written.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use weft_config::{Command, Line, Problem, ROOT};
use weft_types::Afi;

use crate::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    PrefixList,
    AccessList,
}

/// The first entry that fits a prefix decides. If none does, the prefix is denied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter(Arc<List>);

#[derive(Clone, Debug, Default)]
struct List {
    name: String,
    /// By their prefix, so that a long list costs no more than a short one.
    entries: JointPrefixMap<IpNet, Vec<Entry>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Entry {
    sequence: u64,
    permits: bool,
    lengths: RangeInclusive<u8>,
}

impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.entries.iter().eq(other.entries.iter())
    }
}

impl Eq for List {}

impl Kind {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::PrefixList => "prefix list",
            Self::AccessList => "access list",
        }
    }
}

impl Filter {
    pub(crate) fn named(name: &str) -> Self {
        Self(Arc::new(List { name: name.into(), ..List::default() }))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Those of its entries. Prefixes of one length that lie within the same ones fare alike.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.0.entries.keys()
    }

    pub fn permits(&self, prefix: IpNet) -> bool {
        let covering = self.0.entries.cover(&prefix).flat_map(|(_, entries)| entries);
        let fitting = covering.filter(|entry| entry.lengths.contains(&prefix.prefix_len()));
        fitting.min_by_key(|entry| entry.sequence).is_some_and(|entry| entry.permits)
    }
}

macro_rules! entry {
    ($list:literal, $rest:literal) => {
        concat!($list, " NAME@list [seq (1-4294967295)@sequence] <permit|deny>$action ", $rest)
    };
}

pub(crate) fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    use Afi::{Ipv4, Ipv6};
    use Kind::{AccessList, PrefixList};
    let entry =
        |pattern, help, apply| Command::set(ROOT, pattern, help, apply).numbered_by("sequence");
    let remark = |pattern| Command::set(ROOT, pattern, "Describe the list", |_, _| Ok(()));
    let by_length = "Pass or stop a prefix; with `ge` or `le`, those within it of these lengths";
    let by_cover = "Pass or stop a prefix, and all within it unless `exact-match`";
    vec![
        remark("ip prefix-list NAME@list description WORD$text..."),
        entry(
            entry!("ip prefix-list", "<any$any|A.B.C.D/M$prefix {ge (0-32)$ge|le (0-32)$le}>"),
            by_length,
            |config: &mut C, line| add(config.as_mut(), line, PrefixList, Ipv4),
        ),
        remark("ipv6 prefix-list NAME@list description WORD$text..."),
        entry(
            entry!("ipv6 prefix-list", "<any$any|X:X::X:X/M$prefix {ge (0-128)$ge|le (0-128)$le}>"),
            by_length,
            |config, line| add(config.as_mut(), line, PrefixList, Ipv6),
        ),
        remark("access-list NAME@list remark WORD$text..."),
        entry(
            entry!(
                "access-list",
                "<any$any|A.B.C.D/M$prefix [exact-match$exact]|[host] A.B.C.D$host|\
                 A.B.C.D$network A.B.C.D$wildcard>"
            ),
            by_cover,
            |config, line| add(config.as_mut(), line, AccessList, Ipv4),
        ),
        remark("ipv6 access-list NAME@list remark WORD$text..."),
        entry(
            entry!("ipv6 access-list", "<any$any|X:X::X:X/M$prefix [exact-match$exact]>"),
            by_cover,
            |config, line| add(config.as_mut(), line, AccessList, Ipv6),
        ),
    ]
}

fn add(policy: &mut Policy, line: &Line<'_>, kind: Kind, afi: Afi) -> Result<(), Problem> {
    let (name, sequence): (String, _) = (line.get("list")?, line.get("sequence")?);
    let permits = line.text("action") == Some("permit");
    let filter = policy.filters.entry((kind, afi, name.clone()));
    let list = Arc::make_mut(&mut filter.or_insert_with(|| Filter::named(&name)).0);
    for (prefix, lengths) in fitting(line, kind, afi)? {
        list.entries.entry(prefix).or_default().push(Entry { sequence, permits, lengths });
    }
    Ok(())
}

/// What an entry fits: the prefixes that lie within one of these, and have one of its lengths.
fn fitting(
    line: &Line<'_>,
    kind: Kind,
    afi: Afi,
) -> Result<Vec<(IpNet, RangeInclusive<u8>)>, Problem> {
    if let Some(address) = line.optional("host")?.or(line.optional("network")?) {
        return by_address(line, address, line.optional("wildcard")?);
    }
    let everything = match afi {
        Afi::Ipv4 => IpNet::new_assert(Ipv4Addr::UNSPECIFIED.into(), 0),
        Afi::Ipv6 => IpNet::new_assert(Ipv6Addr::UNSPECIFIED.into(), 0),
    };
    let prefix = line.optional("prefix")?.unwrap_or(everything);
    let (own, longest) = (prefix.prefix_len(), prefix.max_prefix_len());
    let is_open = line.has("any") || kind == Kind::AccessList && !line.has("exact");
    let lengths = match (line.optional("ge")?, line.optional("le")?) {
        (None, None) if !is_open => own..=own,
        (least, most) => least.unwrap_or(own)..=most.unwrap_or(longest),
    };
    if lengths.is_empty() || *lengths.start() < own {
        let culprit = if line.has("ge") { "ge" } else { "le" };
        return Err(line.error(culprit, "the lengths are out of order", "use length <= ge <= le"));
    }
    Ok(vec![(prefix, lengths)])
}

/// Cisco's form looks at a prefix's address alone, so shorter prefixes that start there fit too.
fn by_address(
    line: &Line<'_>,
    address: Ipv4Addr,
    wildcard: Option<Ipv4Addr>,
) -> Result<Vec<(IpNet, RangeInclusive<u8>)>, Problem> {
    let mask = !wildcard.unwrap_or(Ipv4Addr::UNSPECIFIED);
    let prefix = (IpNet::with_netmask(address.into(), mask.into()))
        .map_err(|_| line.error("wildcard", "the wildcard has gaps", "use one like 0.0.0.255"))?
        .trunc();
    let shorter = std::iter::successors(prefix.supernet(), IpNet::supernet)
        .take_while(|wider| wider.addr() == prefix.addr())
        .map(|wider| (wider, wider.prefix_len()..=wider.prefix_len()));
    Ok(shorter.chain([(prefix, prefix.prefix_len()..=32)]).collect())
}
