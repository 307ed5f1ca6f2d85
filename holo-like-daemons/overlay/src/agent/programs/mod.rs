//! The overlays' own control programs: one in each table of each router.
//!
//! | | |
//! |---|---|
//! | `process` | starts one, holds it to its share of the processor, and keeps its output |
//! | `confine` | what that process does to itself before it becomes the program |

mod confine;
mod process;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::net::UnixListener;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;
use tracing::warn;
use weft_access::{MOST_STREAMS, vpn_service};
use weft_proto::v1::OverlayProgram;
use weft_runtime::RunDir;
use weft_types::VrfName;

pub use confine::Confine;

use super::keeper::Keeper;
use super::vpn::{Gate, Tenure};
use crate::words::Name;

/// In the run folder: the programs' sockets, and the place on which each mounts its root.
const FOLDER: &str = "programs";
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// What the machine's owner allows.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Allowance {
    /// Run this user's control programs; may be repeated [default: nobody's]
    #[arg(long = "allow-programs", value_name = "USER")]
    pub programmers: Vec<Name>,
    /// The most programs, of all overlays together
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub max_programs: u32,
    /// The address space of each
    #[arg(long, value_name = "MIB", default_value_t = 256, value_parser = 16..=1 << 20)]
    pub program_memory: i64,
    /// The share of one core that each may use
    #[arg(long, value_name = "PERCENT", default_value_t = 10, value_parser = 1..=100)]
    pub program_cpu: i64,
}

impl Allowance {
    pub(super) fn allows(&self, requester: &str) -> bool {
        self.programmers.iter().any(|name| name.as_str() == requester)
    }
}

pub(super) type Report = Arc<Mutex<OverlayProgram>>;

/// A program that differs in any of this is started anew.
#[derive(Clone, PartialEq)]
struct Order {
    tenure: Tenure,
    text: Arc<str>,
}

fn socket_name(vrf: VrfName) -> String {
    format!("{FOLDER}/{vrf}.sock")
}

fn orders(keeper: &Keeper) -> BTreeMap<VrfName, Order> {
    let mut orders = BTreeMap::new();
    for held in keeper.holdings().by_name.values() {
        if let (Some(text), Ok(overlay), Ok(owner)) =
            (&held.part.program, held.part.name.parse(), held.part.requester.parse())
        {
            let (tenure, text) = (Tenure { overlay, owner, only: None }, Arc::from(&**text));
            orders.extend(held.rendering.programs.iter().map(|&vrf| {
                let tenure = Tenure { only: Some(vrf), ..tenure.clone() };
                (vrf, Order { tenure, text: Arc::clone(&text) })
            }));
        }
    }
    orders
}

/// Keeps the programs in line with what the machine holds.
pub(super) async fn keep(keeper: Arc<Keeper>, run_dir: RunDir) {
    // A program ends when its sender is dropped.
    let mut running = BTreeMap::<VrfName, (Order, oneshot::Sender<()>)>::new();
    loop {
        let wanted = orders(&keeper);
        for (vrf, _) in running.extract_if(.., |vrf, (order, _)| wanted.get(vrf) != Some(order)) {
            keeper.reports.lock().remove(&vrf);
            _ = fs::remove_file(run_dir.path().join(socket_name(vrf)));
        }
        for (vrf, order) in wanted {
            running.entry(vrf).or_insert_with(|| {
                let (alive, ended) = oneshot::channel();
                let report = OverlayProgram { vrf: vrf.to_string(), ..OverlayProgram::default() };
                let (keeper, run_dir) = (keeper.clone(), run_dir.clone());
                let runner = Runner { keeper, run_dir, vrf, report: Arc::new(report.into()) };
                runner.keeper.reports.lock().insert(vrf, runner.report.clone());
                tokio::spawn(runner.run(order.clone(), ended));
                (order, alive)
            });
        }
        keeper.changed.notified().await;
    }
}

struct Runner {
    keeper: Arc<Keeper>,
    run_dir: RunDir,
    vrf: VrfName,
    report: Report,
}

impl Runner {
    async fn run(self, order: Order, ended: oneshot::Receiver<()>) {
        tokio::select! {
            biased;
            _ = ended => {}
            Err(error) = self.serve_and_repeat(order) => self.note(format!("{error:#}")),
        }
    }

    async fn serve_and_repeat(&self, Order { tenure, text }: Order) -> Result<()> {
        // The owner may have changed their mind since the part was taken.
        let is_allowed = self.keeper.limits.programs.allows(tenure.owner.as_str());
        anyhow::ensure!(is_allowed, "the machine's owner does not allow it");
        let callers = UnixListenerStream::new(self.listen().context("cannot make its socket")?);
        let mut server = Server::builder().max_concurrent_streams(MOST_STREAMS);
        let server = server
            .add_service(vpn_service(Gate { keeper: self.keeper.clone(), tenure: Some(tenure) }));
        tokio::select! {
            outcome = server.serve_with_incoming(callers) => Ok(outcome?),
            () = self.repeat(text) => Ok(()),
        }
    }

    /// Open to the program's user, in a folder that is closed to all.
    fn listen(&self) -> std::io::Result<UnixListener> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.run_dir.path().join(FOLDER))?;
        let path = self.run_dir.socket(&socket_name(self.vrf))?;
        _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(path, Permissions::from_mode(0o666)).map(|()| listener)
    }

    async fn repeat(&self, text: Arc<str>) {
        let (mut pause, allowance) = (Duration::ZERO, &self.keeper.limits.programs);
        loop {
            let started = Instant::now();
            let confine = Confine::command(&self.run_dir, self.vrf, allowance.program_memory);
            let share = allowance.program_cpu as u32;
            let ending = process::run(confine, text.clone(), share, self.report.clone()).await;
            self.note(ending.unwrap_or_else(|error| format!("{error:#}")));
            pause = if started.elapsed() > LONGEST_PAUSE { Duration::ZERO } else { pause };
            pause = (pause * 2).clamp(Duration::from_secs(1), LONGEST_PAUSE);
            tokio::time::sleep(pause).await;
        }
    }

    fn note(&self, ending: String) {
        warn!("the program of {} is not running: {ending}", self.vrf);
        let mut report = self.report.lock();
        (report.running, report.ending) = (false, Some(ending));
    }
}
