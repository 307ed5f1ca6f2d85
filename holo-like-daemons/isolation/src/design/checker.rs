//! Takes values out of the tree. It notes what is wrong and goes on, so that all is said at once.

use std::hash::Hash;
use std::net::IpAddr;
use std::str::FromStr;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_config::{Problem, Problems, Source};
use weft_types::{Invalid, decimal};

use super::yaml::{Entry, Node, Place, Value};

/// So much of a line may be shown on each side of a mistake. JSON may be all one line.
const WIDEST_QUOTE: usize = 120;

pub(super) struct Checker<'a> {
    source: &'a Source,
    problems: Problems,
}

/// Things of which there must not be two, each with its line.
pub(super) type Seen<T> = HashMap<T, u32>;

/// A map with fixed keys. Whoever knows a key takes it, and [`Checker::finish`] refuses the rest.
pub(super) struct Fields<'n> {
    entries: Vec<&'n Entry>,
    known: Vec<&'static str>,
}

impl<'n> Fields<'n> {
    pub(super) fn take(&mut self, key: &'static str) -> Option<&'n Node> {
        self.known.push(key);
        self.entries.iter().find(|entry| &*entry.key == key).map(|entry| &entry.value)
    }
}

impl<'a> Checker<'a> {
    pub(super) fn new(source: &'a Source) -> Self {
        Self { source, problems: Problems::default() }
    }

    /// The value, if nothing was refused.
    pub(super) fn or<T>(self, value: T) -> Result<T, Problems> {
        self.problems.or(value)
    }

    pub(super) fn refuse<T>(&mut self, at: Place, message: &str, hint: &str) -> Option<T> {
        self.problems.push(self.problem(at, message).hint(hint));
        None
    }

    fn problem(&self, Place { line, column, offset }: Place, message: &str) -> Problem {
        let (file, text) = (self.source.name(), self.source.text());
        if column as usize > WIDEST_QUOTE {
            return Problem::new(format!("{file}:{line}:{column}: {message}"));
        }
        let (before, after) = text.split_at(text.floor_char_boundary(offset as usize));
        let before = before.rsplit_once('\n').map_or(before, |(_, line)| line);
        let after = &after[..after.floor_char_boundary(WIDEST_QUOTE)];
        let after = after.split_once('\n').map_or(after, |(line, _)| line);
        let word = after.split([' ', ',', ']', '}']).next().unwrap_or(after).trim_end_matches(':');
        let span = before.len()..before.len() + word.len();
        Problem::new(message).within(&format!("{before}{after}"), span).at(file, line as usize)
    }

    /// Whether this is the first of its kind. `name` is for the message.
    pub(super) fn is_first<T: Eq + Hash>(
        &mut self,
        seen: &mut Seen<T>,
        item: T,
        at: Place,
        name: impl FnOnce() -> String,
    ) -> bool {
        let Some(first) = seen.get(&item) else { return seen.insert(item, at.line).is_none() };
        let hint = format!("line {first} has it already; keep one");
        self.refuse::<()>(at, &format!("duplicate {}", name()), &hint);
        false
    }

    /// The entries of a map. `shape` shows what one looks like.
    pub(super) fn map<'n>(&mut self, node: &'n Node, shape: &str) -> Vec<&'n Entry> {
        let mut seen = Seen::default();
        match &node.value {
            Value::Map(entries) => (entries.iter())
                .filter(|Entry { key, at, .. }| {
                    self.is_first(&mut seen, key, *at, || format!("key `{key}`"))
                })
                .collect(),
            _ if node.is_nothing() => Vec::new(),
            _ => (self.refuse(node.at, "expected keys and values", &format!("write {shape}")))
                .unwrap_or_default(),
        }
    }

    pub(super) fn fields<'n>(&mut self, node: &'n Node, shape: &str) -> Fields<'n> {
        Fields { entries: self.map(node, shape), known: Vec::new() }
    }

    pub(super) fn finish(&mut self, Fields { entries, known }: Fields<'_>) {
        for Entry { key, at, .. } in entries.into_iter().filter(|it| !known.contains(&&*it.key)) {
            let is_near =
                |it: &&&str| strsim::osa_distance(&key.to_lowercase(), it) <= it.len() / 3;
            let hint = match known.iter().find(is_near) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("expected `{}`", known.join("`, `")),
            };
            self.refuse::<()>(*at, &format!("unknown key `{key}`"), &hint);
        }
    }

    pub(super) fn key<T: FromStr<Err = Invalid>>(&mut self, entry: &Entry) -> Option<T> {
        self.valid(entry.at, entry.key.parse())
    }

    pub(super) fn text<'n>(&mut self, node: &'n Node) -> Option<&'n str> {
        match &node.value {
            Value::Text(text) => Some(text),
            _ => self.refuse(node.at, "expected one value", "if it ends in `:`, put it in quotes"),
        }
    }

    pub(super) fn word<T: FromStr<Err = Invalid>>(&mut self, node: &Node) -> Option<T> {
        let text = self.text(node)?;
        self.valid(node.at, text.parse())
    }

    pub(super) fn valid<T>(&mut self, at: Place, parsed: Result<T, Invalid>) -> Option<T> {
        parsed.map_or_else(|invalid| self.refuse(at, &invalid.reason, invalid.hint), Some)
    }

    pub(super) fn prefix(&mut self, node: &Node) -> Option<IpNet> {
        let text = self.text(node)?;
        // The standard parser refuses `010`, which some read as ten and some as eight.
        let (address, length) = text.split_once('/').unwrap_or((text, ""));
        let hint = match address.parse::<IpAddr>() {
            _ if text.matches('/').count() > 1 => "write several as [PREFIX, PREFIX]".into(),
            Err(_) => "write it as 192.0.2.0/24 or 2001:db8::/32".into(),
            Ok(address) => match decimal(length).and_then(|it| IpNet::new(address, it).ok()) {
                Some(prefix) if prefix == prefix.trunc() => return Some(prefix),
                Some(prefix) => {
                    let hint = format!("write {}, or {}", prefix.trunc(), IpNet::from(address));
                    return self.refuse(node.at, &format!("`{text}` has host bits set"), &hint);
                }
                None => format!("give a length from /0 to /{}", IpNet::from(address).prefix_len()),
            },
        };
        self.refuse(node.at, &format!("`{text}` is not a prefix"), &hint)
    }
}

impl Node {
    /// The items of a list. One item needs no brackets.
    pub(super) fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ if self.is_nothing() => &[],
            _ => std::slice::from_ref(self),
        }
    }
}
