//! The DNS of overlays. A node gets a server when a program first enters its host stack.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::rdata::{A, PTR};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use tokio::net::{UdpSocket, UnixListener};
use weft_proto::v1::OverlayPart;
use weft_runtime::host_stack::{self, Want};
use weft_runtime::{RunDir, descriptor};
use weft_types::VrfName;

use super::holdings::Held;
use super::keeper::Keeper;

const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 53)), 53);
/// It is reserved for private networks.
const DOMAIN: &str = "internal";
const SECONDS_TO_LIVE: u32 = 5;
const CHECK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Names {
    pub keeper: Arc<Keeper>,
    pub run_dir: RunDir,
}

impl Names {
    /// `weft exec` names a VRF, and gets its `resolv.conf`.
    pub(super) async fn serve(self, listener: UnixListener) {
        // Programs that an earlier agent served may still run.
        for entry in fs::read_dir(self.folder()).into_iter().flatten().flatten() {
            if self.open(&entry.file_name().to_string_lossy()).await.is_err() {
                _ = fs::remove_file(entry.path());
            }
        }
        loop {
            let Ok((client, _)) = listener.accept().await else {
                tokio::time::sleep(CHECK).await;
                continue;
            };
            let names = self.clone();
            tokio::spawn(descriptor::serve(client, async move |vrf| {
                names.open(&vrf).await.map_err(|error| format!("{error:#}"))
            }));
        }
    }

    fn folder(&self) -> PathBuf {
        self.run_dir.path().join(weft_supervisor::RESOLVERS)
    }

    fn holder(&self, vrf: VrfName) -> Option<Arc<Held>> {
        self.keeper
            .holdings()
            .by_name
            .values()
            .find(|held| held.rendering.vrfs.contains(&vrf))
            .cloned()
    }

    async fn open(&self, vrf: &str) -> Result<OwnedFd> {
        let (vrf, run_dir) = (vrf.parse()?, self.run_dir.clone());
        let held = self.holder(vrf).ok_or_else(|| anyhow::anyhow!(weft_supervisor::NO_NAMES))?;
        let file = self.folder().join(vrf.as_str());
        match tokio::task::spawn_blocking(move || bind(&run_dir, vrf)).await? {
            Ok(socket) => _ = tokio::spawn(self.clone().listen(UdpSocket::from_std(socket)?, vrf)),
            // We serve it already.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) => return Err(error.into()),
        }
        // Programs have it mounted, so it must stay the same file.
        if !file.exists() {
            fs::create_dir_all(self.folder())?;
            fs::write(
                &file,
                format!("nameserver {}\nsearch {}.{DOMAIN}\n", SERVER.ip(), held.part.name),
            )?;
        }
        Ok(File::open(file)?.into())
    }

    async fn listen(self, socket: UdpSocket, vrf: VrfName) {
        let mut buffer = [0; 512];
        while let Some(held) = self.holder(vrf) {
            if let Ok(Ok((length, asker))) =
                tokio::time::timeout(CHECK, socket.recv_from(&mut buffer)).await
                && let Some(reply) =
                    respond(&self.holder(vrf).unwrap_or(held).part, &buffer[..length])
            {
                _ = socket.send_to(&reply, asker).await;
            }
        }
        _ = fs::remove_file(self.folder().join(vrf.as_str()));
    }
}

/// On a thread of its own, which ends in the VRF's namespace.
fn bind(run_dir: &RunDir, vrf: VrfName) -> io::Result<std::net::UdpSocket> {
    let namespace = host_stack::fetch(run_dir, vrf, Want::Namespace)?;
    let inside = std::thread::spawn(move || {
        nix::sched::setns(namespace.as_fd(), nix::sched::CloneFlags::CLONE_NEWNET)?;
        let socket = std::net::UdpSocket::bind(SERVER)?;
        socket.set_nonblocking(true).map(|()| socket)
    });
    inside.join().map_err(|_| io::Error::other("cannot enter the VRF"))?
}

/// What a name has, if it exists. An overlay is a world of its own: no other name does.
fn look_up(part: &OverlayPart, name: &Name) -> Option<RData> {
    let domain = |node: &str| Name::from_ascii(format!("{node}.{}.{DOMAIN}.", part.name)).ok();
    if let Ok(network) = name.parse_arpa_name() {
        let address = Some(network.addr().to_string()).filter(|_| network.prefix_len() == 32)?;
        let owner = part.names.iter().find(|it| it.addresses.contains(&address))?;
        return domain(&owner.node).map(|it| RData::PTR(PTR(it)));
    }
    let label = name.iter().next()?;
    let node = part.names.iter().find(|it| it.node.as_bytes().eq_ignore_ascii_case(label))?;
    let address = node.addresses.first().filter(|_| domain(&node.node).as_ref() == Some(name))?;
    address.parse().ok().map(|it| RData::A(A(it)))
}

pub(crate) fn respond(part: &OverlayPart, request: &[u8]) -> Option<Vec<u8>> {
    let request = Message::from_vec(request)
        .ok()
        .filter(|it| it.metadata.message_type == MessageType::Query)?;
    let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
    reply.metadata.authoritative = true;
    reply.metadata.recursion_desired = request.metadata.recursion_desired;
    reply.metadata.response_code = match (request.metadata.op_code, &request.queries[..]) {
        (OpCode::Query, [query]) if query.query_class() == DNSClass::IN => {
            let found = look_up(part, query.name());
            // A name above one that exists must not be denied (RFC 8020 §2).
            let zone = Name::from_ascii(format!("{}.{DOMAIN}.", part.name));
            let exists = found.is_some() || zone.is_ok_and(|zone| query.name().zone_of(&zone));
            let code = if exists { ResponseCode::NoError } else { ResponseCode::NXDomain };
            let asked = found
                .filter(|it| [it.record_type(), RecordType::ANY].contains(&query.query_type()));
            reply.add_query(query.clone());
            reply.add_answers(
                asked.map(|it| Record::from_rdata(query.name().clone(), SECONDS_TO_LIVE, it)),
            );
            code
        }
        _ => ResponseCode::NotImp,
    };
    reply.to_vec().ok()
}
