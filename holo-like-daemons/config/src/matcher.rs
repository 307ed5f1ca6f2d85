//! Matches a line against patterns: what it means, why it means nothing, or what could follow.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Range;
use std::str::FromStr;

use crate::pattern::{Leaf, Node, Pattern, Token};
use crate::problem::Problem;
use crate::secret::hide_keys;

/// The named words of a line, in canonical spelling.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Args(Box<[(&'static str, Box<str>)]>);

impl Args {
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        self.0.iter().all(|own| other.0.contains(own))
    }

    /// The words of a repeated variable are joined by spaces.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| *own == name).map(|(_, value)| &**value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.text(name).is_some()
    }

    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Problem> {
        self.optional(name)?.ok_or_else(|| Problem::new(format!("the {name} is missing")))
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Problem> {
        self.text(name).map(parse).transpose()
    }

    pub fn list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, Problem> {
        self.text(name).unwrap_or_default().split_whitespace().map(parse).collect()
    }

    pub(crate) fn without(&self, name: &str) -> Self {
        Self(self.0.iter().filter(|(own, _)| *own != name).cloned().collect())
    }

    pub(crate) fn with(&self, name: &'static str, value: impl Display) -> Self {
        Self(self.without(name).0.into_iter().chain([(name, value.to_string().into())]).collect())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    pub(crate) fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|argument| self.0.contains(argument))
    }

    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        other.0.iter().any(|(name, value)| self.text(name).is_some_and(|own| own != &**value))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl fmt::Debug for Args {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.0.iter().map(|(name, value)| (name, hide_keys(value)))).finish()
    }
}

fn parse<T: FromStr<Err: Display>>(word: &str) -> Result<T, Problem> {
    word.parse().map_err(|error| Problem::new(format!("cannot use `{word}`: {error}")))
}

/// How well a word fits, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    AnyWord,
    Abbreviation,
    Typed,
    Keyword,
}

pub(crate) struct Match {
    pub(crate) command: usize,
    pub(crate) args: Args,
    fits: Vec<Fit>,
    spelling: Vec<String>,
}

impl Match {
    pub(crate) fn is_abbreviated(&self) -> bool {
        self.fits.contains(&Fit::Abbreviation)
    }
}

/// What is left of a pattern, innermost part first.
#[derive(Clone, Copy)]
enum Rest<'a> {
    Nothing,
    Nodes(&'a [Node], &'a Rest<'a>),
    /// With a bit for each branch that has been taken.
    AnyOrder(&'a [Vec<Node>], u64, &'a Rest<'a>),
}

impl Rest<'_> {
    fn demands_key(&self) -> bool {
        match self {
            Self::Nothing => false,
            Self::Nodes(nodes, rest) => nodes.iter().any(Node::demands_key) || rest.demands_key(),
            Self::AnyOrder(_, _, rest) => rest.demands_key(),
        }
    }
}

/// What some command wanted at the furthest word that any reached: `None` is the end of the line.
struct Expected {
    command: usize,
    token: Option<Token>,
    fits: Vec<Fit>,
}

pub(crate) struct Search<'a> {
    line: &'a str,
    words: Vec<&'a str>,
    negated: bool,
    command: usize,
    /// Whether errors may suggest the command that is being considered.
    is_offered: bool,
    trail: Vec<(Leaf, Fit, String)>,
    /// Equally good readings.
    best: Vec<Match>,
    furthest: usize,
    expected: Vec<Expected>,
}

impl<'a> Search<'a> {
    pub(crate) fn new(line: &'a str, may_negate: bool) -> Self {
        let mut words: Vec<_> = line.split_whitespace().collect();
        let negated =
            may_negate && words.first().is_some_and(|word| word.eq_ignore_ascii_case("no"));
        words.drain(..usize::from(negated));
        let (trail, best, expected) = Default::default();
        Self {
            line,
            words,
            negated,
            command: 0,
            is_offered: true,
            trail,
            best,
            furthest: 0,
            expected,
        }
    }

    pub(crate) fn is_negated(&self) -> bool {
        self.negated
    }

    pub(crate) fn consider(&mut self, command: usize, pattern: &Pattern, is_offered: bool) {
        (self.command, self.is_offered) = (command, is_offered);
        self.walk(&Rest::Nodes(&pattern.0, &Rest::Nothing));
    }

    /// The best reading among the patterns considered since the last call.
    pub(crate) fn conclude(&mut self) -> Option<Result<Match, Problem>> {
        let mut best = std::mem::take(&mut self.best);
        let first = best.first()?;
        let disputed = (0..self.words.len())
            .find(|at| best.iter().any(|other| other.spelling.get(*at) != first.spelling.get(*at)));
        let Some(at) = disputed else { return Some(Ok(best.swap_remove(0))) };
        let meanings = quoted(best.iter().filter_map(|reading| reading.spelling.get(at).cloned()));
        let problem = Problem::new(format!("`{}` is ambiguous", self.words[at]));
        Some(Err(problem.hint(format!("it could be {meanings}")).within(self.line, self.span(at))))
    }

    fn walk(&mut self, rest: &Rest<'_>) {
        match *rest {
            Rest::Nothing | Rest::Nodes([], Rest::Nothing) => {
                self.expect(None);
                if self.trail.len() == self.words.len() {
                    self.accept();
                }
            }
            Rest::Nodes([], outer) => self.walk(outer),
            Rest::Nodes([node, others @ ..], outer) => {
                self.enter(node, &Rest::Nodes(others, outer))
            }
            Rest::AnyOrder(branches, taken, outer) => {
                self.walk(outer);
                for (index, nodes) in branches.iter().enumerate() {
                    if taken & 1 << index == 0 {
                        let after = Rest::AnyOrder(branches, taken | 1 << index, outer);
                        self.walk(&Rest::Nodes(nodes, &after));
                    }
                }
            }
        }
    }

    fn enter(&mut self, node: &Node, rest: &Rest<'_>) {
        match node {
            Node::Leaf(leaf) => self.read(leaf, rest),
            Node::Choice(branches) => {
                branches.iter().for_each(|nodes| self.walk(&Rest::Nodes(nodes, rest)));
            }
            Node::Optional(nodes) => {
                self.walk(rest);
                self.walk(&Rest::Nodes(nodes, rest));
            }
            Node::AnyOrder(branches) => self.walk(&Rest::AnyOrder(branches, 0, rest)),
        }
    }

    fn read(&mut self, leaf: &Leaf, rest: &Rest<'_>) {
        let start = self.trail.len();
        let is_value = leaf.capture.is_some_and(|capture| !capture.is_key);
        if start == self.words.len() && self.negated && is_value && !rest.demands_key() {
            self.walk(&Rest::Nothing);
        }
        loop {
            self.expect(Some(leaf.token));
            let word = self.words.get(self.trail.len());
            let Some((fit, spelling)) = word.and_then(|word| fit(leaf.token, word)) else { break };
            self.trail.push((*leaf, fit, spelling));
            if !leaf.repeats {
                break;
            }
        }
        if self.trail.len() > start {
            self.walk(rest);
            self.trail.truncate(start);
        }
    }

    fn fits(&self) -> Vec<Fit> {
        self.trail.iter().map(|(_, fit, _)| *fit).collect()
    }

    fn expect(&mut self, token: Option<Token>) {
        if !self.is_offered {
            return;
        }
        if self.trail.len() > self.furthest {
            self.furthest = self.trail.len();
            self.expected.clear();
        }
        if self.trail.len() == self.furthest {
            self.expected.push(Expected { command: self.command, token, fits: self.fits() });
        }
    }

    fn accept(&mut self) {
        let fits = self.fits();
        if self.best.first().is_some_and(|best| best.fits > fits) {
            return;
        }
        self.best.retain(|best| best.fits == fits);
        let mut args: Vec<(&str, String)> = Vec::new();
        for (leaf, _, spelling) in &self.trail {
            let Some(capture) = leaf.capture else { continue };
            match args.last_mut() {
                Some((name, value)) if *name == capture.name => *value += &format!(" {spelling}"),
                _ => args.push((capture.name, spelling.clone())),
            }
        }
        self.best.push(Match {
            command: self.command,
            args: Args(args.into_iter().map(|(name, value)| (name, value.into())).collect()),
            fits,
            spelling: self.trail.iter().map(|(_, _, spelling)| spelling.clone()).collect(),
        });
    }

    /// What was wanted by those commands that fitted the earlier words best.
    fn likeliest(&self) -> impl Iterator<Item = &Expected> {
        let best = self.expected.iter().map(|expected| &expected.fits).max();
        self.expected.iter().filter(move |expected| Some(&expected.fits) == best)
    }

    /// The command that a line which failed was meant to be, if that is plain.
    pub(crate) fn intended(&self) -> Option<usize> {
        let mut commands = self.likeliest().map(|expected| expected.command);
        commands.next().filter(|first| commands.all(|other| other == *first))
    }

    fn span(&self, at: usize) -> Range<usize> {
        match self.words.get(at) {
            Some(word) => span_of(self.line, word),
            None => self.line.trim_end().len()..self.line.trim_end().len(),
        }
    }

    /// Why no pattern of Weft, or of one of its daemons, matched.
    pub(crate) fn failure(&self, whose: &str) -> Problem {
        let tokens = || self.likeliest().filter_map(|expected| expected.token);
        let word = self.words.get(self.furthest);
        let refusal = tokens().find_map(|token| match token {
            Token::Variable(variable) => variable.check(word?).err(),
            Token::Keyword(_) => None,
        });
        let keywords = quoted(
            tokens()
                .filter(|token| matches!(token, Token::Keyword(_)))
                .map(|word| word.to_string()),
        );
        let anything = quoted(tokens().map(|token| token.to_string()));
        let (message, hint) = match (word, refusal) {
            (None, _) => ("the command is incomplete".into(), format!("add {anything}")),
            (_, Some((reason, hint))) if keywords.is_empty() => (reason, hint),
            (_, Some((reason, hint))) => (reason, format!("{hint}, or {keywords}")),
            (Some(word), None) => {
                let command = self.words[..=self.furthest].join(" ");
                let is_near = |it: &String| word.len() > 4 && strsim::osa_distance(word, it) == 1;
                let near = quoted(tokens().map(|token| token.to_string()).filter(is_near));
                let hint = match self.furthest {
                    _ if !near.is_empty() => format!("expected {near}"),
                    0 => "check the spelling, and the block that it is in".into(),
                    _ if anything.is_empty() => "the command ends before this word".into(),
                    _ => format!("expected {anything}"),
                };
                (format!("{whose} has no command `{command}` here"), hint)
            }
        };
        Problem::new(message).hint(hint).within(self.line, self.span(self.furthest))
    }
}

/// Where a slice of a line lies in it.
pub(crate) fn span_of(line: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - line.as_ptr().addr();
    start..start + part.len()
}

pub(crate) fn abbreviates(word: &str, keyword: &str) -> bool {
    keyword.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
}

fn fit(token: Token, word: &str) -> Option<(Fit, String)> {
    match token {
        Token::Keyword(keyword) => abbreviates(word, keyword).then(|| {
            let fit = if word.len() == keyword.len() { Fit::Keyword } else { Fit::Abbreviation };
            (fit, keyword.into())
        }),
        Token::Variable(variable) => {
            let fit = if variable.is_loose() { Fit::AnyWord } else { Fit::Typed };
            Some((fit, variable.check(word).ok()?))
        }
    }
}

fn quoted(words: impl Iterator<Item = String>) -> String {
    let mut words: Vec<_> = words.map(|word| format!("`{word}`")).collect();
    words.sort();
    words.dedup();
    match words.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => words.concat(),
    }
}

/// Which of the patterns a line is, and its arguments.
pub fn choose<'a>(
    patterns: impl IntoIterator<Item = &'a Pattern>,
    line: &str,
) -> Result<(usize, Args), Problem> {
    let mut search = Search::new(line, false);
    patterns
        .into_iter()
        .enumerate()
        .for_each(|(index, pattern)| search.consider(index, pattern, true));
    let found = search.conclude().unwrap_or_else(|| Err(search.failure("Weft")))?;
    Ok((found.command, found.args))
}

/// A word that may come next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Suggestion {
    pub word: String,
    pub help: String,
    /// Whether the word can be typed as it stands.
    pub is_keyword: bool,
}

/// What may complete the last word of a line, or follow if it ends in a space. Each command comes
/// with its help.
pub fn suggest(commands: &[(&Pattern, &str)], line: &str, may_negate: bool) -> Vec<Suggestion> {
    let finished = line.trim_end_matches(|c: char| !c.is_whitespace());
    let begun = &line[finished.len()..];
    let following = |finished: &str| {
        let mut search = Search::new(finished, may_negate);
        for (index, (pattern, _)) in commands.iter().enumerate() {
            search.consider(index, pattern, true);
        }
        let mut words = BTreeMap::<_, Vec<_>>::new();
        for expected in search.likeliest().filter(|_| search.furthest == search.words.len()) {
            let word = expected.token.map_or("<cr>".into(), |token| token.to_string());
            let is_keyword = matches!(expected.token, Some(Token::Keyword(_)));
            words.entry((word, is_keyword)).or_default().push(commands[expected.command].1);
        }
        words
    };
    let mut suggestions = Vec::new();
    for ((word, is_keyword), helps) in following(finished) {
        if is_keyword && !abbreviates(begun, &word) || word == "<cr>" && !begun.is_empty() {
            continue;
        }
        // A word that several commands share is best explained by what can follow it.
        let help = if helps.iter().all(|help| *help == helps[0]) {
            helps[0].into()
        } else if is_keyword {
            let next = following(&format!("{finished}{word} "));
            next.into_keys().map(|(word, _)| word).collect::<Vec<_>>().join(", ")
        } else {
            String::new()
        };
        suggestions.push(Suggestion { word, help, is_keyword });
    }
    suggestions
}
