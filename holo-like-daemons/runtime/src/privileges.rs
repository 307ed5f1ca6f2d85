//! What a daemon gives up, once it has opened what it needs.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::{self, AccessFlags, User};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use crate::calls::{self, Profile};

/// The first of these that the system has.
const USERS: [&str; 2] = ["weft", "nobody"];

/// Capabilities belong to threads.
fn ensure_one_thread() -> Result<()> {
    let count = std::fs::read_dir("/proc/self/task").context("cannot read /proc")?.count();
    ensure!(count == 1, "a thread has been started before the privileges are dropped");
    Ok(())
}

/// With no new privileges, not even a program of root's brings the others back.
pub fn keep_capabilities(wanted: CapabilitySet) -> Result<()> {
    let kept = capabilities(None)?.permitted & wanted;
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    set_capabilities(None, sets)?;
    Ok(prctl::set_no_new_privs()?)
}

/// A protocol keeps no capability. `own` is the folder in which it goes on writing.
pub(crate) fn drop_all(own: &Path, profile: Profile) -> Result<()> {
    ensure_one_thread()?;
    let user = USERS.into_iter().find_map(|name| User::from_name(name).ok()?);
    if let Some(user) = user.filter(|_| unistd::geteuid().is_root()) {
        let (folder, signal) = (File::open(own)?, prctl::get_pdeathsig()?);
        let change = unistd::setgroups(&[user.gid])
            .and_then(|()| unistd::setgid(user.gid))
            .and_then(|()| unistd::fchown(&folder, Some(user.uid), Some(user.gid)))
            .and_then(|()| unistd::setuid(user.uid));
        match change {
            // A lab without root, or a container, may have no other user.
            Err(Errno::EINVAL | Errno::EPERM) => {
                _ = unistd::fchown(&folder, Some(unistd::ROOT), None)
            }
            other => other.with_context(|| format!("cannot become the user {}", user.name))?,
        }
        // A change of user clears it.
        prctl::set_pdeathsig(signal)?;
    }
    keep_capabilities(CapabilitySet::empty())?;
    calls::restrict(profile)
}

/// fibd keeps what ports and host stacks take. It overrides the permissions of files only if it
/// could not otherwise write in one of its folders.
pub(crate) fn keep_for_forwarding(folders: &[&Path]) -> Result<()> {
    ensure_one_thread()?;
    let mut wanted = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW | CapabilitySet::SYS_ADMIN;
    let folders = folders.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
    let existing = folders.iter().filter_map(|path| path.ancestors().find(|it| it.exists()));
    let existing = Vec::from_iter(existing);
    let all = capabilities(None)?;
    set_capabilities(None, CapabilitySets { effective: all.permitted & wanted, ..all })?;
    if existing.into_iter().any(|path| unistd::eaccess(path, AccessFlags::W_OK).is_err()) {
        wanted |= CapabilitySet::DAC_OVERRIDE;
    }
    keep_capabilities(wanted)?;
    calls::restrict(Profile::Forwarder)
}
