//! Errors that say where, what, and what to do.

use std::fmt;
use std::ops::Range;

use crate::secret::{hide_keys, hide_quoted_keys, span_when_hidden};

/// It never holds a key: those of its message and line are hidden as it is made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem(Box<Details>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    message: String,
    hint: String,
    /// The line, and the bytes of it that are at fault.
    excerpt: Option<(String, Range<usize>)>,
    /// The file and the line's number.
    place: Option<(String, usize)>,
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Details { message: hide_quoted_keys(&message.into()), ..Details::default() }))
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = hint.into();
        self
    }

    pub fn within(mut self, line: &str, span: Range<usize>) -> Self {
        self.0.excerpt = Some((hide_keys(line), span_when_hidden(line, span)));
        self
    }

    pub fn at(mut self, file: &str, line_number: usize) -> Self {
        self.0.place = (!file.is_empty()).then(|| (file.into(), line_number));
        self
    }

    /// The text of the line that it is about.
    /// At a line and a column of a file, both from 1; or in the file as a whole if it has no such line.
    pub fn in_source(mut self, source: &crate::Source, number: usize, column: usize) -> Self {
        let Some(line) = number.checked_sub(1).and_then(|n| source.text().lines().nth(n)) else {
            self.0.message = format!("{}: {}", source.name(), self.0.message);
            return self;
        };
        let start = line.char_indices().nth(column.saturating_sub(1)).map_or(line.len(), |c| c.0);
        self.within(line, start..start).at(source.name(), number)
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn line(&self) -> Option<&str> {
        self.0.excerpt.as_ref().map(|(line, _)| &**line)
    }

    /// Points at the whole of `line`, unless the problem already points into that very line.
    pub(crate) fn blaming(self, line: &str) -> Self {
        match &self.0.excerpt {
            Some((own, _)) if *own == hide_keys(line) => self,
            _ => self.within(line, line.len() - line.trim_start().len()..line.trim_end().len()),
        }
    }
}

/// A file's control characters must not reach the terminal.
fn harmless(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "\u{fffd}")
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { message, hint, excerpt, place } = &*self.0;
        write!(f, "{}", harmless(message))?;
        let Some((line, span)) = excerpt else {
            return if hint.is_empty() { Ok(()) } else { write!(f, ": {hint}") };
        };
        let width = |span: Range<usize>| line.get(span).unwrap_or_default().chars().count();
        let indent = width(0..span.start);
        let mut number = String::new();
        if let Some((file, line_number)) = place {
            write!(f, "\n --> {file}:{line_number}:{}", indent + 1)?;
            number = line_number.to_string();
        }
        let (margin, carets) = (" ".repeat(number.len()), "^".repeat(width(span.clone()).max(1)));
        let pointer = format!("{margin} | {}{carets} {hint}", " ".repeat(indent));
        write!(f, "\n{number} | {}\n{}", harmless(line).trim_end(), pointer.trim_end())
    }
}

impl std::error::Error for Problem {}

/// All that is wrong with a config.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Problems {
    listed: Vec<Problem>,
    unlisted: usize,
}

impl Problems {
    const MOST_LISTED: usize = 1000;

    pub fn push(&mut self, problem: Problem) {
        if self.listed.len() < Self::MOST_LISTED {
            self.listed.push(problem);
        } else {
            self.unlisted += 1;
        }
    }

    /// Adds the problems of a result, if it has any.
    pub fn absorb(&mut self, result: Result<(), Problems>) {
        if let Err(other) = result {
            self.unlisted += other.unlisted;
            other.listed.into_iter().for_each(|problem| self.push(problem));
        }
    }

    /// The value, if nothing is wrong.
    pub fn or<T>(mut self, value: T) -> Result<T, Self> {
        self.listed.sort_by(|a, b| a.0.place.cmp(&b.0.place));
        self.listed.dedup();
        if self.listed.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self { listed: vec![problem], unlisted: 0 }
    }
}

/// Whoever prints an error puts `error: ` before it; the others bring their own.
impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listed: Vec<_> = self.listed.iter().map(Problem::to_string).collect();
        f.write_str(&listed.join("\n\nerror: "))?;
        if self.unlisted > 0 {
            write!(f, "\n\nerror: and {} more", self.unlisted)?;
        }
        Ok(())
    }
}

impl std::error::Error for Problems {}
