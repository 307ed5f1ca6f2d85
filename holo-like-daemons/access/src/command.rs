//! `weft credential`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use weft_types::VrfName;

use crate::pki::{Authority, write_secret};
use crate::role::{Names, Right, Role};

/// Make the certificates for routers' APIs on TCP
#[derive(Debug, clap::Args)]
pub struct CredentialCommand {
    #[command(subcommand)]
    action: Action,
    /// The certificate authority. Whoever can read it can be anyone
    #[arg(long, global = true, value_name = "FILE", default_value = "authority.pem")]
    authority: PathBuf,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make the certificate authority
    Init,
    /// Make a router's credential, for `weft run --credential`
    Router {
        /// Each name or address that users will give to `--connect`
        #[arg(required = true, value_name = "HOST")]
        names: Vec<String>,
        /// Where to write it
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Make a user's credential, which is good on all routers of the authority
    User {
        /// As the log will have it
        name: String,
        #[command(flatten)]
        rights: Rights,
        /// Where to write it
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Rights {
    /// May do anything
    #[arg(long)]
    admin: bool,
    /// May look at everything but secrets and packets, and may ping
    #[arg(long)]
    read_only: bool,
    /// May use the service Vpn in this VRF, and nothing else
    #[arg(long, value_name = "NAME")]
    vrf: Option<VrfName>,
}

/// A key that is overwritten cannot be had again.
fn write_new(path: &std::path::Path, text: &str) -> Result<()> {
    ensure!(!path.exists(), "{} exists already: remove it first", path.display());
    write_secret(path, text)
}

impl CredentialCommand {
    pub fn run(self) -> Result<()> {
        let (role, output) = match self.action {
            Action::Init => return write_new(&self.authority, &Authority::generate()?.to_pem()),
            Action::Router { names, output } => (Role::Router(Names(names)), output),
            Action::User { name, rights: Rights { admin, vrf, .. }, output } => {
                ensure!(!name.contains('.'), "a user's name has no dot: use `-` or `_`");
                ensure!(vrf.is_none_or(|it| !it.is_default()), "the default VRF is no VPN's");
                let general = if admin { Right::Admin } else { Right::ReadOnly };
                (Role::User(name, vrf.map_or(general, Right::Vpn)), output)
            }
        };
        let issued = Authority::read(&self.authority)?.issue(&role)?;
        write_new(&output, &issued.to_pem())
    }
}
