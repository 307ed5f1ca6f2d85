//! How two documents differ, for people to read.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use crate::document::{Block, Document, Key, Statement};
use crate::secret::hide_secrets;

impl Document {
    /// Lines that go begin with `-`, and those that come with `+`, under the headers of their
    /// blocks. Secrets are hidden. Both documents must have the same grammar.
    pub fn diff(&self, new: &Self) -> String {
        let mut text = String::new();
        self.compare(&mut text, [&self.root, &new.root], 0);
        text
    }

    fn spell(&self, key: &Key, statement: &Statement) -> String {
        let no = if statement.negated { "no " } else { "" };
        no.to_string() + &self.grammar.rules[key.0].pattern.print(&statement.args)
    }

    fn compare(&self, out: &mut String, sides: [&Block; 2], depth: usize) {
        let none = Block::new();
        for key in BTreeSet::from_iter(sides.into_iter().flat_map(Block::keys)) {
            let pair = sides.map(|block| block.get(key));
            if matches!(pair, [Some(old), Some(new)] if Arc::ptr_eq(old, new)) {
                continue;
            }
            let (mut inside, lines) = (String::new(), pair.map(|it| Some(self.spell(key, it?))));
            self.compare(&mut inside, pair.map(|it| it.map_or(&none, |it| &it.block)), depth + 1);
            let shown = match &lines {
                [old, new] if old != new => [('-', old), ('+', new)],
                _ if inside.is_empty() => continue,
                [same, _] => [(' ', same), (' ', &None)],
            };
            for (mark, line) in shown {
                if let Some(line) = line {
                    _ = writeln!(out, "{mark} {:depth$}{}", "", hide_secrets(line));
                }
            }
            *out += &inside;
        }
    }
}
