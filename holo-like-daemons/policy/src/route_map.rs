//! Route maps, with FRR's meanings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use weft_config::{Command, Context, Line, Problem, ROOT};
use weft_types::{Afi, IfName, Protocol, Route};

use crate::{BgpRoute, Community, CommunityKind, Filter, Policy, Setting, bgp};

pub(crate) const ENTRY: Context =
    Context { title: "route-map", prompt: "config-route-map", closer: "exit" };
const DEEPEST_CALL: usize = 10;

/// The first entry whose conditions all hold decides. If none does, the route is denied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteMap(Arc<Map>);

/// What a route map may ask of a route.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub prefix: IpNet,
    pub protocol: Protocol,
    pub metric: u32,
    pub tag: u32,
    pub next_hop: Option<IpAddr>,
    pub interface: Option<IfName>,
}

/// What a route map does to a route that it permits. A protocol takes what it has a place for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    metric: Option<u32>,
    metric_offset: i64,
    pub metric_type: Option<MetricType>,
    pub tag: Option<u32>,
}

/// Of an OSPF external route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricType {
    Type1,
    Type2,
}

#[derive(Debug, PartialEq, Eq)]
struct Map {
    name: String,
    entries: Vec<(u16, Entry<RouteMap>)>,
    /// The longest chain of calls from here.
    depth: usize,
    reads_prefix: bool,
    reads_peer: bool,
}

/// A map whose calls are still names.
pub(crate) type Draft = BTreeMap<u16, Entry<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry<Callee> {
    permits: bool,
    conditions: Vec<Condition>,
    changes: Changes,
    pub(crate) actions: Vec<bgp::Action>,
    call: Option<Callee>,
    /// After a match, go on at the first entry with this number or a higher one.
    resume_at: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Prefix(Filter),
    PrefixLength(Afi, u8),
    NextHopIn(Filter),
    NextHop(IpAddr),
    Interface(IfName),
    Metric(u32),
    Tag(u32),
    Protocol(Protocol),
    Bgp(bgp::Test),
}

impl Candidate {
    /// Of equal-cost paths, the first counts.
    pub fn of(prefix: IpNet, route: &Route) -> Self {
        let target = route.next_hops.first().map(|hop| hop.target);
        Self {
            prefix,
            protocol: route.protocol,
            metric: route.metric,
            tag: route.tag,
            next_hop: target.and_then(|target| target.gateway()),
            interface: target.and_then(|target| target.interface()),
        }
    }
}

impl Changes {
    /// The metric, given what it would be without the map.
    pub fn metric(&self, usual: u32) -> u32 {
        let metric = i64::from(self.metric.unwrap_or(usual)).saturating_add(self.metric_offset);
        metric.clamp(0, u32::MAX.into()) as u32
    }

    pub fn changes_metric(&self) -> bool {
        self.metric.is_some() || self.metric_offset != 0
    }

    fn then(self, later: Self) -> Self {
        let kept_offset = if later.metric.is_some() { 0 } else { self.metric_offset };
        Self {
            metric: later.metric.or(self.metric),
            metric_offset: kept_offset.saturating_add(later.metric_offset),
            metric_type: later.metric_type.or(self.metric_type),
            tag: later.tag.or(self.tag),
        }
    }
}

impl Condition {
    /// A later entry sees what earlier ones have set.
    fn holds(&self, route: &Candidate, so_far: &Changes, bgp: Option<&dyn BgpRoute>) -> bool {
        match self {
            Self::Prefix(filter) => filter.permits(route.prefix),
            Self::PrefixLength(afi, length) => {
                (Afi::of(route.prefix.addr()), route.prefix.prefix_len()) == (*afi, *length)
            }
            Self::NextHopIn(filter) => route.next_hop.is_some_and(|hop| filter.permits(hop.into())),
            Self::NextHop(address) => route.next_hop == Some(*address),
            Self::Interface(name) => route.interface == Some(*name),
            Self::Metric(metric) => so_far.metric(route.metric) == *metric,
            Self::Tag(tag) => so_far.tag.unwrap_or(route.tag) == *tag,
            Self::Protocol(protocol) => route.protocol == *protocol,
            Self::Bgp(test) => bgp.is_some_and(|route| test.holds(route)),
        }
    }
}

impl RouteMap {
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// `None` if the route is denied.
    pub fn apply(&self, route: &Candidate) -> Option<Changes> {
        self.run(route, Changes::default(), &mut None)
    }

    /// As `apply`, and it changes the attributes as it goes.
    pub fn apply_to_bgp(&self, route: &Candidate, bgp: &mut dyn BgpRoute) -> Option<Changes> {
        self.run(route, Changes::default(), &mut Some(bgp))
    }

    /// If not, routes with the same attributes fare alike.
    pub fn reads_prefix(&self) -> bool {
        self.0.reads_prefix
    }

    /// If not, it treats all neighbours alike.
    pub fn reads_peer(&self) -> bool {
        self.0.reads_peer
    }

    /// Whether it asks for something that the sender of a route chooses, other than the prefix.
    pub fn reads_attributes(&self) -> bool {
        self.conditions().iter().any(|it| match it {
            Condition::Bgp(bgp::Test::Communities { list, .. }) => {
                list.kind != CommunityKind::Extended
            }
            Condition::Bgp(test) => matches!(test, bgp::Test::AsPath(_) | bgp::Test::Origin(_)),
            Condition::NextHop(_) | Condition::NextHopIn(_) => true,
            other => matches!(other, Condition::Metric(_) | Condition::Tag(_)),
        })
    }

    pub fn reads_next_hop(&self) -> bool {
        let reads = |it: &&_| matches!(it, Condition::NextHop(_) | Condition::NextHopIn(_));
        self.conditions().iter().any(reads)
    }

    /// Those of the lists that it holds a route's prefix against.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let lists = self.conditions().into_iter().filter_map(|it| match it {
            Condition::Prefix(list) => Some(list),
            _ => None,
        });
        lists.flat_map(Filter::prefixes)
    }

    /// If it changes no attribute, and asks only whether a route has some communities: those.
    pub fn sorts_only_by(&self) -> Option<Vec<Community>> {
        let mut entries = self.with_callees().into_iter().flat_map(|map| &map.0.entries);
        let named = |it: &Condition| match it {
            Condition::Bgp(bgp::Test::Communities { list, is_exact: false }) => list.named(),
            _ => None,
        };
        let all: Vec<_> = self.conditions().into_iter().map(named).collect::<Option<_>>()?;
        entries.all(|(_, entry)| entry.actions.is_empty()).then(|| all.concat())
    }

    /// Itself and all that it calls, each once.
    pub fn with_callees(&self) -> Vec<&Self> {
        let (mut maps, mut next) = (vec![self], 0);
        while let Some(&map) = maps.get(next) {
            for callee in map.0.entries.iter().flat_map(|(_, entry)| &entry.call) {
                if maps.iter().all(|known| known.name() != callee.name()) {
                    maps.push(callee);
                }
            }
            next += 1;
        }
        maps
    }

    fn conditions(&self) -> Vec<&Condition> {
        let entries = self.with_callees().into_iter().flat_map(|map| &map.0.entries);
        entries.flat_map(|(_, entry)| &entry.conditions).collect()
    }

    pub fn sets_next_hop(&self) -> bool {
        let sets =
            |it: &_| matches!(it, bgp::Action::Set(Setting::NextHop(_) | Setting::SenderAsNextHop));
        let mut entries = self.0.entries.iter().map(|(_, entry)| entry);
        entries.any(|it| it.actions.iter().any(sets) || it.call.iter().any(Self::sets_next_hop))
    }

    fn run(
        &self,
        route: &Candidate,
        mut changes: Changes,
        bgp: &mut Option<&mut dyn BgpRoute>,
    ) -> Option<Changes> {
        // As in FRR, a route that goes on from a match is denied if it then fails to match.
        let (mut resume_at, mut has_just_matched) = (0, false);
        for (sequence, entry) in &self.0.entries {
            if u32::from(*sequence) < resume_at {
                continue;
            }
            has_just_matched =
                entry.conditions.iter().all(|it| it.holds(route, &changes, bgp.as_deref()));
            if !has_just_matched {
                continue;
            }
            changes = entry.permits.then(|| changes.then(entry.changes))?;
            if let Some(bgp) = bgp {
                entry.actions.iter().for_each(|action| action.apply(*bgp));
            }
            if let Some(callee) = &entry.call {
                changes = callee.run(route, changes, bgp)?;
            }
            let Some(next) = entry.resume_at else { break };
            resume_at = next;
        }
        has_just_matched.then_some(changes)
    }
}

/// `None` if its calls go too deep, as they do in a loop. Undefined names are added to `missing`.
pub(crate) fn resolve(
    policy: &mut Policy,
    name: &str,
    depth: usize,
    missing: &mut Vec<String>,
) -> Option<RouteMap> {
    if let Some(map) = policy.route_maps.get(name) {
        return (depth + map.0.depth <= DEEPEST_CALL).then(|| map.clone());
    }
    let mut map = Map {
        name: name.into(),
        entries: Vec::new(),
        depth: 0,
        reads_prefix: false,
        reads_peer: false,
    };
    let Some(draft) = policy.drafts.get(name).cloned() else {
        missing.push(name.into());
        return Some(RouteMap(Arc::new(map)));
    };
    for (sequence, Entry { permits, conditions, changes, actions, call, resume_at }) in draft {
        let call = match call {
            Some(_) if depth == DEEPEST_CALL => return None,
            Some(callee) => Some(resolve(policy, &callee, depth + 1, missing)?),
            None => None,
        };
        map.depth = call.iter().fold(map.depth, |depth, callee| depth.max(callee.0.depth + 1));
        let reads_prefix =
            |it: &_| matches!(it, Condition::Prefix(_) | Condition::PrefixLength(..));
        map.reads_prefix |=
            conditions.iter().any(reads_prefix) || call.iter().any(RouteMap::reads_prefix);
        let reads_peer = |it: &_| matches!(it, Condition::Bgp(bgp::Test::Peer(_)));
        map.reads_peer |=
            conditions.iter().any(reads_peer) || call.iter().any(RouteMap::reads_peer);
        map.entries
            .push((sequence, Entry { permits, conditions, changes, actions, call, resume_at }));
    }
    Some(policy.route_maps.entry(name.into()).or_insert(RouteMap(Arc::new(map))).clone())
}

pub(crate) fn entry<'a>(
    config: &'a mut impl AsMut<Policy>,
    line: &Line<'_>,
) -> Result<&'a mut Entry<String>, Problem> {
    let draft = config.as_mut().drafts.entry(line.get("route_map")?).or_default();
    Ok(draft.entry(line.get("sequence")?).or_default())
}

pub(crate) fn require(
    config: &mut impl AsMut<Policy>,
    line: &Line<'_>,
    it: Condition,
) -> Result<(), Problem> {
    entry(config, line)?.conditions.push(it);
    Ok(())
}

/// The prefix list or access list that a `match` line names.
fn list(policy: &Policy, line: &Line<'_>) -> Result<Filter, Problem> {
    let afi = afi(line);
    let list = policy.prefix_list(line, "prefix_list", afi);
    list.or_else(|| policy.access_list(line, "access_list", afi))
        .ok_or_else(|| Problem::new("the list is missing"))
}

fn afi(line: &Line<'_>) -> Afi {
    if line.text("family") == Some("ipv6") { Afi::Ipv6 } else { Afi::Ipv4 }
}

fn set_metric(changes: &mut Changes, line: &Line<'_>) -> Result<(), Problem> {
    let text = line.text("metric").unwrap_or_default();
    let Some(amount) = weft_types::decimal::<u32>(text.strip_prefix(['+', '-']).unwrap_or(text))
    else {
        return Err(line.error("metric", format!("`{text}` is not a metric"), "use N, +N or -N"));
    };
    match text.as_bytes() {
        [b'+', ..] => changes.metric_offset = amount.into(),
        [b'-', ..] => changes.metric_offset = -i64::from(amount),
        _ => changes.metric = Some(amount),
    }
    Ok(())
}

fn resume(entry: &mut Entry<String>, line: &Line<'_>) -> Result<(), Problem> {
    let next = line.get::<u32>("sequence")? + 1;
    entry.resume_at = line.optional("target")?.or(Some(next));
    if entry.resume_at < Some(next) {
        return Err(line.error("target", "a route map cannot go back", "name a later entry"));
    }
    Ok(())
}

pub(crate) fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    let clause = |pattern, help, apply| Command::<C>::set(ENTRY, pattern, help, apply);
    let prefix_in = |config: &mut C, line: &Line<'_>| {
        let list = list(config.as_mut(), line)?;
        require(config, line, Condition::Prefix(list))
    };
    let next_hop_in = |config: &mut C, line: &Line<'_>| {
        let list = list(config.as_mut(), line)?;
        require(config, line, Condition::NextHopIn(list))
    };
    vec![
        Command::block(
            ROOT,
            "route-map NAME@route_map <permit|deny>$action (1-65535)@sequence",
            "An entry of a route map",
            ENTRY,
            |config, line| {
                entry(config, line)?.permits = line.text("action") == Some("permit");
                Ok(())
            },
        ),
        Command::sweep(ROOT, "route-map NAME@route_map", "Remove a whole route map"),
        clause("description WORD$text...", "Describe the entry", |_, _| Ok(())),
        clause(
            "match <ip|ipv6>@family address NAME$access_list",
            "The access list permits the prefix",
            prefix_in,
        ),
        clause(
            "match <ip|ipv6>@family address prefix-list NAME$prefix_list",
            "The prefix list permits the prefix",
            prefix_in,
        ),
        clause(
            "match <ip|ipv6>@family address prefix-len (0-128)$length",
            "The prefix has this length",
            |config, line| {
                require(config, line, Condition::PrefixLength(afi(line), line.get("length")?))
            },
        ),
        clause(
            "match <ip|ipv6>@family next-hop NAME$access_list",
            "The access list permits the next hop",
            next_hop_in,
        ),
        clause(
            "match <ip|ipv6>@family next-hop prefix-list NAME$prefix_list",
            "The prefix list permits the next hop",
            next_hop_in,
        ),
        clause(
            "match <ip|ipv6>@family next-hop address ADDRESS$address",
            "The next hop is this address",
            |config, line| require(config, line, Condition::NextHop(line.get("address")?)),
        ),
        clause(
            "match interface IFNAME$port",
            "The route leaves by this interface",
            |config, line| require(config, line, Condition::Interface(line.get("port")?)),
        ),
        clause(
            "match metric (0-4294967295)$metric",
            "The route has this metric",
            |config, line| require(config, line, Condition::Metric(line.get("metric")?)),
        ),
        clause("match tag (0-4294967295)$tag", "The route has this tag", |config, line| {
            require(config, line, Condition::Tag(line.get("tag")?))
        }),
        clause(
            "match source-protocol <connected|static|ospf|ospf6|rip|ripng|bgp>$protocol",
            "The route comes from this protocol",
            |config, line| require(config, line, Condition::Protocol(line.get("protocol")?)),
        ),
        clause(
            "set metric WORD$metric",
            "Set the metric, or with `+N` or `-N` change it",
            |config, line| set_metric(&mut entry(config, line)?.changes, line),
        ),
        clause("set metric-type <type-1|type-2>$type", "Set OSPF's metric type", |config, line| {
            let is_first = line.text("type") == Some("type-1");
            let metric_type = if is_first { MetricType::Type1 } else { MetricType::Type2 };
            entry(config, line)?.changes.metric_type = Some(metric_type);
            Ok(())
        }),
        clause("set tag (0-4294967295)$tag", "Set the tag", |config, line| {
            entry(config, line)?.changes.tag = Some(line.get("tag")?);
            Ok(())
        }),
        clause("call NAME$callee", "Run another map too, which may deny", |config, line| {
            entry(config, line)?.call = Some(line.get("callee")?);
            Ok(())
        }),
        clause(
            "<on-match next|on-match goto (1-65535)$target|continue [(1-65535)$target]>",
            "After a match, go on with the next entry, or with this one",
            |config, line| resume(entry(config, line)?, line),
        ),
    ]
}
