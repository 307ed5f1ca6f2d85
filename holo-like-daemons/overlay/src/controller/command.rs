//! `weft controller`, and its commands for certificates.

use std::fs::DirBuilder;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tokio::net::TcpListener;
use weft_access::write_secret;
use weft_config::write_file;
use weft_runtime::{RunDir, StateDir};

use super::fleet::Search;
use super::store::etcd::{Etcd, Location};
use super::store::{Embedded, Store};
use super::{ADMIN, Controller, Timing};
use crate::pki::{Authority, Credential, Role};
use crate::words::Name;

pub(crate) const PORT: u16 = 8771;
/// In the run folder, for `weft overlay` on the same machine.
pub(crate) const OPERATOR_FILE: &str = "operator.pem";
pub(crate) const ADDRESS_FILE: &str = "controller.address";

const AUTHORITY: &str = "authority.pem";
const OWN: &str = "controller.pem";
const ADMINS: &str = "admin.pem";

/// Place overlays on machines, and keep them running
#[derive(Debug, clap::Args)]
pub struct ControllerCommand {
    #[command(subcommand)]
    action: Option<Action>,
    /// Where `weft overlay` reaches it
    #[arg(long, value_name = "ADDRESS:PORT", default_value_t = (Ipv4Addr::LOCALHOST, PORT).into())]
    listen: SocketAddr,
    /// Share the plans with other controllers, in etcd://HOST:PORT [default: a file in the state folder]
    #[arg(long, value_name = "URL")]
    store: Option<Location>,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    timing: Timing,
    #[command(flatten)]
    web: crate::web::Options,
    #[command(flatten)]
    folders: Folders,
}

#[derive(Debug, clap::Args)]
struct Folders {
    #[command(flatten)]
    run_dir: RunDir,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make the certificate authority, and the credentials of the controller and of the user admin
    Init(Folders),
    /// Print a new credential for a machine, or for a user
    Enroll {
        /// The machine's host name, without its domain
        name: Name,
        /// The name is a user's
        #[arg(long)]
        user: bool,
        /// Limit the user to the routers of this overlay of theirs
        #[arg(long, value_name = "OVERLAY", requires = "user")]
        vpn: Option<Name>,
        /// Write it to a private file instead
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        folders: Folders,
    },
}

impl Folders {
    fn own(&self) -> PathBuf {
        self.state_dir.path(&self.run_dir).join("controller")
    }

    fn existing(&self, file: &str) -> Result<PathBuf> {
        let path = self.own().join(file);
        ensure!(path.exists(), "there is no {}: run `weft controller init` first", path.display());
        Ok(path)
    }
}

fn init(folder: &Path) -> Result<()> {
    ensure!(!folder.join(AUTHORITY).exists(), "{} has an authority already", folder.display());
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.with_context(|| format!("cannot make {}", folder.display()))?;
    let authority = Authority::generate()?;
    for (file, role) in
        [(OWN, Role::Controller), (ADMINS, Role::User(ADMIN.parse().map_err(anyhow::Error::msg)?))]
    {
        write_secret(&folder.join(file), &authority.issue(&role)?.to_pem())?;
    }
    write_secret(&folder.join(AUTHORITY), &authority.to_pem())?;
    println!("The certificates are in {}. Next: weft controller enroll MACHINE", folder.display());
    Ok(())
}

impl ControllerCommand {
    pub fn run(self) -> Result<()> {
        match self.action {
            Some(Action::Init(folders)) => init(&folders.own()),
            Some(Action::Enroll { name, user, vpn, output, folders }) => {
                let role = match vpn {
                    Some(overlay) => Role::Vpn { overlay, owner: name },
                    None if user => Role::User(name),
                    None => Role::Agent(name),
                };
                let text = Authority::read(&folders.existing(AUTHORITY)?)?.issue(&role)?.to_pem();
                match output {
                    Some(path) if Authority::read(&path).is_ok() => {
                        anyhow::bail!("{} is an authority", path.display())
                    }
                    Some(path) => write_secret(&path, &text),
                    None => Ok(std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes())?),
                }
            }
            None => weft_runtime::block_on(self.serve()),
        }
    }

    async fn serve(self) -> Result<()> {
        let Self { listen, store, search, timing, folders, .. } = self;
        ensure!(
            !search.agents.is_empty() || !search.invite_from.is_empty(),
            "it could find no machine: give --invite-from or --agent"
        );
        let credential = Credential::read(&folders.existing(OWN)?)?;
        ensure!(credential.role == Role::Controller, "{OWN} is not a controller's credential");
        let web = self.web.check(&folders.own())?;
        weft_runtime::start_logging("controller")?;
        let (stopped, _claim) =
            (weft_runtime::termination()?, folders.run_dir.claim("controller")?);
        let lead = async |store: Box<dyn Store>, credential| {
            let controller = Controller::open(store, credential, search, timing).await?;
            let listener = TcpListener::bind(listen)
                .await
                .with_context(|| format!("cannot listen on {listen}"))?;
            if let Some(web) = web {
                tokio::spawn(web.listen(controller.clone()).await?.1);
            }
            leave_directions(&folders, listener.local_addr()?)?;
            tracing::info!("the controller has started");
            controller.serve(listener).await
        };
        let run = async {
            let Some(location) = store else {
                return lead(
                    Box::new(Embedded::open(&folders.own().join("store.redb"))?),
                    credential,
                )
                .await;
            };
            let etcd = Etcd::campaign(&location, &credential.secret()?).await?;
            tokio::select! {
             outcome = lead(Box::new(etcd.clone()), credential) => outcome,
             reason = etcd.lead() => Err(reason.context("this controller leads no longer")),
            }
        };
        tokio::select! {
            outcome = run => outcome,
            () = stopped => Ok(()),
        }
    }
}

/// So that `weft overlay` needs no flags on this machine.
fn leave_directions(folders: &Folders, mut address: SocketAddr) -> Result<()> {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    let run_dir = folders.run_dir.path();
    if let Ok(admin) = Credential::read(&folders.own().join(ADMINS)) {
        write_secret(&run_dir.join(OPERATOR_FILE), &admin.to_pem())?;
    }
    Ok(write_file(&run_dir.join(ADDRESS_FILE), &format!("{address}\n"))?)
}
