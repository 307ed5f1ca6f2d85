//! YAML as a tree that knows its places. Every scalar is text, so `no` and `007` stay names.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use granit_parser::{Event, Marker, Parser, ScanError, Span, StrInput};

const DEEPEST: usize = 16;
/// With every alias counted as all that it stands for.
const MOST_VALUES: usize = 10_000_000;
const LONGEST_TEXT: usize = 255;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) line: u32,
    pub(super) column: u32,
    /// In bytes, from the start of the file.
    pub(super) offset: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) at: Place,
    pub(super) value: Value,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    Text(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Entry]>),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: Rc<str>,
    pub(crate) at: Place,
    pub(crate) value: Node,
}

pub(super) struct Malformed {
    pub(super) at: Place,
    pub(super) message: String,
    pub(super) hint: &'static str,
}

type Result<T> = std::result::Result<T, Malformed>;

fn refuse<T>(at: Place, message: impl Into<String>, hint: &'static str) -> Result<T> {
    Err(Malformed { at, message: message.into(), hint })
}

impl From<&Marker> for Place {
    fn from(marker: &Marker) -> Self {
        Self {
            line: marker.line() as u32,
            column: marker.col() as u32 + 1,
            offset: marker.byte_offset().unwrap_or(0) as u32,
        }
    }
}

impl From<ScanError> for Malformed {
    fn from(error: ScanError) -> Self {
        let hint = "indent with spaces, and check the brackets and quotes up to here";
        Self { at: error.marker().into(), message: error.info(), hint }
    }
}

pub(super) fn parse(text: &str) -> Result<Node> {
    let options = granit_parser::options! { emit_comments: false };
    let events = Parser::new_from_str_with_options(text, options);
    let mut reader = Reader { events, anchors: HashMap::default(), values: 0 };
    let mut document = None;
    while let Some((event, span)) = reader.events.next().transpose()? {
        if event.is_node() {
            let node = reader.node((event, span), 0)?;
            if !node.is_nothing() && document.replace(node).is_some() {
                let hint = "a design is one document; remove the `---` before this";
                return refuse((&span.start).into(), "a second document starts here", hint);
            }
        }
    }
    let start = Place { line: 1, column: 1, offset: 0 };
    document.map_or_else(|| refuse(start, "the design is empty", "start with `sites:`"), Ok)
}

impl Node {
    /// It stands for an empty list or map.
    pub(super) fn is_nothing(&self) -> bool {
        matches!(&self.value, Value::Text(text) if matches!(&**text, "" | "~" | "null"))
    }
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    /// Each with the number of values in it.
    anchors: HashMap<usize, (Node, usize)>,
    values: usize,
}

impl Reader<'_> {
    fn node(&mut self, (event, span): (Event<'_>, Span), depth: usize) -> Result<Node> {
        let (at, before, anchor) = ((&span.start).into(), self.values, event.anchor_id());
        if depth > DEEPEST {
            return refuse(at, format!("this is nested more than {DEEPEST} deep"), "flatten it");
        }
        if event.tag().is_some_and(|tag| tag.is_custom()) {
            return refuse(at, "a design has no tags", "remove the word that starts with `!`");
        }
        let value = match event {
            Event::Scalar { value, .. } if value.len() > LONGEST_TEXT => {
                let message = format!("this is longer than {LONGEST_TEXT} bytes");
                return refuse(at, message, "write a list as [a, b], and a key as `key: value`");
            }
            Event::Scalar { value, .. } => Value::Text(value.into()),
            Event::SequenceStart { .. } => Value::List(self.children(depth)?.into()),
            Event::MappingStart { .. } => Value::Map(entries(self.children(depth)?)?.into()),
            alias => {
                let Some((node, size)) = alias.alias_id().and_then(|id| self.anchors.get(&id))
                else {
                    return refuse(at, "this alias stands for itself", "name an earlier anchor");
                };
                self.values += size - 1;
                node.value.clone()
            }
        };
        self.values += 1;
        if self.values > MOST_VALUES {
            let message = format!("the design has more than {MOST_VALUES} values");
            return refuse(at, message, "an alias counts as all that it stands for");
        }
        let node = Node { at, value };
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, (node.clone(), self.values - before));
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>> {
        let mut children = Vec::new();
        while let Some(event) = self.events.next().transpose()?.filter(|next| next.0.is_node()) {
            children.push(self.node(event, depth + 1)?);
        }
        Ok(children)
    }
}

/// Pairs keys with values. `<<` brings the entries of other maps, unless this one has their keys.
fn entries(children: Vec<Node>) -> Result<Vec<Entry>> {
    let (mut entries, mut merged) = (Vec::with_capacity(children.len() / 2), Vec::new());
    let mut children = children.into_iter();
    while let Some((Node { at, value: key }, value)) = children.next().zip(children.next()) {
        let Value::Text(key) = key else { return refuse(at, "this cannot be a key", "use a name") };
        match &value.value {
            _ if &*key != "<<" => entries.push(Entry { key, at, value }),
            Value::List(maps) => merged.extend_from_slice(maps),
            _ => merged.push(value),
        }
    }
    if merged.is_empty() {
        return Ok(entries);
    }
    let mut taken: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
    for Node { at, value } in merged {
        let Value::Map(map) = value else {
            return refuse(at, "only a map can be merged", "write `<<: *anchor`");
        };
        entries.extend(map.iter().filter(|entry| !taken.contains(&entry.key)).cloned());
        taken.extend(map.iter().map(|entry| entry.key.clone()));
    }
    Ok(entries)
}
