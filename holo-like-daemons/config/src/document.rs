//! Config as a tree of statements in canonical order.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Arc;

use crate::command::Role;
use crate::common::HOSTNAME;
use crate::editor::{Editor, Refused};
use crate::grammar::{Grammar, Rule};
use crate::matcher::Args;
use crate::pattern::Pattern;
use crate::problem::{Problem, Problems};
use crate::source::Source;

/// Cloning one shares its statements, so an edit can be tried on a copy.
#[derive(Clone, Debug)]
pub struct Document {
    pub(crate) grammar: Arc<Grammar>,
    pub(crate) root: Block,
}

pub(crate) type Block = BTreeMap<Key, Arc<Statement>>;

/// The rule's index, then the key's values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(pub(crate) usize, Box<str>);

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) args: Args,
    pub(crate) negated: bool,
    pub(crate) origin: Origin,
    pub(crate) block: Block,
}

/// The line that a statement was read from.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub(crate) source: Arc<Source>,
    pub(crate) offset: u32,
    pub(crate) number: u32,
}

impl Origin {
    pub(crate) fn line(&self) -> &str {
        let rest = self.source.text().get(self.offset as usize..).unwrap_or_default();
        rest.lines().next().unwrap_or_default()
    }

    pub(crate) fn blame(&self, problem: Problem) -> Problem {
        problem.blaming(self.line()).at(self.source.name(), self.number as usize)
    }
}

impl Key {
    /// Each run of digits follows its length, so that `eth2` sorts before `eth10`.
    pub(crate) fn new(index: usize, rule: &Rule, args: &Args) -> Self {
        let mut key = String::new();
        for name in &rule.keys {
            let mut value = args.text(name).unwrap_or_default();
            while let Some(start) = value.find(|c: char| c.is_ascii_digit()) {
                let digits = value[start..].bytes().take_while(u8::is_ascii_digit).count();
                key += &value[..start];
                key.push(char::from(b'0' + digits.min(40) as u8));
                key += &value[start..start + digits];
                value = &value[start + digits..];
            }
            key += value;
            key.push('\0');
        }
        Self(index, key.into())
    }
}

impl Document {
    pub fn new(grammar: Arc<Grammar>) -> Self {
        Self { grammar, root: Block::new() }
    }

    pub fn grammar(&self) -> &Arc<Grammar> {
        &self.grammar
    }

    /// Enters every line, and gives the warnings. After an error the document holds the good
    /// lines, so that `check` can find what is wrong with those too.
    pub fn load(&mut self, source: Source) -> Result<Vec<String>, Problems> {
        Editor::new(self).enter_all(source)
    }

    /// Enters the lines that Weft knows, and gives the others, less those indented under them.
    pub fn load_known(&mut self, source: Source) -> Vec<Refused> {
        Editor::new(self).enter_known(source)
    }

    /// With the statements of another, which may add to its blocks and contradict nothing.
    pub fn merged(&self, other: &Self) -> Result<Self, Problems> {
        let mut merged = self.clone();
        merge(&mut merged.root, &other.root)?;
        Ok(merged)
    }

    /// Whether each daemon can build its config from this.
    pub fn check(&self) -> Result<(), Problems> {
        let mut problems = Problems::default();
        for dialect in &self.grammar.dialects {
            problems.absorb((dialect.check)(self).map(drop));
        }
        problems.or(())
    }

    /// What is allowed but looks like a mistake, such as a name that nothing defines.
    pub fn warnings(&self) -> Vec<Problem> {
        let checks = self.grammar.dialects.iter().map(|dialect| (dialect.check)(self));
        let mut warnings = Vec::new();
        for warning in checks.flat_map(Result::unwrap_or_default) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        warnings
    }

    pub fn hostname(&self) -> Option<&str> {
        let is_hostname = |key: &Key| self.grammar.rules[key.0].spec.notation == HOSTNAME;
        self.root.iter().find(|(key, _)| is_hostname(key))?.1.args.text("name")
    }

    /// Whether any statement is this daemon's own.
    pub fn concerns(&self, daemon: &str) -> bool {
        let mut own = self.root.clone();
        own.retain(|key, _| !self.grammar.rules[key.0].spec.is_shared);
        self.owns_any(&own, daemon)
    }

    fn owns_any(&self, block: &Block, daemon: &str) -> bool {
        block.iter().any(|(key, statement)| {
            self.grammar.rules[key.0].owners.contains(&daemon)
                || self.owns_any(&statement.block, daemon)
        })
    }

    /// The text of one daemon's statements, with the global ones that all share. It has the keys.
    pub fn part_for(&self, daemon: &str) -> String {
        let mut text = String::new();
        let _ = self.print(&mut text, &self.root, 0, Some(daemon), Pattern::print);
        text
    }

    /// The whole text, fit to be loaded again. `Display` hides the keys.
    pub fn with_keys(&self) -> String {
        let mut text = String::new();
        let _ = self.print(&mut text, &self.root, 0, None, Pattern::print);
        text
    }

    fn print(
        &self,
        out: &mut dyn Write,
        block: &Block,
        depth: usize,
        daemon: Option<&str>,
        spell: fn(&Pattern, &Args) -> String,
    ) -> fmt::Result {
        let mut after_block = None;
        for (key, statement) in block {
            let rule = &self.grammar.rules[key.0];
            let wanted = daemon.is_none_or(|daemon| {
                rule.owners.contains(&daemon)
                    || rule.owners.is_empty() && self.is_shared(rule, statement)
                    || self.owns_any(&statement.block, daemon)
            });
            if !wanted {
                continue;
            }
            let is_block = matches!(rule.spec.role, Role::Block(_));
            if after_block.replace(is_block).is_some_and(|after_block| after_block || is_block) {
                writeln!(out, "{:depth$}!", "")?;
            }
            let no = if statement.negated { "no " } else { "" };
            writeln!(out, "{:depth$}{no}{}", "", spell(&rule.pattern, &statement.args))?;
            if let Role::Block(context) = rule.spec.role {
                self.print(out, &statement.block, depth + 1, daemon, spell)?;
                writeln!(out, "{:depth$}{}", "", context.closer)?;
            }
        }
        Ok(())
    }

    /// A common block that is empty says nothing.
    fn is_shared(&self, rule: &Rule, statement: &Statement) -> bool {
        !matches!(rule.spec.role, Role::Block(_)) || !statement.block.is_empty()
    }
}

fn merge(into: &mut Block, from: &Block) -> Result<(), Problem> {
    for (key, new) in from {
        let Some(old) = into.get_mut(key) else {
            into.insert(key.clone(), new.clone());
            continue;
        };
        // A block that is opened without its values keeps them.
        if old.negated != new.negated || !new.args.is_within(&old.args) {
            let message = format!(
                "the layer and the config both set `{}`",
                crate::hide_keys(old.origin.line().trim())
            );
            return Err(new.origin.blame(Problem::new(message)));
        }
        merge(&mut Arc::make_mut(old).block, &new.block)?;
    }
    Ok(())
}

impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.print(f, &self.root, 0, None, Pattern::print_hiding_keys)
    }
}
