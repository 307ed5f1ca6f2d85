//! Lines that between them use every word of every command, for tests and for the baseline of what
//! must keep working.

use crate::command::{Context, Role};
use crate::common::ROOT;
use crate::grammar::Grammar;
use crate::pattern::{Node, Pattern, Token};

impl Pattern {
    /// Each choice is taken, each option both given and left out, and each range at both ends.
    pub fn examples(&self) -> Vec<String> {
        sequence(&self.0)
    }
}

/// As many lines as its richest part needs.
fn sequence(nodes: &[Node]) -> Vec<String> {
    let parts = Vec::from_iter(nodes.iter().map(forms));
    let line = |number: usize| {
        let words = parts.iter().map(|forms| &*forms[number % forms.len()]);
        Vec::from_iter(words.filter(|it| !it.is_empty())).join(" ")
    };
    (0..parts.iter().map(Vec::len).max().unwrap_or(1)).map(line).collect()
}

fn forms(node: &Node) -> Vec<String> {
    let or_nothing = |forms: Vec<String>| [vec![String::new()], forms].concat();
    match node {
        Node::Leaf(leaf) => match leaf.token {
            Token::Keyword(word) => vec![word.into()],
            Token::Variable(variable) => variable.examples(),
        },
        Node::Choice(ways) => ways.iter().flat_map(|way| sequence(way)).collect(),
        Node::Optional(nodes) => or_nothing(sequence(nodes)),
        Node::AnyOrder(ways) => or_nothing(ways.iter().flat_map(|way| sequence(way)).collect()),
    }
}

impl Grammar {
    /// Each example of each command, after the headers of its blocks. They are well formed, but
    /// need not make sense.
    pub fn examples(&self) -> Vec<Vec<String>> {
        let mut examples = Vec::new();
        let mut blocks: Vec<(Context, Vec<String>)> = vec![(ROOT, Vec::new())];
        let mut next = 0;
        while let Some((context, headers)) = blocks.get(next).cloned() {
            next += 1;
            for rule in self.rules.iter().filter(|rule| rule.spec.context == context) {
                let under = |line: String| [headers.clone(), vec![line]].concat();
                let lines = rule.pattern.examples();
                match rule.spec.role {
                    Role::Unsupported | Role::Exit | Role::End => continue,
                    Role::Sweep => {
                        examples.extend(lines.iter().map(|it| under(format!("no {it}"))))
                    }
                    _ => examples.extend(lines.iter().cloned().map(under)),
                }
                if let Role::Block(inner) = rule.spec.role
                    && blocks.iter().all(|(known, _)| *known != inner)
                {
                    blocks.extend(lines.into_iter().next().map(|header| (inner, under(header))));
                }
            }
        }
        examples
    }
}
