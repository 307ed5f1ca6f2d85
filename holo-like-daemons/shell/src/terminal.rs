//! Line editing: history, completion with Tab, and help with `?`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result};
use rustyline::completion::Completer;
use rustyline::config::{CompletionType, Config};
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::Validator;
use rustyline::{
    Cmd, ConditionalEventHandler, Context, Editor, Event, EventContext, EventHandler, Helper,
    KeyEvent, RepeatCount,
};
use weft_runtime::{block_on, exit_code};

use crate::interpreter::{Flow, Interpreter};

pub(crate) fn converse(interpreter: Interpreter) -> Result<()> {
    let mut hostname = block_on(interpreter.hostname())?;
    let config = Config::builder().completion_type(CompletionType::List).max_history_size(1000)?;
    let mut editor = Editor::<Interpreter, FileHistory>::with_config(config.build())?;
    let asked = Arc::new(AtomicBool::new(false));
    let question_mark = EventHandler::Conditional(Box::new(QuestionMark(asked.clone())));
    editor.bind_sequence(KeyEvent::from('?'), question_mark);
    editor.set_helper(Some(interpreter));

    // History is a convenience: a home folder that is missing or read-only is no error.
    let history = std::env::home_dir().map(|home: PathBuf| home.join(".weft_history"));
    history.iter().for_each(|file| drop(editor.load_history(file)));

    let mut begun = String::new();
    loop {
        let mode = editor.helper().and_then(Interpreter::mode);
        let prompt =
            format!("{hostname}{}# ", mode.map(|mode| format!("({mode})")).unwrap_or_default());
        let mut line =
            match editor.readline_with_initial(&prompt, (&std::mem::take(&mut begun), "")) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => continue,
                Err(ReadlineError::Eof) => "exit".into(),
                Err(error) => return Err(error.into()),
            };
        if asked.swap(false, Ordering::Relaxed) {
            begun.clone_from(&line);
            line.push('?');
        } else if editor.add_history_entry(weft_config::hide_keys(&line))? {
            history.iter().for_each(|file| drop(editor.append_history(file)));
        }
        let interpreter = editor.helper_mut().context("the shell has lost its interpreter")?;
        let flow = block_on(async {
            tokio::select! {
                flow = interpreter.execute(&line) => flow,
                _ = tokio::signal::ctrl_c() => Ok(Flow::Continue),
            }
        });
        match flow {
            Ok(Flow::Exit) => return interpreter.leave(),
            Ok(Flow::Continue) if line.contains("host") => {
                hostname = block_on(interpreter.hostname()).unwrap_or(hostname);
            }
            other => _ = exit_code(other.map(drop)),
        }
    }
}

/// Ends the line at once, and notes that help was asked for.
struct QuestionMark(Arc<AtomicBool>);

impl ConditionalEventHandler for QuestionMark {
    fn handle(&self, _: &Event, _: RepeatCount, _: bool, _: &EventContext<'_>) -> Option<Cmd> {
        self.0.store(true, Ordering::Relaxed);
        Some(Cmd::AcceptLine)
    }
}

impl Completer for Interpreter {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let begun = &line[..at];
        let keywords = self.suggest(begun).into_iter().filter(|next| next.is_keyword);
        let start = begun.trim_end_matches(|c: char| !c.is_whitespace()).len();
        Ok((start, keywords.map(|next| next.word + " ").collect()))
    }
}

impl Hinter for Interpreter {
    type Hint = String;
}

impl Highlighter for Interpreter {}
impl Validator for Interpreter {}
impl Helper for Interpreter {}
