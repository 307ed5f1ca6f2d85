//! Descriptors that outlive fibd, because `weft run` holds them too.
//!
//! Both ends send records of one size: a version, and a name padded with zeros. `weft run` begins
//! with all that it holds, and one without a name. Then fibd's each give a name a descriptor, or
//! take it away.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::Interest;

use crate::{Claim, RunDir};

const SOCKET: &str = "weft.store";
const VERSION: u8 = 1;
const RECORD: usize = 64;
const PATIENCE: Duration = Duration::from_secs(2);

pub type Descriptors = BTreeMap<String, OwnedFd>;

/// fibd's end.
pub struct Store(tokio::net::UnixStream);

impl Store {
    /// Also gives what `weft run` holds.
    pub fn connect(run_dir: &RunDir) -> io::Result<(Self, Descriptors)> {
        let socket = run_dir.socket(SOCKET).and_then(UnixStream::connect)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut held = Descriptors::new();
        while receive(&socket, &mut held)? {}
        socket.set_nonblocking(true)?;
        Ok((Self(tokio::net::UnixStream::from_std(socket)?), held))
    }

    pub async fn set(&self, name: &str, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let sending = self.0.async_io(Interest::WRITABLE, || send(&self.0, name, descriptor));
        tokio::time::timeout(PATIENCE, sending).await?
    }

    /// Ends when that `weft run` does.
    pub async fn lost(&self) {
        let _ = self.0.readable().await;
    }
}

/// Serves one fibd at a time, so that each gets all that the last has left.
pub fn serve(claim: &mut Claim) -> anyhow::Result<()> {
    // There is one for each VRF with a host stack.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let listener = claim.listen(SOCKET)?.into_std()?;
    listener.set_nonblocking(false)?;
    std::thread::Builder::new().name("store".into()).spawn(move || {
        let mut held = Descriptors::new();
        for client in listener.incoming() {
            match client {
                Ok(client) => _ = attend(&client, &mut held),
                Err(_) => std::thread::sleep(PATIENCE),
            }
        }
    })?;
    Ok(())
}

fn attend(client: &UnixStream, held: &mut Descriptors) -> io::Result<()> {
    held.iter().try_for_each(|(name, it)| send(client, name, Some(it.as_fd())))?;
    send(client, "", None)?;
    while receive(client, held)? {}
    Ok(())
}

fn send(socket: &impl AsFd, name: &str, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let mut record = [&[VERSION], name.as_bytes()].concat();
    record.resize(RECORD, 0);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    let record = [IoSlice::new(&record)];
    rustix::io::retry_on_intr(|| {
        rustix::net::sendmsg(socket, &record, &mut control, SendFlags::NOSIGNAL)
    })?;
    Ok(())
}

/// Does what the next record says. False if it has no name.
fn receive(socket: &UnixStream, held: &mut Descriptors) -> io::Result<bool> {
    let mut record = [0; RECORD];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = rustix::io::retry_on_intr(|| {
        let buffers = &mut [IoSliceMut::new(&mut record)];
        rustix::net::recvmsg(socket, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let ([VERSION, name @ ..], RECORD) = (record, received.bytes) else {
        return Err(io::Error::other("the other end has gone, or is of another version"));
    };
    let name = String::from_utf8_lossy(&name).trim_end_matches('\0').to_string();
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    let has_name = !name.is_empty();
    match descriptor {
        Some(descriptor) => held.insert(name, descriptor),
        None => held.remove(&name),
    };
    Ok(has_name)
}
