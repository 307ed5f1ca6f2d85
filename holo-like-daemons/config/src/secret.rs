//! Keeps keys out of what is shown. In a statement, the `KEY` variable says where one is. A line
//! that is mistyped fits no pattern, so there a key is known by its looks, or by the words before it.

use std::ops::Range;

use crate::matcher::{abbreviates, span_of};

/// Stands in a key's place.
pub(crate) const HIDDEN: &str = "<hidden>";

const BEFORE_PASSWORDS: [&str; 5] =
    ["password", "key-string", "authentication-key", "message-digest-key", "hash-algo"];

/// The line, without whatever may be a key.
pub fn hide_keys(line: &str) -> String {
    let mut hidden = line.to_string();
    places(line).into_iter().rev().for_each(|place| hidden.replace_range(place, HIDDEN));
    hidden
}

/// The same for a message, in which what was typed is quoted.
pub(crate) fn hide_quoted_keys(message: &str) -> String {
    let (own, quoted) = message.split_at(message.find('`').unwrap_or(message.len()));
    own.to_string() + &hide_keys(quoted)
}

/// Where a part of the line lies once its keys are hidden.
pub(crate) fn span_when_hidden(line: &str, span: Range<usize>) -> Range<usize> {
    places(line).into_iter().rev().fold(span, |span, key| {
        let moved = |at: usize, inside: usize| match at {
            _ if at <= key.start => at,
            _ if at < key.end => inside,
            _ => at - key.len() + HIDDEN.len(),
        };
        moved(span.start, key.start)..moved(span.end, key.start + HIDDEN.len())
    })
}

/// Whether a file with this text must be closed to other users.
pub fn holds_secrets(text: &str) -> bool {
    text.lines().any(|line| password_start(line).is_some())
        || text.split_whitespace().any(looks_like_key)
}

/// The text without keys, and without the passwords that `show running-config` has, as FRR's does.
pub fn hide_secrets(text: &str) -> String {
    let hide = |line: &str| match password_start(line) {
        Some(start) => {
            hide_keys(&line[..start]) + HIDDEN + if line.ends_with('\n') { "\n" } else { "" }
        }
        None => hide_keys(line),
    };
    text.split_inclusive('\n').map(hide).collect()
}

/// All that follows one of `BEFORE_PASSWORDS` counts as the password.
fn password_start(line: &str) -> Option<usize> {
    let mut words = line.split_whitespace();
    let is_rip = line.to_ascii_lowercase().contains("authentication string");
    let marks = || BEFORE_PASSWORDS.into_iter().chain(is_rip.then_some("string"));
    words.find(|word| marks().any(|own| word.eq_ignore_ascii_case(own)))?;
    words.next().map(|word| span_of(line, word).start)
}

fn places(text: &str) -> Vec<Range<usize>> {
    let mut places: Vec<Range<usize>> = Vec::new();
    for command in text.split('`') {
        let (mut is_association, mut is_key) = (false, false);
        for word in command.split_whitespace() {
            // What follows an association's key may be more of it.
            is_key = is_key && is_association || looks_like_key(word);
            if is_key {
                places.push(span_of(text, word));
            }
            is_key |= is_association && abbreviates(word, "key");
            is_association |= word.starts_with("0x")
                || ["spi", "inbound", "outbound"].iter().any(|own| word.eq_ignore_ascii_case(own));
        }
    }
    places
}

/// More digits than any number or address has in a row, even with a slip among them.
fn looks_like_key(word: &str) -> bool {
    word.split(|c: char| !c.is_ascii_alphanumeric()).any(|run| {
        let digits = run.bytes().filter(u8::is_ascii_hexdigit).count();
        digits >= if run.starts_with("0x") || run.starts_with("0X") { 13 } else { 28 }
    })
}
