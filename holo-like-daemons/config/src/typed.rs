//! From a document to a daemon's typed config.

use std::cell::RefCell;
use std::fmt::Display;
use std::str::FromStr;

use weft_types::VrfName;

use crate::command::{Apply, Command};
use crate::document::{Block, Document, Statement};
use crate::grammar::Rule;
use crate::matcher::{Args, span_of};
use crate::problem::{Problem, Problems};

const MOST_WARNINGS: usize = 100;

/// A daemon's config: the default value with every statement applied.
pub trait Configuration: Default + Send + 'static {
    fn commands() -> Vec<Command<Self>>;
}

/// A statement. Its arguments include those of the blocks that it lies in.
pub struct Line<'a> {
    pub(crate) rule: &'a Rule,
    pub(crate) statement: &'a Statement,
    pub(crate) outer: &'a [&'a Args],
    pub(crate) warnings: &'a RefCell<Vec<Problem>>,
}

impl Line<'_> {
    fn holder(&self, name: &str) -> &Args {
        let own = &self.statement.args;
        let outer = || self.outer.iter().rev().find(|args| args.has(name)).copied();
        if own.has(name) { own } else { outer().unwrap_or(own) }
    }

    pub fn has(&self, name: &str) -> bool {
        self.holder(name).has(name)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.holder(name).text(name)
    }

    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Problem> {
        self.holder(name).get(name)
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Problem> {
        self.holder(name).optional(name)
    }

    pub fn list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, Problem> {
        self.holder(name).list(name)
    }

    /// The argument `vrf`, or the default VRF.
    pub fn vrf(&self) -> Result<VrfName, Problem> {
        Ok(self.optional("vrf")?.unwrap_or_default())
    }

    /// The title of the kind of block that it lies in.
    pub fn block(&self) -> &'static str {
        self.rule.spec.context.title
    }

    /// The name of its source, and its number there.
    pub fn place(&self) -> (&str, u32) {
        (self.statement.origin.source.name(), self.statement.origin.number)
    }

    /// False for the `no` form.
    pub fn is_on(&self) -> bool {
        !self.statement.negated
    }

    /// `no ` for the `no` form, else nothing.
    pub fn no(&self) -> &'static str {
        if self.is_on() { "" } else { "no " }
    }

    /// The line in canonical spelling, less the named arguments; as typed if it is a `no` form
    /// that leaves its values out.
    pub fn without(&self, names: &[&str]) -> String {
        let args = names.iter().fold(self.statement.args.clone(), |args, name| args.without(name));
        match self.rule.pattern.print(&args) {
            printed if printed.is_empty() => self.statement.origin.line().into(),
            printed => format!("{}{printed}", self.no()),
        }
    }

    /// What the line sets: its command and its key, less one argument.
    pub fn subject_without(&self, name: &str) -> String {
        let keys = self.rule.keys.iter().filter(|key| **key != name);
        let values: Vec<_> = keys.map(|key| self.text(key).unwrap_or_default()).collect();
        format!("{} {}", self.rule.spec.notation, values.join(" "))
    }

    /// An error that points at one argument.
    pub fn error(&self, name: &str, message: impl Into<String>, hint: &str) -> Problem {
        let problem = Problem::new(message).hint(hint);
        let line = self.statement.origin.line();
        match line.split_whitespace().rfind(|word| Some(*word) == self.text(name)) {
            Some(word) => problem.within(line, span_of(line, word)),
            None => problem,
        }
    }

    /// As `error`, for what is allowed but looks like a mistake.
    pub fn warn(&self, name: &str, message: impl Into<String>, hint: &str) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < MOST_WARNINGS {
            warnings.push(self.statement.origin.blame(self.error(name, message, hint)));
        }
    }
}

impl Document {
    /// Statements of other daemons are passed over.
    pub fn build<C: Configuration>(&self) -> Result<C, Problems> {
        self.build_with_warnings().map(|(config, _)| config)
    }

    pub fn build_with_warnings<C: Configuration>(&self) -> Result<(C, Vec<Problem>), Problems> {
        let mut applies: Vec<Option<Apply<C>>> = vec![None; self.grammar.rules.len()];
        for command in C::commands() {
            if let Some(index) = self.grammar.find(&command.spec) {
                applies[index] = command.apply;
            }
        }
        let mut config = C::default();
        let warnings =
            self.walk(|rule, line| applies[rule].map_or(Ok(()), |apply| apply(&mut config, line)))?;
        Ok((config, warnings))
    }

    /// Shows a tool the statements of all daemons, in the order in which they are applied.
    pub fn visit(
        &self,
        mut visit: impl FnMut(&Line<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problems> {
        self.walk(|_, line| visit(line)).map(drop)
    }

    /// Gives the warnings.
    fn walk(
        &self,
        mut visit: impl FnMut(usize, &Line<'_>) -> Result<(), Problem>,
    ) -> Result<Vec<Problem>, Problems> {
        let (problems, warnings) = Default::default();
        let mut walk = Walk { document: self, visit: &mut visit, problems, warnings };
        walk.through(&self.root, &mut Vec::new());
        walk.problems.or(walk.warnings.take())
    }
}

/// It gets the index of the statement's rule.
type Visit<'a> = dyn FnMut(usize, &Line<'_>) -> Result<(), Problem> + 'a;

struct Walk<'a> {
    document: &'a Document,
    visit: &'a mut Visit<'a>,
    problems: Problems,
    warnings: RefCell<Vec<Problem>>,
}

impl<'a> Walk<'a> {
    fn through(&mut self, block: &'a Block, outer: &mut Vec<&'a Args>) {
        let rules = &self.document.grammar.rules;
        // Policy goes first: an interface may name a key chain, and is listed before any daemon's.
        let part = |shared| block.iter().filter(move |it| rules[it.0.0].spec.is_shared == shared);
        for (key, statement) in part(true).chain(part(false)) {
            let line = Line { rule: &rules[key.0], statement, outer, warnings: &self.warnings };
            if let Err(problem) = (self.visit)(key.0, &line) {
                self.problems.push(statement.origin.blame(problem));
                continue;
            }
            outer.push(&statement.args);
            self.through(&statement.block, outer);
            outer.pop();
        }
    }
}
