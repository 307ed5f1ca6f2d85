//! The run folder: a socket, a lock and the running config of each daemon.
//!
//! A daemon without privileges cannot enter it, and holds open the folder `private/daemons`. That
//! has a folder for each daemon to write in, and sockets of fibd's that serve only protocols.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail};
use tokio::net::{UnixListener, UnixSocket};
use tonic::transport::{Channel, Endpoint};
use weft_config::{Document, Source};
use weft_proto::v1::Empty;
use weft_proto::v1::daemon_client::DaemonClient;
use weft_types::VrfName;

use crate::remote::Remote;

/// The name under which `weft run` listens.
pub const SUPERVISOR: &str = "weft";

const PRIVATE: &str = "private";
const INSIDE: &str = "private/daemons";
pub(crate) const RUNNING: &str = "running";
pub(crate) const LAYER: &str = "layer";
pub(crate) const BACKLOG: u32 = 128;

/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, clap::Args)]
pub struct RunDir {
    /// The folder of the daemons' sockets [default: /run/weft]
    #[arg(long = "run-dir", value_name = "DIR")]
    pub(crate) given: Option<PathBuf>,
    #[arg(skip)]
    opened: Arc<OnceLock<File>>,
    /// That of another router, which stands in for its folder.
    #[arg(skip)]
    remote: Option<Arc<Remote>>,
}

/// The sole right to a name in the run folder. Its sockets go when this is dropped.
pub struct Claim {
    run_dir: RunDir,
    sockets: Vec<PathBuf>,
    _lock: File,
}

impl RunDir {
    /// What stands for the file of config that has been fetched.
    pub const RUNNING_CONFIG: &str = "running-config";

    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { given: Some(path.into()), opened: Arc::default(), remote: None }
    }

    /// Only `connect` and `processes` are of use.
    pub fn remote(endpoint: Endpoint) -> Self {
        Self { remote: Some(Arc::new(Remote(endpoint))), ..Self::new("") }
    }

    pub fn path(&self) -> &Path {
        self.given.as_deref().unwrap_or(Path::new("/run/weft"))
    }

    /// Where a daemon keeps its config as it changes, so that a successor can start from it.
    pub fn running_config(&self, name: &str) -> PathBuf {
        self.path().join(INSIDE).join(name).join(RUNNING)
    }

    /// And its layer.
    pub fn layer(&self, name: &str) -> PathBuf {
        self.running_config(name).with_file_name(LAYER)
    }

    /// Removes what earlier daemons of that name have left, without trusting any of it.
    pub fn forget(&self, name: &str) {
        _ = fs::remove_dir_all(self.path().join(INSIDE).join(name));
    }

    /// The part that is for daemons, with a folder for this one. It can be reached through what
    /// this gives, whatever the modes of the folders above.
    pub fn inside(&self, name: &str) -> Result<Self> {
        let open = || {
            let (mut folders, inside) = (DirBuilder::new(), self.path().join(INSIDE));
            folders.recursive(true).mode(0o700).create(inside.join(name))?;
            fs::set_permissions(self.path().join(PRIVATE), fs::Permissions::from_mode(0o700))?;
            fs::set_permissions(&inside, fs::Permissions::from_mode(0o711))?;
            File::open(inside)
        };
        let folder =
            open().with_context(|| format!("cannot write in {}", self.path().display()))?;
        let inside = Self::new(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        Ok(Self { opened: Arc::new(folder.into()), ..inside })
    }

    /// A path that fits a socket address, however deep the folder lies.
    pub fn socket(&self, file: &str) -> io::Result<PathBuf> {
        let path = std::path::absolute(self.path().join(file))?;
        if path.as_os_str().len() <= MAX_SOCKET_PATH && path.to_str().is_some() {
            return Ok(path);
        }
        let folder = File::open(self.path())?;
        let folder = self.opened.get_or_init(|| folder);
        Ok(format!("/proc/self/fd/{}/{file}", folder.as_raw_fd()).into())
    }

    /// One that fibd has for daemons, from within their part of the folder or from without.
    pub(crate) fn daemons_socket(&self, file: &str) -> io::Result<PathBuf> {
        let is_outside = self.path().join(INSIDE).exists();
        if is_outside { self.socket(&format!("{INSIDE}/{file}")) } else { self.socket(file) }
    }

    pub fn claim(&self, name: &str) -> Result<Claim> {
        let folder = self.path().display();
        let mut lock = (DirBuilder::new().recursive(true).mode(0o700).create(self.path()))
            .and_then(|()| {
                File::options()
                    .append(true)
                    .create(true)
                    .open(self.path().join(format!("{name}.pid")))
            })
            .with_context(|| format!("cannot use {folder} as the run folder (see --run-dir)"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("{name} is already running in {folder}"),
            other => other?,
        }
        lock.set_len(0)?;
        writeln!(lock, "{}", std::process::id())?;
        Ok(Claim { run_dir: self.clone(), sockets: Vec::new(), _lock: lock })
    }

    pub async fn connect(&self, name: &str) -> Result<Channel> {
        if let Some(remote) = &self.remote {
            return remote.connect(name).await;
        }
        let connect = async {
            let path = self.socket(&format!("{name}.sock"))?;
            let endpoint = Endpoint::try_from(format!("unix://{}", path.display()))?;
            anyhow::Ok(endpoint.initial_stream_window_size(crate::fib::WINDOW).connect().await?)
        };
        connect.await.map_err(|error| {
            let is_inside = self.path().starts_with("/proc/self");
            let folder =
                if is_inside { Path::new("the run folder") } else { self.path() }.display();
            let cause = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>());
            match cause.map(io::Error::kind) {
                Some(io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                    anyhow::anyhow!("{name} is not running in {folder}")
                }
                _ => anyhow::anyhow!("cannot reach {name} in {folder}: {}", error.root_cause()),
            }
        })
    }

    /// Whether `weft run` has not started a daemon, and would if it got config.
    pub(crate) async fn awaits_config(&self, daemon: &str) -> bool {
        !self.is_watched(daemon).await && self.connect(SUPERVISOR).await.is_ok()
    }

    /// Whether `weft run` has started a daemon, and so keeps it running.
    pub async fn is_watched(&self, daemon: &str) -> bool {
        match &self.remote {
            Some(remote) => remote.list().await.is_ok_and(|it| it.watched.contains(&daemon.into())),
            None => self.running_config(daemon).exists() && self.connect(SUPERVISOR).await.is_ok(),
        }
    }

    pub fn is_remote(&self) -> bool {
        self.remote.is_some()
    }

    /// The name of the process that serves one VRF alone.
    pub fn name_for(daemon: &str, vrf: VrfName) -> String {
        format!("{daemon}@{vrf}")
    }

    /// The running processes of a daemon: the shared one, then those of single VRFs.
    pub async fn processes(&self, daemon: &str) -> Vec<(Option<VrfName>, Channel)> {
        let name_of = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.strip_suffix(".sock").map(String::from)
        };
        let names = match &self.remote {
            Some(remote) => remote.list().await.unwrap_or_default().running,
            None => fs::read_dir(self.path())
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(name_of)
                .collect(),
        };
        let scope_of = |name: &String| match name.strip_prefix(daemon)? {
            "" => Some(None),
            rest => rest.strip_prefix('@')?.parse().ok().map(Some),
        };
        let mut scopes: Vec<_> = names.iter().filter_map(scope_of).collect();
        scopes.sort();
        let mut processes = Vec::new();
        for vrf in scopes {
            let name = vrf.map_or(daemon.into(), |vrf| Self::name_for(daemon, vrf));
            processes.extend(self.connect(&name).await.ok().map(|channel| (vrf, channel)));
        }
        processes
    }

    /// Adds the running config of a daemon's process to a document.
    pub async fn fetch_config(channel: Channel, into: &mut Document) -> Result<()> {
        let mut daemon = DaemonClient::new(channel).max_decoding_message_size(usize::MAX);
        let config = daemon.get_running_config(Empty {}).await?.into_inner();
        into.load(Source::new(Self::RUNNING_CONFIG, &config.text))?;
        Ok(())
    }
}

impl Claim {
    /// Listens on a socket that is closed to other users from the moment that it has its name.
    pub fn listen(&mut self, file: &str) -> Result<UnixListener> {
        Ok(self.bind(file)?.listen(BACKLOG)?)
    }

    /// Listens where daemons without privileges can call. Any other caller must be the owner.
    pub fn listen_for_daemons(&mut self, file: &str) -> Result<UnixListener> {
        Ok(self.bind_with(&format!("{INSIDE}/{file}"), 0o666)?.listen(BACKLOG)?)
    }

    /// Callers are refused until it listens.
    pub(crate) fn bind(&mut self, file: &str) -> Result<UnixSocket> {
        self.bind_with(file, 0o600)
    }

    fn bind_with(&mut self, file: &str, mode: u32) -> Result<UnixSocket> {
        let path = self.run_dir.path().join(file);
        let bind = || {
            let draft = self.run_dir.socket(&format!("{file}~"))?;
            let _ = fs::remove_file(&draft);
            let socket = UnixSocket::new_stream()?;
            socket.bind(&draft)?;
            fs::set_permissions(&draft, fs::Permissions::from_mode(mode))?;
            fs::rename(&draft, &path).map(|()| socket)
        };
        let socket = bind().with_context(|| format!("cannot listen on {}", path.display()))?;
        self.sockets.push(path);
        Ok(socket)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.sockets.iter().for_each(|socket| drop(fs::remove_file(socket)));
    }
}
