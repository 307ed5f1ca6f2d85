//! How a controller finds agents: signed invitations by multicast, with a growing TTL.
//!
//! An answer gives away only a port. All else is told over TLS.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Context, Result};
use prost::Message;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use weft_proto::v1::OverlayInvitation;
use weft_proto::v1::overlay_invitation::{Answer, Body};

use crate::pki::{Credential, Role};
use crate::words::{random, wall_clock};

pub(crate) const PORT: u16 = 8770;
/// It is administratively scoped (RFC 2365).
const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 87, 70), PORT);
pub(crate) const LARGEST: usize = 8192;
const TTLS: [u32; 6] = [1, 2, 4, 8, 16, 32];
const ROUND: Duration = Duration::from_millis(100);
/// How far an invitation's time may be from ours, in milliseconds.
pub(crate) const LIFETIME: u64 = 30_000;
const MOST_REMEMBERED: usize = 1 << 16;
const MOST_ANSWERS: usize = 4096;
/// So that the signature can pass for no other, such as one in TLS.
const PURPOSE: &[u8] = b"weft overlay invitation 1\0";

pub(crate) fn seal(credential: &Credential, body: &Body) -> Result<Vec<u8>> {
    let body = body.encode_to_vec();
    let signature = credential.sign(&[PURPOSE, &body].concat())?.into();
    let certificate = credential.certificate.to_vec().into();
    Ok(OverlayInvitation { certificate, body: body.into(), signature }.encode_to_vec())
}

/// Invites ever further away, until enough agents have answered.
pub(crate) async fn invite(
    credential: &Credential,
    from: Ipv4Addr,
    mut body: Body,
    enough: usize,
) -> Result<BTreeSet<SocketAddr>> {
    let socket =
        UdpSocket::bind((from, 0)).await.with_context(|| format!("cannot invite from {from}"))?;
    SockRef::from(&socket).set_multicast_if_v4(&from)?;
    let (mut found, mut nonces, mut buffer) = (BTreeSet::new(), Vec::new(), [0; 64]);
    for ttl in TTLS {
        (body.nonce, body.issued) =
            (random::<16>()?.to_vec().into(), wall_clock().as_millis() as u64);
        nonces.push(body.nonce.clone());
        socket.set_multicast_ttl_v4(ttl)?;
        socket
            .send_to(&seal(credential, &body)?, GROUP)
            .await
            .context("cannot send an invitation")?;
        let end = tokio::time::Instant::now() + ROUND;
        while let Ok(Ok((length, sender))) =
            tokio::time::timeout_at(end, socket.recv_from(&mut buffer)).await
            && found.len() < MOST_ANSWERS
        {
            let answer =
                Answer::decode(&buffer[..length]).ok().filter(|it| nonces.contains(&it.nonce));
            found.extend(
                answer.and_then(|it| Some(SocketAddr::new(sender.ip(), it.port.try_into().ok()?))),
            );
        }
        if found.len() >= enough {
            break;
        }
    }
    Ok(found)
}

/// A socket that hears invitations on the interface with this address.
pub(crate) fn join(address: Ipv4Addr) -> std::io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.set_multicast_all_v4(false)?;
    socket.bind(&GROUP.into())?;
    socket.join_multicast_v4(GROUP.ip(), &address)?;
    UdpSocket::from_std(socket.into())
}

/// Lets each good invitation in once.
pub(crate) struct Door {
    /// What was issued before this may have been seen by an earlier process.
    opened: u64,
    /// By their time.
    seen: BTreeSet<(u64, [u8; 16])>,
}

impl Door {
    pub(crate) fn new(now: u64) -> Self {
        Self { opened: now, seen: BTreeSet::new() }
    }

    pub(crate) fn admit(
        &mut self,
        own: &Credential,
        datagram: &[u8],
        now: u64,
    ) -> Result<Body, &'static str> {
        let OverlayInvitation { certificate, body: bytes, signature } =
            OverlayInvitation::decode(datagram).map_err(|_| "it is malformed")?;
        let body = Body::decode(&*bytes).map_err(|_| "it is malformed")?;
        let key = (body.issued, body.nonce.as_ref().try_into().map_err(|_| "it is malformed")?);
        while self.seen.first().is_some_and(|(issued, _)| issued + LIFETIME < now) {
            // A clock that is set back must not bring it to life again.
            self.opened = self.seen.pop_first().map_or(self.opened, |(issued, _)| issued + 1);
        }
        if body.issued < self.opened || body.issued.abs_diff(now) > LIFETIME {
            Err("it has expired, or our clocks differ")
        } else if self.seen.contains(&key) {
            Err("it is a replay")
        } else if self.seen.len() >= MOST_REMEMBERED {
            Err("too many have come")
        } else if own.signer(&certificate, &[PURPOSE, &bytes].concat(), &signature)
            != Some(Role::Controller)
        {
            Err("no controller of ours has signed it")
        } else {
            self.seen.insert(key);
            Ok(body)
        }
    }
}
