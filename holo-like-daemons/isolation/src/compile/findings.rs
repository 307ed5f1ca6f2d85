//! What is wrong with a well-formed design, when it comes to building it.

use std::fmt::Display;
use std::hash::Hash;

use foldhash::HashMap;
use weft_config::{Problem, Problems};

use crate::design::{ClassId, Design};

pub(super) struct Findings<'a> {
    pub(super) design: &'a Design,
    problems: Problems,
    warnings: Vec<String>,
}

impl<'a> Findings<'a> {
    pub(super) fn new(design: &'a Design) -> Self {
        Self { design, problems: Problems::default(), warnings: Vec::new() }
    }

    /// The warnings, if nothing was refused.
    pub(super) fn finish(self) -> Result<Vec<String>, Problems> {
        self.problems.or(self.warnings)
    }

    fn about(&self, class: ClassId, what: impl Display) -> String {
        let (design, line) = (self.design, self.design[class].line);
        format!("{}:{line}: {} {what}", design.file, design.class_name(class))
    }

    pub(super) fn warn(&mut self, class: ClassId, what: impl Display) {
        self.warnings.push(self.about(class, what));
    }

    pub(super) fn warn_at(&mut self, line: u32, message: impl Display) {
        self.warnings.push(format!("{}:{line}: {message}", self.design.file));
    }

    pub(super) fn refuse(&mut self, class: ClassId, what: impl Display, hint: impl Into<String>) {
        self.problems.push(Problem::new(self.about(class, what)).hint(hint));
    }

    /// For what is no one class's fault.
    pub(super) fn refuse_all(&mut self, message: impl Display, hint: impl Into<String>) {
        self.problems.push(Problem::new(format!("{}: {message}", self.design.file)).hint(hint));
    }

    /// Refuses a value that another class has. `key` is what pins it.
    pub(super) fn claim<T: Copy + Eq + Hash + Display>(
        &mut self,
        owners: &mut HashMap<T, ClassId>,
        value: T,
        class: ClassId,
        what: &str,
        key: &str,
    ) {
        if let Some(other) = owners.insert(value, class).filter(|other| *other != class) {
            let what = format!("has the {what} {value}, as {} does", self.design.class_name(other));
            self.refuse(class, what, format!("pin another for the newer of them with `{key}`"));
        }
    }
}
