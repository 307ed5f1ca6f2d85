//! The operator's shell. It knows the daemons' commands, and holds no state of theirs: each line
//! becomes calls of the gRPC API.

mod candidate;
mod configure;
mod interpreter;
mod logs;
mod pipe;
mod reload;
mod support;
mod terminal;

use std::io::{self, BufRead, IsTerminal, Write};

use anyhow::Result;
use weft_access::Destination;
use weft_runtime::{Member, RunDir, block_on};

use interpreter::{Flow, Interpreter};
pub use reload::Reload;
pub use support::Support;

/// Operate a router, as with vtysh
#[derive(Debug, clap::Args)]
pub struct Shell {
    #[command(flatten)]
    pub router: Destination,
    /// Run this command and exit; may be repeated
    #[arg(short, long = "command", value_name = "COMMAND")]
    pub commands: Vec<String>,
}

impl Shell {
    /// Commands that are not typed at a terminal stop at the first that fails.
    pub fn run(self, members: &[Member]) -> Result<()> {
        let mut interpreter = Interpreter::new(self.router.open()?, members);
        let lines: Box<dyn Iterator<Item = io::Result<String>>> = if !self.commands.is_empty() {
            Box::new(self.commands.iter().flat_map(|text| text.lines()).map(|line| Ok(line.into())))
        } else if io::stdin().is_terminal() {
            return terminal::converse(interpreter);
        } else {
            Box::new(io::stdin().lock().lines())
        };
        block_on(async {
            for line in lines {
                if interpreter.execute(&line?).await? == Flow::Exit {
                    break;
                }
            }
            interpreter.leave()
        })
    }
}

/// Every command, as the page docs/commands.md; or examples of the shell's own.
pub fn print_reference(members: &[Member], as_examples: bool) -> Result<()> {
    let interpreter = Interpreter::new(RunDir::new(""), members);
    let text = if as_examples { interpreter.examples() } else { interpreter.reference() };
    Ok(write!(io::stdout(), "{text}")?)
}
