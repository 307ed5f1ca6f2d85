//! Process 1 of a lab. It builds the lab, reaps its processes, and answers these requests with a
//! descriptor:
//!
//! | | |
//! |---|---|
//! | `user` | the lab's user namespace |
//! | `net NODE`, `mnt NODE`, `uts NODE`, `pid NODE` | a node's namespaces |
//! | `life` | a pipe that closes when the lab has gone |
//! | `down` | the same, and the lab goes |

mod ip;
mod node;
mod routers;

use std::fs::{self, File};
use std::io::{self, PipeReader};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use indexmap::IndexMap;
use nix::mount::MsFlags;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, wait, waitpid};
use nix::unistd::Pid;
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use weft_netns::{End, add_veth};
use weft_runtime::{block_on, descriptor, termination};

use crate::launch::{self, KEEP};
use crate::plan::{Name, Plan};
use crate::running;
use node::Node;
pub(crate) use node::{PRIVATE_FOLDER, search_path};
pub(crate) use routers::WEFT_RUN_DIR;

pub(crate) const NAME: &str = "keeper";
pub(crate) const SOCKET: &str = "keeper.sock";
pub(crate) const PLAN: &str = "plan.json";
pub(crate) const NODES: &str = "nodes";
const SHARED: &str = "shared";

/// Clear of the indexes that the kernel gives to its own devices.
const FIRST_INDEX: u32 = 100;

struct Keeper {
    nodes: IndexMap<Name, Node>,
    life: PipeReader,
    down: Notify,
}

pub(crate) fn run() -> Result<()> {
    // Anywhere else, the signal that ends the lab would reach other people's processes.
    ensure!(std::process::id() == 1, "this is for `weft lab up` to run");
    let line = launch::line_to_caller()?;
    let (life, _alive) = io::pipe()?;
    let claimed = launch::receive(&line).and_then(|plan: Plan| {
        let folder = running::make_folder(&plan.name)?;
        let is_up = |_| anyhow!("lab {0} is up already: `weft lab down {0}` ends it", plan.name);
        Ok((folder.claim(NAME).map_err(is_up)?, folder, plan))
    });
    let Ok((mut claim, folder, plan)) = claimed else {
        launch::report(&line, &claimed);
        return Ok(());
    };
    let outcome = block_on(async {
        line.set_nonblocking(true)?;
        let mut caller = UnixStream::from_std(line.try_clone()?)?;
        let abandoned = async {
            if caller.read_u8().await.is_ok_and(|word| [word] == KEEP) {
                std::future::pending().await
            }
        };
        let live = async {
            let nodes = build(&plan, folder.path()).await?;
            let listener = claim.listen(SOCKET)?;
            launch::report(&line, &Ok(()));
            Arc::new(Keeper { nodes, life: life.try_clone()?, down: Notify::new() })
                .serve(listener)
                .await
        };
        tokio::select! {
            outcome = live => outcome,
            () = abandoned => Ok(()),
            () = termination()? => Ok(()),
        }
    });
    let _ = kill(Pid::from_raw(-1), Signal::SIGKILL);
    while wait().is_ok() {}
    remove_folder(folder.path());
    drop(claim);
    if outcome.is_err() {
        line.set_nonblocking(false)?;
        launch::report(&line, &outcome);
    }
    Ok(())
}

/// Removes what a keeper puts into its folder, and no more, then the folders that are empty.
pub(crate) fn remove_folder(folder: &Path) {
    [NODES, SHARED].iter().for_each(|it| drop(fs::remove_dir_all(folder.join(it))));
    for file in [SOCKET, PLAN, &format!("{NAME}.pid")] {
        let _ = fs::remove_file(folder.join(file));
    }
    folder.ancestors().take(2).for_each(|folder| drop(fs::remove_dir(folder)));
}

async fn build(plan: &Plan, folder: &Path) -> Result<IndexMap<Name, Node>> {
    node::mount("", "/", "", MsFlags::MS_REC | MsFlags::MS_SLAVE)?;
    // A container that hides parts of /proc forbids a new one. The old one serves, except for `ps`.
    let _ = node::mount("proc", "/proc", "proc", node::PLAIN);
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    [NODES, SHARED].iter().for_each(|it| drop(fs::remove_dir_all(folder.join(it))));
    let shared = folder.join(SHARED);
    fs::create_dir_all(shared.join("bin"))?;
    std::os::unix::fs::symlink(std::env::current_exe()?, shared.join("bin/weft"))?;
    fs::write(folder.join(PLAN), serde_json::to_vec(plan)?)?;

    let mut nodes = IndexMap::new();
    for (name, entry) in &plan.nodes {
        let node = Node::new(name, entry.kind, folder.join(NODES).join(name), &shared);
        nodes.insert(name.clone(), node.with_context(|| format!("cannot make {name}"))?);
    }
    for (link, index) in plan.links.iter().zip((FIRST_INDEX..).step_by(2)) {
        let ends = [0, 1].map(|side| End {
            namespace: &nodes[&link.ends[side].node].network,
            name: link.ends[side].port.as_str(),
            index: index + side as u32,
            mac: None,
        });
        let [near, far] = &link.ends;
        (add_veth(&nodes[&near.node].netlink, ends, link.mtu).await)
            .with_context(|| format!("cannot link {near} to {far}"))?;
    }
    let mut starting = Vec::new();
    for (name, node) in &nodes {
        node.raise(plan.ports_of(name)).await.with_context(|| format!("cannot start {name}"))?;
        starting.push(async move {
            let entry = &plan.nodes[name];
            let start = async {
                routers::start(node, entry).await?;
                for command in &entry.exec {
                    node.exec(command).await.with_context(|| format!("`{command}` failed"))?;
                }
                anyhow::Ok(())
            };
            start.await.with_context(|| format!("cannot start {name}"))
        });
    }
    futures_util::future::try_join_all(starting).await?;
    Ok(nodes)
}

impl Keeper {
    async fn serve(self: Arc<Self>, listener: UnixListener) -> Result<()> {
        let mut deaths = signal(SignalKind::child())?;
        loop {
            let reap = || waitpid(None, Some(WaitPidFlag::WNOHANG));
            while reap().is_ok_and(|status| status != WaitStatus::StillAlive) {}
            tokio::select! {
                Ok((client, _)) = listener.accept() => {
                    let keeper = self.clone();
                    tokio::spawn(descriptor::serve(client, |request| async move {
                        keeper.answer(&request).map_err(|error| error.to_string())
                    }));
                }
                _ = deaths.recv() => {}
                () = self.down.notified() => return Ok(()),
            }
        }
    }

    fn answer(&self, request: &str) -> Result<OwnedFd> {
        let (word, name) = request.split_once(' ').unwrap_or((request, ""));
        let node = || name.parse::<Name>().ok().and_then(|name| self.nodes.get(&name));
        let descriptor = match (word, node()) {
            ("user" | "pid", _) => return Ok(File::open(format!("/proc/self/ns/{word}"))?.into()),
            ("net", Some(node)) => node.network.as_fd(),
            ("mnt", Some(node)) => node.mounts.as_fd(),
            ("uts", Some(node)) => node.hostname.as_fd(),
            ("life", _) => self.life.as_fd(),
            ("down", _) => {
                self.down.notify_one();
                self.life.as_fd()
            }
            _ => return Err(anyhow!("bad request")),
        };
        Ok(descriptor.try_clone_to_owned()?)
    }
}
