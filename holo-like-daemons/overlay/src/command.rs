//! `weft overlay`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use ipnet::Ipv4Net;
use serde::Serialize;
use tonic::transport::Channel;
use tonic::{Code, Streaming};
use weft_config::Source;
use weft_proto::v1::controller_client::ControllerClient;
use weft_proto::v1::{self, Empty};
use weft_runtime::{RunDir, explain};

use crate::agent::MAX_MESSAGE_BYTES;
use crate::controller::{ADDRESS_FILE, OPERATOR_FILE, PORT};
use crate::pki::{Credential, Role};
use crate::spec::Spec;
use crate::view::{View, write_output};
use crate::words::{Cipher, Encryption, Name, Rate, Routing, Shape};

type Client = ControllerClient<Channel>;

/// Create, change, watch and destroy overlays
#[derive(Debug, clap::Args)]
#[command(mut_arg("given", |it| it.global(true)))]
pub struct OverlayCommand {
    #[command(subcommand)]
    action: Action,
    /// The controller, as HOST or HOST:PORT [default: the one on this machine]
    #[arg(long, global = true, value_name = "HOST")]
    controller: Option<String>,
    /// A user's credential, from `weft controller enroll --user` [default: admin's, on the controller]
    #[arg(long, global = true, value_name = "FILE")]
    credential: Option<PathBuf>,
    #[command(flatten)]
    run_dir: RunDir,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make an overlay of a regular shape
    Create(Create),
    /// Make an overlay from a file, or change it to match
    Apply { file: PathBuf },
    /// List the overlays
    List(Format),
    /// Show an overlay's nodes and links
    Show {
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Print the last output of an overlay's control programs
    Output { name: Name },
    /// List the machines that the controller has met
    Machines(Format),
    /// Take an overlay off every machine
    Destroy { name: Name },
}

#[derive(Debug, clap::Args)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Its fields are the keys of an overlay file.
#[derive(Debug, clap::Args, Serialize)]
struct Create {
    name: String,
    /// How the routers are joined
    #[arg(long, default_value_t)]
    topology: Shape,
    /// They are called r1 to rN
    #[arg(long, value_name = "N")]
    routers: u32,
    /// They are called h1 to hN, and are spread over the routers
    #[arg(long, value_name = "N")]
    hosts: Option<u32>,
    /// How routes are found
    #[arg(long, default_value_t)]
    routing: Routing,
    /// Encrypt each link, or only from edge to edge
    #[arg(long, default_value_t)]
    encrypt: Encryption,
    /// [default: aes-128-gcm]
    #[arg(long)]
    cipher: Option<Cipher>,
    /// Seconds between changes of keys [default: a day]
    #[arg(long, value_name = "SECONDS")]
    rotate: Option<u32>,
    /// What each link reserves, as in 5mbit
    #[arg(long, value_name = "RATE")]
    bandwidth: Option<Rate>,
    /// The addresses of its nodes and links [default: 10.0.0.0/16]
    #[arg(long, value_name = "PREFIX")]
    addresses: Option<Ipv4Net>,
    /// Build it on this overlay
    #[arg(long, value_name = "NAME")]
    on: Option<Name>,
    /// A script to run on each router, as its control program
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
}

impl OverlayCommand {
    pub fn run(self) -> Result<()> {
        weft_runtime::block_on(async {
            let outcome = self.act().await;
            outcome.map_err(|error| match error.downcast_ref::<tonic::Status>() {
                Some(status)
                    if matches!(
                        status.code(),
                        Code::Unavailable | Code::Unknown | Code::Cancelled
                    ) =>
                {
                    anyhow!("cannot talk to the controller: {}", explain(status))
                }
                _ => error,
            })
        })
    }

    fn connect(&self) -> Result<Client> {
        let beside = |file| self.run_dir.path().join(file);
        let address = match &self.controller {
            Some(host) if host.parse::<std::net::Ipv6Addr>().is_ok() => format!("[{host}]:{PORT}"),
            Some(host) if host.contains(':') => host.clone(),
            Some(host) => format!("{host}:{PORT}"),
            None => std::fs::read_to_string(beside(ADDRESS_FILE)).with_context(|| {
                format!(
                    "no controller runs in {}: name one with --controller",
                    self.run_dir.path().display()
                )
            })?,
        };
        let credential =
            Credential::read(&self.credential.clone().unwrap_or(beside(OPERATOR_FILE)))?;
        let channel = credential.channel(address.trim(), &Role::Controller.dns_name())?;
        Ok(ControllerClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    async fn act(&self) -> Result<()> {
        match &self.action {
            Action::Create(create) => {
                self.apply(Source::new("the request", &serde_json::to_string(create)?), None).await
            }
            Action::Apply { file } => self.apply(Source::read(file)?, Some(file)).await,
            Action::List(format) => format.print(self.connect()?.list(Empty {}).await?.get_ref()),
            Action::Machines(format) => {
                format.print(self.connect()?.list_machines(Empty {}).await?.get_ref())
            }
            Action::Show { name, format } => format.print(
                self.connect()?.show(v1::OverlayName { name: name.to_string() }).await?.get_ref(),
            ),
            Action::Output { name } => {
                let shown =
                    self.connect()?.show(v1::OverlayName { name: name.to_string() }).await?;
                let programs = shown.into_inner().programs;
                anyhow::ensure!(!programs.is_empty(), "{name} runs no program of yours");
                Ok(write_output(&programs, &mut io::stdout().lock())?)
            }
            Action::Destroy { name } => {
                let steps =
                    self.connect()?.destroy(v1::OverlayName { name: name.to_string() }).await?;
                follow(steps.into_inner()).await?;
                Ok(writeln!(io::stdout(), "{name} is destroyed")?)
            }
        }
    }

    /// Without a file, it is `create`.
    async fn apply(&self, source: Source, file: Option<&Path>) -> Result<()> {
        let (must_be_new, folder) = (file.is_none(), file.and_then(Path::parent));
        let fetch = |name: &str| {
            let program = Source::read(&folder.unwrap_or(Path::new("")).join(name));
            program.map(|it| it.text().into()).map_err(|problem| problem.message().into())
        };
        let Spec { settings, nodes, links } =
            Spec::parse(&source, fetch).map_err(|problem| match must_be_new {
                // Nobody has seen the text that the flags make.
                true => anyhow!("{}", problem.message()),
                false => problem.into(),
            })?;
        let request = v1::OverlayRequest {
            text: source.text().into(),
            must_be_new,
            program: settings.program,
        };
        follow(self.connect()?.apply(request).await?.into_inner()).await?;
        Ok(writeln!(
            io::stdout(),
            "{} is deployed: {} nodes, {} links",
            settings.name,
            nodes.len(),
            links.len()
        )?)
    }
}

impl Format {
    fn print(&self, view: &impl View) -> Result<()> {
        let mut out = io::stdout().lock();
        Ok(if self.json { writeln!(out, "{:#}", view.to_json()) } else { view.write(&mut out) }?)
    }
}

/// Each step gets a line, and on a terminal a bar too.
async fn follow(mut steps: Streaming<v1::OverlayProgress>) -> Result<()> {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} machines")?;
    let bar =
        ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    while let Some(v1::OverlayProgress { step, done, total }) = steps.message().await? {
        match (done, total) {
            (_, 0) => bar.suspend(|| eprintln!("{step}")),
            (0, _) => bar.suspend(|| eprintln!("{step} on {total} machines")),
            _ => {}
        }
        if total > 0 {
            bar.set_length(total.into());
            bar.set_position(done.into());
        }
    }
    Ok(())
}
