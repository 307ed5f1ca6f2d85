//! `weft reload`

use anyhow::Result;
use weft_access::Destination;
use weft_proto::v1::ReloadRequest;
use weft_proto::v1::daemon_client::DaemonClient;
use weft_runtime::{Member, block_on};

use crate::candidate::print_changes;
use crate::configure::Router;

/// Apply the differences between the config files and what runs, all or nothing
#[derive(Debug, clap::Args)]
pub struct Reload {
    #[command(flatten)]
    router: Destination,
    /// Only check the files, and print the differences
    #[arg(long)]
    dry_run: bool,
}

impl Reload {
    /// Daemons that were started by hand have no one to take a change back, so all check first.
    pub fn run(self, members: &[Member]) -> Result<()> {
        let router = Router::new(self.router.open()?, members);
        block_on(async {
            let (supervisor, by_hand) = router.keepers_of_files().await?;
            let reload = async |dry_run| {
                let (request, mut changes) = (ReloadRequest { dry_run }, Vec::new());
                if let Some(mut supervisor) = supervisor.clone() {
                    changes.push(supervisor.reload(request).await?.into_inner());
                }
                for channel in &by_hand {
                    let mut daemon =
                        DaemonClient::new(channel.clone()).max_decoding_message_size(usize::MAX);
                    changes.push(daemon.reload(request).await?.into_inner());
                }
                anyhow::Ok(changes)
            };
            if !self.dry_run && !by_hand.is_empty() {
                reload(true).await?;
            }
            let changes = reload(self.dry_run).await?;
            changes.iter().try_for_each(|it| print_changes(it, &mut std::io::stdout()))
        })
    }
}
