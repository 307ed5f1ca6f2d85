//! Runs one line, in either of the shell's two modes.

use std::fmt::Write as _;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use weft_config::{Args, Entered, Pattern, Suggestion};
use weft_runtime::output::Table;
use weft_runtime::{Member, Query, RunDir};

use crate::candidate::Candidate;
use crate::configure::{Place, Router};
use crate::pipe::Pipe;

#[derive(Clone, Copy)]
enum Builtin {
    Configure,
    ConfigurePrivately,
    ShowDiff,
    Commit,
    Rollback,
    Monitor,
    ShowLogging,
    LogLevel,
    ShowMetrics,
    ShowConfig,
    /// The statements that start with these words.
    ShowPart(&'static str),
    Save,
    ShowDaemons,
    ShowVersion,
    List,
    Nothing,
    Exit,
}

const BUILTINS: &[(&str, &str, Builtin)] = &[
    ("configure [terminal]", "Change the config; each line acts at once", Builtin::Configure),
    (
        "configure private",
        "Change the config; nothing acts until `commit`",
        Builtin::ConfigurePrivately,
    ),
    ("show diff", "What `commit` would change", Builtin::ShowDiff),
    (
        "commit [confirmed (1-1440)$minutes]",
        "Make all private changes or none; `confirmed` undoes them unless `commit` follows in so many minutes",
        Builtin::Commit,
    ),
    (
        "rollback",
        "Discard the private changes or, if there are none, undo the last commit or reload",
        Builtin::Rollback,
    ),
    (
        "show running-config [NAME$daemon] [with-keys$keys]",
        "The config in force; ESP's keys are hidden unless asked for",
        Builtin::ShowConfig,
    ),
    ("show route-map [NAME$name]", "Route maps", Builtin::ShowPart("route-map")),
    ("show ip prefix-list [NAME$name]", "Prefix lists", Builtin::ShowPart("ip prefix-list")),
    ("show ipv6 prefix-list [NAME$name]", "Prefix lists", Builtin::ShowPart("ipv6 prefix-list")),
    ("show ip access-list [NAME$name]", "Access lists", Builtin::ShowPart("access-list")),
    ("show ipv6 access-list [NAME$name]", "Access lists", Builtin::ShowPart("ipv6 access-list")),
    ("show key chain [NAME$name]", "Key chains", Builtin::ShowPart("key chain")),
    ("write terminal", "The config in force", Builtin::ShowConfig),
    ("write [memory|file]", "Save the config", Builtin::Save),
    ("copy running-config startup-config", "Save the config", Builtin::Save),
    ("show daemons", "The daemons that are running", Builtin::ShowDaemons),
    ("monitor [json$json]", "Events of all daemons, as they happen", Builtin::Monitor),
    ("show logging [json$json]", "Each daemon's last thousand events", Builtin::ShowLogging),
    (
        "log-level WORD$filter [NAME$daemon]",
        "Log down to this level, until the daemon ends",
        Builtin::LogLevel,
    ),
    ("show log-level", "What each daemon logs", Builtin::LogLevel),
    ("show metrics", "What Prometheus would be told", Builtin::ShowMetrics),
    ("show version", "Weft's version", Builtin::ShowVersion),
    ("list", "Every command of this mode", Builtin::List),
    ("<enable|end|terminal length (0-512)>", "Kept for scripts; has no effect", Builtin::Nothing),
    ("<exit|quit>", "Leave the shell", Builtin::Exit),
];

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Continue,
    Exit,
}

pub(crate) struct Interpreter {
    router: Router,
    builtins: Vec<Pattern>,
    queries: Vec<(&'static str, Query)>,
    /// `None` outside `configure`.
    place: Option<Place>,
    /// It outlasts `end`, which pasted config may have.
    candidate: Option<Candidate>,
}

impl Interpreter {
    pub(crate) fn new(run_dir: RunDir, members: &[Member]) -> Self {
        let queries_of = |member: &Member| {
            let daemon = member.name;
            (member.queries)().into_iter().map(move |query| (daemon, query))
        };
        Self {
            router: Router::new(run_dir, members),
            builtins: BUILTINS.iter().map(|(pattern, ..)| Pattern::new(pattern)).collect(),
            queries: members.iter().flat_map(queries_of).collect(),
            place: None,
            candidate: None,
        }
    }

    pub(crate) async fn hostname(&self) -> Result<String> {
        let config = self.router.config_text(None, false).await?;
        Ok(config.lines().find_map(|line| line.strip_prefix("hostname ")).unwrap_or("weft").into())
    }

    fn has_changes(&self) -> bool {
        self.candidate.as_ref().is_some_and(|it| !it.is_empty())
    }

    pub(crate) fn leave(&self) -> Result<()> {
        ensure!(!self.has_changes(), "the private changes were not committed, and are discarded");
        Ok(())
    }

    /// After a commit or a rollback, private config goes on from what runs.
    async fn renew_candidate(&mut self) -> Result<()> {
        if self.candidate.is_some() {
            self.candidate = Some(Candidate::new(&self.router).await?);
        }
        Ok(())
    }

    /// As in `config-router`.
    pub(crate) fn mode(&self) -> Option<&'static str> {
        self.place.as_ref().map(|place| place.context.prompt)
    }

    /// The commands outside `configure`, with their help: the shell's own, then the daemons'.
    fn commands(&self) -> impl Iterator<Item = (&Pattern, &str)> {
        let builtins = self.builtins.iter().zip(BUILTINS.iter().map(|(_, help, _)| *help));
        builtins.chain(self.queries.iter().map(|(_, query)| (&query.pattern, query.help)))
    }

    pub(crate) fn suggest(&self, line: &str) -> Vec<Suggestion> {
        match (&self.place, self.escape(line)) {
            (Some(place), None) => self.router.grammar.suggest(place.context, line),
            (_, escaped) => weft_config::suggest(
                &self.commands().collect::<Vec<_>>(),
                escaped.unwrap_or(line),
                false,
            ),
        }
    }

    /// The command in a line that is not config, although it may be typed among config.
    fn escape<'a>(&self, line: &'a str) -> Option<&'a str> {
        match line.trim_start().split_once(' ').unwrap_or((line.trim(), "")) {
            ("do", command) => Some(command),
            (
                "show" | "sho" | "write" | "ping" | "traceroute" | "clear" | "commit" | "rollback",
                _,
            ) => Some(line),
            _ => None,
        }
    }

    pub(crate) async fn execute(&mut self, line: &str) -> Result<Flow> {
        let mut out = io::BufWriter::new(io::stdout());
        let flow = self.dispatch(line, &mut out).await;
        out.flush()?;
        flow
    }

    pub(crate) async fn dispatch(&mut self, line: &str, out: &mut dyn Write) -> Result<Flow> {
        if line.trim().is_empty() || line.trim_start().starts_with(['!', '#']) {
            return Ok(Flow::Continue);
        }
        if let Some(begun) = line.strip_suffix('?') {
            let mut table = Table::new(&[]);
            self.suggest(begun).iter().for_each(|next| table.row(&[&"", &next.word, &next.help]));
            match table.to_string().trim_start_matches('\n') {
                "" => writeln!(out, "  No command goes on from here")?,
                help => write!(out, "{help}")?,
            }
            return Ok(Flow::Continue);
        }
        let escaped = self.escape(line);
        if let (Some(place), None) = (&self.place, escaped) {
            let line = if line.trim() == "quit" { "exit" } else { line };
            let (entered, place) = self.router.read(place, line)?;
            let place = (entered != Entered::End).then_some(place);
            match &mut self.candidate {
                Some(candidate) => candidate.enter(&self.router, entered).await?,
                None => self.router.change(entered).await?,
            }
            self.place = place;
            return Ok(Flow::Continue);
        }
        let line = escaped.unwrap_or(line);
        match line.split_once('|') {
            Some((command, words)) => self.run(command, &mut Pipe::new(words, out)?).await,
            None => self.run(line, out).await,
        }
    }

    async fn run(&mut self, command: &str, out: &mut dyn Write) -> Result<Flow> {
        let patterns = self.commands().map(|(pattern, _)| pattern);
        let (index, args) = weft_config::choose(patterns, command)?;
        if let Some((_, _, builtin)) = BUILTINS.get(index) {
            return self.run_builtin(*builtin, &args, out).await;
        }
        let (daemon, query) = &self.queries[index - BUILTINS.len()];
        query.run(&self.router.run_dir, daemon, &args, out).await?;
        Ok(Flow::Continue)
    }

    async fn run_builtin(
        &mut self,
        builtin: Builtin,
        args: &Args,
        out: &mut dyn Write,
    ) -> Result<Flow> {
        match builtin {
            Builtin::Configure => {
                ensure!(
                    !self.has_changes(),
                    "there are private changes: `commit` or `rollback` first"
                );
                (self.place, self.candidate) = (Some(Place::TOP), None);
            }
            Builtin::ConfigurePrivately => {
                if !self.has_changes() {
                    self.candidate = Some(Candidate::new(&self.router).await?);
                }
                self.place = Some(Place::TOP);
            }
            Builtin::ShowDiff => {
                if let Some(candidate) = &self.candidate {
                    write!(out, "{}", candidate.diff(&self.router).await?)?;
                }
            }
            Builtin::Commit => {
                let minutes = args.optional("minutes")?.unwrap_or(0);
                if self.router.commit(self.candidate.as_ref(), minutes).await? && minutes > 0 {
                    writeln!(
                        out,
                        "This is rolled back in {minutes} min, unless `commit` confirms it"
                    )?;
                }
                self.renew_candidate().await?;
            }
            Builtin::Rollback => {
                match self.has_changes() {
                    true => writeln!(out, "The private changes are discarded")?,
                    false => self.router.roll_back(out).await?,
                }
                self.renew_candidate().await?;
                // The block that was open may be gone.
                self.place = self.place.take().map(|_| Place::TOP);
            }
            Builtin::Monitor => self.router.monitor(args.has("json"), out).await?,
            Builtin::ShowLogging => self.router.show_logging(args.has("json"), out).await?,
            Builtin::LogLevel => {
                self.router.log_level(args.text("filter"), args.text("daemon"), out).await?
            }
            Builtin::ShowMetrics => {
                self.router.all_running().await?;
                write!(
                    out,
                    "{}",
                    weft_metrics::collect(&self.router.run_dir, &self.router.daemons).await
                )?;
            }
            Builtin::ShowConfig => {
                let text = self.router.config_text(args.text("daemon"), args.has("keys")).await?;
                write!(out, "{text}")?;
            }
            Builtin::ShowPart(words) => {
                let start = format!("{words} {}", args.text("name").unwrap_or_default());
                let start = start.trim_end().to_string() + " ";
                let mut is_inside = false;
                for line in self.router.config_text(None, false).await?.lines() {
                    is_inside = format!("{line} ").starts_with(&start)
                        || is_inside && line.starts_with(' ');
                    if is_inside {
                        writeln!(out, "{line}")?;
                    }
                }
            }
            Builtin::Save => {
                for file in self.router.save().await? {
                    writeln!(out, "Saved {file}")?;
                }
            }
            Builtin::ShowDaemons => {
                self.router.all_running().await?;
                for daemon in &self.router.daemons {
                    for (vrf, _) in self.router.run_dir.processes(daemon).await {
                        let scope = vrf.map(|vrf| format!(" --vrf {vrf}")).unwrap_or_default();
                        writeln!(out, "{daemon}{scope}")?;
                    }
                }
            }
            Builtin::ShowVersion => writeln!(out, "Weft {}", env!("CARGO_PKG_VERSION"))?,
            Builtin::List => {
                self.commands().try_for_each(|(pattern, _)| writeln!(out, "  {pattern}"))?
            }
            Builtin::Nothing => {}
            Builtin::Exit => return Ok(Flow::Exit),
        }
        Ok(Flow::Continue)
    }

    pub(crate) fn examples(&self) -> String {
        self.commands().flat_map(|(pattern, _)| pattern.examples()).map(|it| it + "\n").collect()
    }

    pub(crate) fn reference(&self) -> String {
        let mut page = String::from(include_str!("reference.md"));
        for (pattern, help) in self.commands() {
            let _ = writeln!(page, "| `{}` | {help} |", pattern.to_string().replace('|', "\\|"));
        }
        page + "\n## Config\n" + &self.router.grammar.reference()
    }
}
