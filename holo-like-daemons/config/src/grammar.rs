//! The commands of one daemon or of several, ready for matching.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

use crate::command::{Context, Role, Spec};
use crate::common::{self, ROOT};
use crate::document::Document;
use crate::matcher::{self, Match, Search, Suggestion};
use crate::pattern::Pattern;
use crate::problem::{Problem, Problems};
use crate::typed::Configuration;

/// One daemon's part of the language.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub daemon: &'static str,
    specs: fn() -> Vec<Spec>,
    /// Gives the warnings.
    pub(crate) check: fn(&Document) -> Result<Vec<Problem>, Problems>,
}

impl Dialect {
    pub const fn of<C: Configuration>(daemon: &'static str) -> Self {
        Self {
            daemon,
            specs: || C::commands().into_iter().map(|command| command.spec).collect(),
            check: |document| document.build_with_warnings::<C>().map(|(_, warnings)| warnings),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) spec: Spec,
    pub(crate) pattern: Pattern,
    pub(crate) keys: Vec<&'static str>,
    /// The daemons that list it.
    pub(crate) owners: Vec<&'static str>,
    /// Whether every daemon accepts it.
    pub(crate) is_common: bool,
}

#[derive(Debug, Default)]
pub struct Grammar {
    pub(crate) dialects: Vec<Dialect>,
    pub(crate) rules: Vec<Rule>,
    by_context: HashMap<Context, Vec<usize>>,
}

/// A line that was understood, and how many blocks enclose it.
pub(crate) struct Reading {
    pub(crate) found: Match,
    pub(crate) negated: bool,
    pub(crate) depth: usize,
}

/// A line that was not, and the block that it was meant to open, with its depth.
pub(crate) struct Misreading {
    pub(crate) problem: Problem,
    pub(crate) opens: Option<(usize, Context)>,
}

impl Grammar {
    pub fn new(dialects: impl IntoIterator<Item = Dialect>) -> Arc<Self> {
        let mut grammar = Self { dialects: dialects.into_iter().collect(), ..Self::default() };
        for spec in common::specs() {
            grammar.add(spec).is_common = true;
        }
        for dialect in grammar.dialects.clone() {
            for spec in (dialect.specs)() {
                grammar.add(spec).owners.push(dialect.daemon);
            }
        }
        grammar.add(Spec::new(ROOT, "end", "Leave configuration", Role::End));
        for context in grammar.contexts() {
            for closer in ["exit", "quit", context.closer] {
                grammar.add(Spec::new(context, closer, "Leave this block", Role::Exit));
            }
        }
        Arc::new(grammar)
    }

    fn add(&mut self, spec: Spec) -> &mut Rule {
        let index = self.find(&spec).unwrap_or_else(|| {
            let mut pattern = Pattern::new(spec.notation);
            if spec.role == Role::Unsupported {
                pattern.0.extend(Pattern::new("[WORD$rest...]").0);
            }
            let keys = pattern.keys();
            self.by_context.entry(spec.context).or_default().push(self.rules.len());
            self.rules.push(Rule { spec, pattern, keys, owners: Vec::new(), is_common: false });
            self.rules.len() - 1
        });
        &mut self.rules[index]
    }

    pub(crate) fn find(&self, spec: &Spec) -> Option<usize> {
        let mut rules = self.rules_in(spec.context);
        rules.find(|(_, rule)| rule.spec.notation == spec.notation).map(|(index, _)| index)
    }

    fn contexts(&self) -> Vec<Context> {
        let mut contexts = vec![ROOT];
        for rule in &self.rules {
            match rule.spec.role {
                Role::Block(context) if !contexts.contains(&context) => contexts.push(context),
                _ => {}
            }
        }
        contexts
    }

    fn rules_in(&self, context: Context) -> impl Iterator<Item = (usize, &Rule)> {
        self.by_context
            .get(&context)
            .into_iter()
            .flatten()
            .map(|&index| (index, &self.rules[index]))
    }

    /// Reads a line in the innermost of `contexts` that has it, as FRR does. Unlike there, whole
    /// words in an outer block beat an abbreviation in an inner one.
    pub(crate) fn read(&self, contexts: &[Context], line: &str) -> Result<Reading, Misreading> {
        let mut search = Search::new(line, true);
        let negated = search.is_negated();
        let mut second_best = None;
        for (depth, context) in contexts.iter().enumerate().rev() {
            for (index, rule) in self.rules_in(*context).filter(|(_, rule)| rule.takes(negated)) {
                search.consider(index, &rule.pattern, rule.spec.role != Role::Unsupported);
            }
            match search
                .conclude()
                .map(|found| found.map(|found| Reading { found, negated, depth }))
            {
                Some(Ok(reading)) if !reading.found.is_abbreviated() => return Ok(reading),
                other => second_best = second_best.or(other),
            }
        }
        let whose = if let [only] = &self.dialects[..] { only.daemon } else { "Weft" };
        second_best.unwrap_or_else(|| Err(search.failure(whose))).map_err(|problem| {
            let opens = search.intended().filter(|_| !negated).and_then(|index| {
                let Spec { context, role: Role::Block(opens), .. } = self.rules[index].spec else {
                    return None;
                };
                Some((contexts.iter().position(|own| *own == context)?, opens))
            });
            Misreading { problem, opens }
        })
    }

    /// What may come next on a line that is typed in `context`.
    pub fn suggest(&self, context: Context, line: &str) -> Vec<Suggestion> {
        let negated = line.trim_start().starts_with("no ");
        let offered = |rule: &&Rule| rule.takes(negated) && rule.spec.role != Role::Unsupported;
        let rules = self.rules_in(context).map(|(_, rule)| rule).filter(offered);
        let mut commands: Vec<_> = rules.map(|rule| (&rule.pattern, rule.spec.help)).collect();
        let no = Pattern::new("no");
        if !negated {
            commands.push((&no, "Undo a command"));
        }
        matcher::suggest(&commands, line, true)
    }

    /// The commands of each block, as Markdown tables.
    pub fn reference(&self) -> String {
        let mut page = String::new();
        for context in self.contexts() {
            let _ = write!(page, "\n### {}\n\n| Command | Meaning |\n|---|---|\n", context.title);
            for (_, Rule { spec, pattern, .. }) in self.rules_in(context) {
                let no = match spec.role {
                    Role::Set | Role::Block(_) => "",
                    Role::Toggle => "[no] ",
                    Role::Sweep => "no ",
                    Role::Unsupported | Role::Exit | Role::End => continue,
                };
                let pattern = pattern.to_string().replace('|', "\\|");
                let _ = writeln!(page, "| `{no}{pattern}` | {} |", spec.help);
            }
        }
        page
    }
}

impl Rule {
    fn takes(&self, negated: bool) -> bool {
        match self.spec.role {
            Role::Sweep => negated,
            Role::Exit | Role::End => !negated,
            Role::Set | Role::Toggle | Role::Block(_) | Role::Unsupported => true,
        }
    }
}
