//! AS-path lists and community lists. The first entry that fits decides; if none does, it denies.

use std::collections::HashMap;
use std::sync::Arc;

use regex_lite::Regex;
use weft_config::{Command, Line, Problem, ROOT};
use weft_types::decimal;

use super::{Community, CommunityKind};
use crate::{Policy, warn_undefined};

/// What `_` stands for in a regular expression.
const BOUNDARY: &str = "(^|[,{}() ]|$)";
/// A list with a number from here up is an expanded one.
const FIRST_EXPANDED: u32 = 100;

#[derive(Debug, Default)]
pub(crate) struct Lists {
    as_paths: HashMap<String, AsPathList>,
    communities: HashMap<(CommunityKind, String), CommunityList>,
}

#[derive(Clone, Debug)]
struct Expression(Regex);

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl Eq for Expression {}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AsPathList {
    name: String,
    entries: Arc<Vec<(bool, Expression)>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CommunityList {
    pub(crate) kind: CommunityKind,
    entries: Arc<Vec<(bool, Entry)>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Entry {
    AllOf(Vec<Community>),
    Matching(Expression),
}

impl AsPathList {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A list that permits what one expression matches.
    pub fn of(expression: &str) -> Result<Self, Problem> {
        let entries = Arc::new(vec![(true, Expression::new(expression)?)]);
        Ok(Self { name: String::new(), entries })
    }

    pub fn permits(&self, as_path: &str) -> bool {
        self.entries.iter().find(|(_, it)| it.0.is_match(as_path)).is_some_and(|entry| entry.0)
    }
}

impl CommunityList {
    fn decide(&self, fits: impl Fn(&Entry) -> bool) -> bool {
        self.entries.iter().find(|(_, entry)| fits(entry)).is_some_and(|(permits, _)| *permits)
    }

    /// Those that its entries name; `None` if one has a regular expression.
    pub(crate) fn named(&self) -> Option<Vec<Community>> {
        let own = self.entries.iter().map(|(_, entry)| match entry {
            Entry::AllOf(all) => Some(all.as_slice()),
            Entry::Matching(_) => None,
        });
        Some(own.collect::<Option<Vec<_>>>()?.concat())
    }

    /// `is_exact`: the route may have none beyond those of the entry.
    pub(super) fn permits(&self, own: &[Community], is_exact: bool) -> bool {
        self.decide(|entry| match entry {
            Entry::AllOf(all) if all.contains(&Community::Standard(0)) => true,
            Entry::AllOf(all) => {
                all.iter().all(|it| own.contains(it))
                    && (!is_exact || own.iter().all(|it| all.contains(it)))
            }
            Entry::Matching(expression) => {
                let mut own = own.to_vec();
                own.sort_unstable();
                let texts: Vec<_> = own.iter().map(Community::to_string).collect();
                expression.0.is_match(&texts.join(" "))
            }
        })
    }

    pub(super) fn names(&self, one: Community) -> bool {
        self.decide(|entry| match entry {
            Entry::AllOf(all) => all.contains(&one) || all.contains(&Community::Standard(0)),
            Entry::Matching(expression) => expression.0.is_match(&one.to_string()),
        })
    }
}

impl Policy {
    pub fn as_path_list(&self, line: &Line<'_>, argument: &str) -> Option<AsPathList> {
        let name = line.text(argument)?;
        Some(self.bgp.as_paths.get(name).cloned().unwrap_or_else(|| {
            warn_undefined(line, argument, "AS-path list", name);
            AsPathList { name: name.into(), ..AsPathList::default() }
        }))
    }

    pub(super) fn community_list(&self, line: &Line<'_>) -> Result<CommunityList, Problem> {
        let key @ (kind, _) = (kind_of(line), line.get::<String>("list")?);
        Ok(self.bgp.communities.get(&key).cloned().unwrap_or_else(|| {
            warn_undefined(line, "list", "community list", &key.1);
            CommunityList { kind, entries: Arc::default() }
        }))
    }
}

/// By the start of the word that the line has as `kind`.
pub(super) fn kind_of(line: &Line<'_>) -> CommunityKind {
    match line.text("kind").unwrap_or_default() {
        word if word.starts_with("large") => CommunityKind::Large,
        word if word.starts_with("ext") => CommunityKind::Extended,
        _ => CommunityKind::Standard,
    }
}

pub(super) fn communities(
    line: &Line<'_>,
    kind: CommunityKind,
    words: &[String],
) -> Result<Vec<Community>, Problem> {
    Community::parse_all(kind, words).map_err(|bad| line.error("values", bad.reason, bad.hint))
}

impl Expression {
    fn new(text: &str) -> Result<Self, Problem> {
        Regex::new(&text.replace('_', BOUNDARY)).map(Self).map_err(|error| {
            Problem::new(format!("`{text}` is not a regular expression")).hint(error.to_string())
        })
    }
}

fn expression(line: &Line<'_>) -> Result<Expression, Problem> {
    Expression::new(line.text("values").unwrap_or_default())
}

fn permits(line: &Line<'_>) -> bool {
    line.text("action") == Some("permit")
}

fn add_as_path(lists: &mut Lists, line: &Line<'_>) -> Result<(), Problem> {
    let name: String = line.get("list")?;
    let new = AsPathList { name: name.clone(), ..AsPathList::default() };
    let list = lists.as_paths.entry(name).or_insert(new);
    Arc::make_mut(&mut list.entries).push((permits(line), expression(line)?));
    Ok(())
}

fn add_communities(lists: &mut Lists, line: &Line<'_>) -> Result<(), Problem> {
    let (kind, name) = (kind_of(line), line.get::<String>("list")?);
    let is_expanded = match (line.text("style"), decimal::<u32>(&name)) {
        (Some(style), _) => style == "expanded",
        (None, Some(number)) => number >= FIRST_EXPANDED,
        (None, None) => {
            let hint = "put `standard` or `expanded` before its name";
            return Err(line.error("list", "the list's style is missing", hint));
        }
    };
    let entry = match is_expanded {
        true => Entry::Matching(expression(line)?),
        false => Entry::AllOf(communities(line, kind, &line.list("values")?)?),
    };
    let new = CommunityList { kind, entries: Arc::default() };
    let list = lists.communities.entry((kind, name)).or_insert(new);
    Arc::make_mut(&mut list.entries).push((permits(line), entry));
    Ok(())
}

pub(crate) fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    vec![
        Command::set(
            ROOT,
            "bgp as-path access-list NAME@list [seq (1-4294967295)@sequence] \
             <permit|deny>$action WORD$values...",
            "Pass or stop the AS paths that match a regular expression",
            |config: &mut C, line| add_as_path(&mut config.as_mut().bgp, line),
        )
        .numbered_by("sequence"),
        Command::set(
            ROOT,
            "bgp <community-list|extcommunity-list|large-community-list>@kind \
             [<standard|expanded>$style] NAME@list [seq (1-4294967295)@sequence] \
             <permit|deny>$action WORD$values...",
            "Pass or stop routes that have all these communities, or whose communities match",
            |config: &mut C, line| add_communities(&mut config.as_mut().bgp, line),
        )
        .numbered_by("sequence"),
    ]
}
