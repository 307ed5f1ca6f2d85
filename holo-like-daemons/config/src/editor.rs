//! Applies lines to a document, keeping track of the block that they are in.

use std::fmt;
use std::sync::Arc;

use weft_types::VrfName;

use crate::command::{Context, Role};
use crate::common::{INTERFACE, ROOT, VRF};
use crate::document::{Block, Document, Key, Origin, Statement};
use crate::grammar::{Grammar, Misreading, Reading, Rule};
use crate::matcher::{Args, span_of};
use crate::problem::{Problem, Problems};
use crate::secret::hide_keys;
use crate::source::Source;
use crate::typed::Line;

const MAX_LINE_BYTES: usize = 16 << 10;

/// What FRR's shell prints above a config, and people paste with it.
const BANNERS: [&str; 2] = ["Building configuration...", "Current configuration:"];

/// Stands for the inside of a block that Weft lacks: one error is enough for all its lines.
const FOREIGN: Context = Context { title: "", prompt: "config", closer: "exit" };

pub struct Editor<'a> {
    document: &'a mut Document,
    grammar: Arc<Grammar>,
    open: Vec<Open>,
    /// The block that the latest line made, with those around it.
    newest: Option<Vec<Open>>,
    warnings: Vec<String>,
}

#[derive(Clone)]
struct Open {
    context: Context,
    /// `None` if the header was bad. Its lines are still checked, but go nowhere.
    header: Option<(Key, Args)>,
}

/// What a typed line turned out to be.
#[derive(PartialEq, Eq)]
pub enum Entered {
    /// A comment, or a move out of a block.
    Nothing,
    /// `end`, or `exit` outside all blocks.
    End,
    Change {
        /// The line, under the headers of its blocks.
        script: String,
        owners: Vec<&'static str>,
        /// Whether daemons other than the owners keep it too.
        is_common: bool,
        /// Whether no owner need be started for it.
        is_shared: bool,
        is_removal: bool,
        /// The VRF whose process it is for. What is under `interface` is for that of any VRF.
        vrf: Option<VrfName>,
    },
}

/// A line of another suite's config that could not be entered.
#[derive(Debug)]
pub struct Refused {
    /// The lines that lead into its block.
    pub headers: Vec<String>,
    pub number: u32,
    pub problem: Problem,
}

impl fmt::Debug for Entered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing => f.write_str("Nothing"),
            Self::End => f.write_str("End"),
            Self::Change { script, .. } => write!(f, "Change({:?})", hide_keys(script)),
        }
    }
}

impl<'a> Editor<'a> {
    pub fn new(document: &'a mut Document) -> Self {
        let grammar = document.grammar.clone();
        Self { document, grammar, open: Vec::new(), newest: None, warnings: Vec::new() }
    }

    pub fn context(&self) -> Context {
        self.open.last().map_or(ROOT, |open| open.context)
    }

    /// The lines that lead into the present block.
    pub fn headers(&self) -> Vec<String> {
        let headers = self.open.iter().filter_map(|open| open.header.as_ref());
        headers.map(|(key, args)| self.grammar.rules[key.0].pattern.print(args)).collect()
    }

    /// Enters one line that was typed.
    pub fn enter(&mut self, line: &str) -> Result<Entered, Problem> {
        let origin = Origin { source: Arc::new(Source::new("", line)), offset: 0, number: 1 };
        self.enter_at(origin.line(), &origin, true).map_err(|problem| origin.blame(problem))
    }

    pub(crate) fn enter_all(mut self, source: Source) -> Result<Vec<String>, Problems> {
        let source = Arc::new(source);
        let mut problems = Problems::default();
        for (line, origin) in lines(&source) {
            problems.absorb(self.enter_from_file(line, &origin).map_err(Problems::from));
        }
        problems.or(self.warnings)
    }

    /// Only indentation can tell where a block that Weft lacks begins and ends.
    pub(crate) fn enter_known(mut self, source: Source) -> Vec<Refused> {
        let source = Arc::new(source);
        let is_indented = source.text().lines().any(|line| line.starts_with([' ', '\t']));
        let (mut all, mut skipped_below) = (Vec::new(), None);
        for (line, origin) in lines(&source).filter(|(line, _)| !is_comment(line)) {
            let (text, indent) = (line.trim(), line.len() - line.trim_start().len());
            let is_closer = is_indented && text.starts_with("exit") && text != VRF.closer;
            match skipped_below.take() {
                Some(outer) if indent > outer => skipped_below = Some(outer),
                Some(outer) if indent == outer && is_closer => {}
                _ => {
                    let open = self.open.clone();
                    if let Err(problem) = self.enter_from_file(line, &origin) {
                        self.open = open;
                        self.open.truncate(if is_indented { indent } else { usize::MAX });
                        all.push(Refused {
                            headers: self.headers(),
                            number: origin.number,
                            problem,
                        });
                        skipped_below = Some(indent);
                    }
                }
            }
        }
        all
    }

    fn enter_from_file(&mut self, line: &str, origin: &Origin) -> Result<(), Problem> {
        if line.len() > MAX_LINE_BYTES {
            let problem = Problem::new("the line is longer than 16 KiB").hint("split it");
            let start = &line[..line.floor_char_boundary(60)];
            return Err(problem
                .within(start, 0..0)
                .at(origin.source.name(), origin.number as usize));
        }
        self.enter_at(line, origin, false).map(drop).map_err(|problem| origin.blame(problem))
    }

    fn enter_at(&mut self, text: &str, origin: &Origin, report: bool) -> Result<Entered, Problem> {
        if is_comment(text) {
            return Ok(Entered::Nothing);
        }
        let grammar = self.grammar.clone();
        let contexts: Vec<_> =
            [ROOT].into_iter().chain(self.open.iter().map(|open| open.context)).collect();
        let Reading { found, negated, depth } = match grammar.read(&contexts, text) {
            Ok(reading) => reading,
            Err(Misreading { opens: None, .. }) if self.context() == FOREIGN => {
                return Ok(Entered::Nothing);
            }
            Err(Misreading { problem, opens }) => {
                if let Some((depth, context)) = opens {
                    self.open.truncate(depth);
                    self.open.push(Open { context, header: None });
                }
                return Err(problem);
            }
        };
        self.open.truncate(depth);
        let rule = &grammar.rules[found.command];
        let entered = match rule.spec.role {
            Role::Exit => return Ok(self.open.pop().map_or(Entered::End, |_| Entered::Nothing)),
            Role::End => return Ok(Entered::End),
            Role::Unsupported if negated => return Ok(Entered::Nothing),
            Role::Unsupported => {
                if rule.spec.has_foreign_block {
                    self.open.push(Open { context: FOREIGN, header: None });
                }
                let problem = Problem::new(format!("Weft does not support {}", rule.spec.help));
                return Err(problem.hint("remove it"));
            }
            _ if !report => Entered::Nothing,
            role => Entered::Change {
                script: [self.headers(), vec![text.into()]].concat().join("\n"),
                owners: rule.owners.clone(),
                is_common: rule.is_common,
                is_shared: rule.spec.is_shared,
                vrf: self.vrf_of(&found.args),
                is_removal: negated && role != Role::Toggle,
            },
        };
        let statement =
            Statement { args: found.args, negated, origin: origin.clone(), block: Block::new() };
        match self.rewrite(rule, &statement) {
            Some(lines) => {
                let open = self.open.clone();
                self.newest = None;
                let done =
                    lines.iter().try_for_each(|line| self.enter_at(line, origin, false).map(drop));
                if negated {
                    self.remove_newest_if_empty();
                }
                self.open = open;
                done?;
            }
            None => self.change(found.command, rule, statement)?,
        }
        Ok(entered)
    }

    /// A `no` form leaves no block behind that was made only to look into.
    fn remove_newest_if_empty(&mut self) -> Option<()> {
        self.open = self.newest.take()?;
        let (key, _) = self.open.pop()?.header?;
        let outer = self.block()?;
        outer.get(&key)?.block.is_empty().then(|| _ = outer.remove(&key))
    }

    fn vrf_of(&self, own: &Args) -> Option<VrfName> {
        let outermost = self.open.first();
        if outermost.is_some_and(|open| open.context == INTERFACE) {
            return None;
        }
        let header = outermost.and_then(|open| open.header.as_ref());
        header.map_or(own, |(_, args)| args).optional("vrf").ok().map(Option::unwrap_or_default)
    }

    fn rewrite(&self, rule: &Rule, statement: &Statement) -> Option<Vec<String>> {
        let rewrite = rule.spec.rewrite?;
        let headers = self.open.iter().filter_map(|open| open.header.as_ref());
        let outer: Vec<_> = headers.map(|(_, args)| args).collect();
        rewrite(&Line { rule, statement, outer: &outer, warnings: &Default::default() })
    }

    /// The innermost open block, unless a header was bad.
    fn block(&mut self) -> Option<&mut Block> {
        self.open.iter().try_fold(&mut self.document.root, |block, open| {
            Some(&mut Arc::make_mut(block.get_mut(&open.header.as_ref()?.0)?).block)
        })
    }

    fn change(&mut self, index: usize, rule: &Rule, mut new: Statement) -> Result<(), Problem> {
        // `router ospf vrf default` is `router ospf`.
        if new.args.text("vrf") == Some("default") && rule.keys.contains(&"vrf") {
            let short = new.args.without("vrf");
            if !rule.pattern.print(&short).is_empty() {
                new.args = short;
            }
        }
        let grammar = self.grammar.clone();
        let mut nowhere = Block::new();
        let block = self.block().unwrap_or(&mut nowhere);
        let unnumbered = rule.spec.numbered_by.filter(|name| !new.args.has(name));
        if let Some(name) = unnumbered.filter(|_| !new.negated) {
            new.args = new.args.with(name, next_number(block, index, rule, &new.args, name));
            if crate::choose([&rule.pattern], &rule.pattern.print(&new.args)).is_err() {
                return Err(Problem::new("no sequence number is left").hint("give a free one"));
            }
        }
        let key = Key::new(index, rule, &new.args);
        if let Some(old) = block.get(&key).filter(|_| rule.spec.is_cumulative) {
            accumulate(&old.args, &mut new, &rule.keys);
        }
        let removed = match rule.spec.role {
            Role::Set if new.negated && unnumbered.is_some() => {
                let fits = |key: &Key, old: &mut Arc<Statement>| {
                    key.0 == index && old.args.includes(&new.args)
                };
                block.extract_if(.., fits).count() > 0
            }
            Role::Sweep => {
                for member in take_members(block, rule, &new.args) {
                    sweep(&grammar, block, &rule.keys, &member.args);
                }
                sweep(&grammar, block, &rule.keys, &new.args)
            }
            Role::Block(context) if !new.negated => {
                let is_new = !block.contains_key(&key);
                let header = open_block(block, &key, rule, new.clone());
                let kept = header.is_ok().then_some((key, new.args));
                self.open.push(Open { context, header: kept });
                self.newest = is_new.then(|| self.open.clone());
                return header;
            }
            Role::Set | Role::Block(_) if new.negated => {
                if let Some(old) = block.get(&key).filter(|old| old.args.contradicts(&new.args)) {
                    let line = rule.pattern.print(&old.args);
                    let problem = Problem::new(format!("the config has `{line}`"));
                    return Err(problem.hint("give the same values, or leave them out"));
                }
                block.remove(&key).is_some()
            }
            _ => {
                block.insert(key, Arc::new(new));
                return Ok(());
            }
        };
        if !removed && !rule.keys.is_empty() && self.warnings.len() < 100 {
            self.warnings
                .push(format!("nothing to remove: {}", hide_keys(new.origin.line().trim())));
        }
        Ok(())
    }
}

fn lines(source: &Arc<Source>) -> impl Iterator<Item = (&str, Origin)> {
    (1..).zip(source.text().lines()).map(|(number, line)| {
        let offset = span_of(source.text(), line).start as u32;
        (line, Origin { source: source.clone(), offset, number })
    })
}

fn is_comment(line: &str) -> bool {
    let line = line.trim();
    line.is_empty()
        || line.starts_with(['!', '#'])
        || BANNERS.iter().any(|banner| banner.eq_ignore_ascii_case(line))
}

/// Turns a line into the one that states what it leaves of an earlier one, if it leaves anything.
fn accumulate(old: &Args, new: &mut Statement, keys: &[&str]) {
    let values: Vec<_> = new.args.names().filter(|name| !keys.contains(name)).collect();
    if new.negated && values.is_empty() {
        return;
    }
    let change = |args: Args, name| match new.args.text(name).filter(|_| !new.negated) {
        Some(value) => args.with(name, value),
        None => args.without(name),
    };
    new.args = values.into_iter().fold(old.clone(), change);
    new.negated = false;
}

/// The next multiple of five, as in FRR.
fn next_number(block: &Block, index: usize, rule: &Rule, args: &Args, name: &'static str) -> u64 {
    let key = |number: u64| Key::new(index, rule, &args.with(name, number));
    let last = block.range(key(0)..=key(u64::MAX)).next_back();
    last.and_then(|(_, last)| last.args.get::<u64>(name).ok()).map_or(5, |last| last / 5 * 5 + 5)
}

fn open_block(block: &mut Block, key: &Key, rule: &Rule, new: Statement) -> Result<(), Problem> {
    let Some(old) = block.get_mut(key) else {
        block.insert(key.clone(), Arc::new(new));
        return Ok(());
    };
    let has_values = new.args.len() > rule.keys.iter().filter(|name| new.args.has(name)).count();
    if has_values && old.args != new.args {
        if rule.spec.is_fixed {
            let header = rule.pattern.print(&old.args);
            let problem = Problem::new(format!("`{header}` is already configured"));
            return Err(problem.hint(format!("remove it first, with `no {header}`")));
        }
        let old = Arc::make_mut(old);
        (old.args, old.origin) = (new.args, new.origin);
    }
    Ok(())
}

fn take_members(block: &mut Block, rule: &Rule, args: &Args) -> Vec<Arc<Statement>> {
    let (Some(name), [key]) = (rule.spec.members_by, &rule.keys[..]) else { return Vec::new() };
    let members = block.extract_if(.., |_, other| other.args.text(name) == args.text(key));
    members.map(|(_, member)| member).collect()
}

/// Removes the statements that have these keys, and says whether there were any.
fn sweep(grammar: &Grammar, block: &mut Block, keys: &[&str], args: &Args) -> bool {
    let mut any = false;
    block.retain(|key, statement| {
        let own_keys = &grammar.rules[key.0].keys;
        let same =
            |name: &&str| own_keys.contains(name) && statement.args.text(name) == args.text(name);
        let goes = keys.iter().all(same);
        any |= goes;
        if !goes && !statement.block.is_empty() {
            any |= sweep(grammar, &mut Arc::make_mut(statement).block, keys, args);
        }
        !goes
    });
    any
}
