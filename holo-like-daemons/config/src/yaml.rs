//! What lab, design and overlay files need beyond plain text.

use serde::de::DeserializeOwned;
use serde_saphyr::{Location, UserMessageFormatter};

use crate::problem::Problem;
use crate::source::Source;

impl Source {
    /// YAML forbids tabs as indentation. An editor fills what is short of a tab with spaces, so a
    /// tab is taken to be wider than any run of those.
    pub fn indented_with_spaces(&self) -> Self {
        let spaces = |line: &str| {
            let rest = line.trim_start_matches('\t');
            rest.len() - rest.trim_start_matches(' ').len()
        };
        let counts = |line: &&str| !line.trim().is_empty() && !line.trim_start().starts_with('#');
        let longest = self.text().lines().filter(counts).map(spaces).max().unwrap_or(0);
        let width = (longest + 1).next_power_of_two().clamp(2, 8);
        let mut text = String::with_capacity(self.text().len());
        for line in self.text().split_inclusive('\n') {
            let rest = line.trim_start_matches('\t');
            text.extend(std::iter::repeat_n(' ', (line.len() - rest.len()) * width));
            text += rest;
        }
        Self::new(self.name(), &text)
    }

    pub fn yaml<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        serde_saphyr::from_str(self.text()).map_err(|error| {
            let text = error.without_snippet().render_with_formatter(&UserMessageFormatter);
            let message = text.rsplit_once(" at line ").map_or(&*text, |(message, _)| message);
            let problem = match message {
                "invalid u32" => Problem::new("this is not a whole number")
                    .hint("write 0 to 4294967295 in digits, without quotes"),
                _ => Problem::new(message),
            };
            let at = error.location().unwrap_or(Location::UNKNOWN);
            problem.in_source(self, at.line() as usize, at.column() as usize)
        })
    }
}
