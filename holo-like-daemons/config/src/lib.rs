//! The command grammar, and config as a value.
//!
//! A daemon lists its [`Command`]s once. Parsing, `no` forms, help, completion, printing and the
//! command reference all come from that list. Lines of text edit a [`Document`], a tree of
//! statements in canonical order; the daemon's typed [`Configuration`] is built afresh from the
//! whole tree, so it cannot depend on the order in which the lines came.
//!
//! A command's pattern is written as in FRR's manual:
//!
//! | | |
//! |---|---|
//! | `cost` | a keyword |
//! | `(1-65535)`, `A.B.C.D`, `IFNAME` | a variable; `variable.rs` lists them |
//! | `KEY` | a secret variable: hidden wherever config is shown or quoted |
//! | `RT$targets...` | one or more |
//! | `<a\|b>`, `[a]`, `{a\|b}` | one of; optional; any of these or none, in any order |
//! | `X@name` | part of the statement's key: lines with different keys stand side by side |
//! | `X$name` | a value: a later line replaces it, and the `no` form may leave it out |
//!
//! A name may follow a keyword, which makes it a flag, or a `<choice>`. Keywords without a name
//! are mere spelling: `[ospf] router-id` takes both forms and prints the longer.

mod command;
mod common;
mod diff;
mod document;
mod editor;
mod examples;
mod frr;
mod grammar;
mod matcher;
mod pattern;
mod problem;
mod secret;
mod source;
mod store;
mod typed;
mod variable;
mod yaml;

#[cfg(test)]
mod tests;

pub use command::{Command, Context};
pub use common::{INTERFACE, ROOT, VRF};
pub use document::Document;
pub use editor::{Editor, Entered, Refused};
pub use grammar::{Dialect, Grammar};
pub use matcher::{Args, Suggestion, choose, suggest};
pub use pattern::Pattern;
pub use problem::{Problem, Problems};
pub use secret::{hide_keys, hide_secrets, holds_secrets};
pub use source::Source;
pub use store::{Draft, keep_earlier, write_file};
pub use typed::{Configuration, Line};
