//! A node is a small machine: a network, a host name and a /run of its own, and the rest shared.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::mount::MsFlags;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::sethostname;
use rtnetlink::{Handle, LinkBridge, LinkUnspec};
use weft_netns::{Namespace, index_of, io_error, set_up};

use super::ip;
use crate::launch::HOME;
use crate::plan::{Kind, Name};

/// Inside a node, this is the node's folder.
pub(crate) const PRIVATE_FOLDER: &str = "/run";

/// In there, this is a folder that all nodes share.
const SHARED: &str = "lab";

pub(super) const PLAIN: MsFlags =
    MsFlags::MS_NOSUID.union(MsFlags::MS_NODEV).union(MsFlags::MS_NOEXEC);

const TIME_FOR_A_COMMAND: Duration = Duration::from_secs(60);
const LOG_LINES_SHOWN: usize = 20;

pub(super) struct Node {
    kind: Kind,
    pub(super) folder: PathBuf,
    pub(super) network: Namespace,
    pub(super) mounts: File,
    pub(super) hostname: File,
    pub(super) netlink: Handle,
}

/// The lab's own `weft`, the user's PATH, and the system's, since everyone is root in a lab.
pub(crate) fn search_path() -> OsString {
    let own = std::env::var_os("PATH").filter(|path| !path.is_empty());
    let parts = [format!("{PRIVATE_FOLDER}/{SHARED}/bin").into()]
        .into_iter()
        .chain(own)
        .chain(["/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".into()]);
    parts.collect::<Vec<_>>().join(OsStr::new(":"))
}

pub(super) fn mount(
    from: impl AsRef<Path>,
    on: &str,
    kind: &str,
    flags: MsFlags,
) -> io::Result<()> {
    nix::mount::mount(Some(from.as_ref()), on, Some(kind), flags, None::<&str>)
        .map_err(|errno| io::Error::other(format!("cannot mount on {on}: {}", errno.desc())))
}

impl Node {
    pub(super) fn new(name: &Name, kind: Kind, folder: PathBuf, shared: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder.join(SHARED))?;
        // FRR's daemons are not root.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))?;
        let network = Namespace::new()?;
        // A new namespace would have the machine's own values.
        let forwards = if matches!(kind, Kind::Frr | Kind::Bird) { "1" } else { "0" };
        network.set_sysctls(&[
            ("ipv4/ip_forward", forwards),
            ("ipv6/conf/all/forwarding", forwards),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv6/conf/default/disable_ipv6", if kind == Kind::Bridge { "1" } else { "0" }),
            ("bridge/bridge-nf-call-iptables", "0"),
        ])?;
        let (mounts, hostname) = network.run(|| {
            unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS)?;
            sethostname(name.as_str())?;
            mount(shared, &folder.join(SHARED).to_string_lossy(), "", MsFlags::MS_BIND)?;
            mount(&folder, PRIVATE_FOLDER, "", MsFlags::MS_BIND | MsFlags::MS_REC)?;
            // As with /proc, a container may forbid this.
            let _ = mount("sysfs", "/sys", "sysfs", PLAIN | MsFlags::MS_RDONLY);
            let own = |kind| File::open(format!("/proc/thread-self/ns/{kind}"));
            Ok((own("mnt")?, own("uts")?))
        })?;
        Ok(Self { kind, folder, netlink: network.netlink()?, network, mounts, hostname })
    }

    pub(super) fn inside<T: Send>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send,
    ) -> io::Result<T> {
        let (mounts, hostname, folder) = (&self.mounts, &self.hostname, std::env::current_dir());
        self.network.run(|| {
            unshare(CloneFlags::CLONE_FS)?;
            setns(mounts, CloneFlags::CLONE_NEWNS)?;
            setns(hostname, CloneFlags::CLONE_NEWUTS)?;
            let _ = folder.and_then(std::env::set_current_dir);
            work()
        })
    }

    /// Brings the ports up, those of a bridge in one bridge.
    pub(super) async fn raise(&self, ports: impl Iterator<Item = &Name>) -> io::Result<()> {
        let netlink = &self.netlink;
        set_up(netlink, index_of(netlink, "lo").await?, true).await?;
        let mut bridge = None;
        if self.kind == Kind::Bridge {
            let message = LinkBridge::new("bridge").mcast_snooping(false).up().build();
            netlink.link().add(message).execute().await.map_err(io_error)?;
            bridge = Some(index_of(netlink, "bridge").await?);
        }
        for port in ports {
            let link = LinkUnspec::new_with_index(index_of(netlink, port.as_str()).await?).up();
            let link = bridge.into_iter().fold(link, |link, bridge| link.controller(bridge));
            netlink.link().set(link.build()).execute().await.map_err(io_error)?;
        }
        Ok(())
    }

    /// A line of `exec`.
    pub(super) async fn exec(&self, line: &str) -> Result<()> {
        match ip::Request::parse(line) {
            Some(request) => Ok(request.apply(&self.netlink).await?),
            None => self.run(Command::new("/bin/sh").args(["-c", line])).await,
        }
    }

    pub(super) async fn run(&self, command: &mut Command) -> Result<()> {
        self.start(command, None).await
    }

    /// Waits until the program has made some file in the node's folder, or else until it ends.
    pub(super) async fn start(&self, command: &mut Command, sign: Option<&str>) -> Result<()> {
        let program = command.get_program().display().to_string();
        let log = File::options().create(true).append(true).open(self.folder.join("log"))?;
        let earlier = log.metadata()?.len() as usize;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        command.env("PATH", search_path()).env_remove(HOME);
        let mut child: Child =
            self.inside(|| command.spawn()).with_context(|| format!("cannot run {program}"))?;
        let deadline = Instant::now() + TIME_FOR_A_COMMAND;
        while !sign.is_some_and(|file| self.folder.join(file).exists()) {
            match child.try_wait()? {
                Some(status) if status.success() && sign.is_none() => break,
                Some(status) => bail!("{program} ended with {status}{}", self.log_from(earlier)),
                None if Instant::now() < deadline => {}
                None => bail!("{program} still runs after a minute; a server needs `&` after it"),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    fn log_from(&self, start: usize) -> String {
        let log = fs::read(self.folder.join("log")).unwrap_or_default();
        let text = String::from_utf8_lossy(log.get(start..).unwrap_or_default());
        let skipped = text.lines().count().saturating_sub(LOG_LINES_SHOWN);
        text.lines().skip(skipped).flat_map(|line| ["\n  ", line]).collect()
    }
}
