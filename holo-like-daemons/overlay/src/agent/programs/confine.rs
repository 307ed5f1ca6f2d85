//! `weft confine`: the first process of a PID namespace gives up all but one VRF, and becomes the
//! program on its standard input.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::stat::{Mode, umask};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{self, Gid, Uid};
use rustix::thread::CapabilitySet;
use weft_runtime::RunDir;
use weft_runtime::calls::{self, Profile};
use weft_types::VrfName;

use super::{FOLDER, socket_name};

/// What it sees of the machine, where that has it, and cannot change.
const BORROWED: [&str; 9] = [
    "usr",
    "bin",
    "lib",
    "lib64",
    "etc/alternatives",
    "etc/ld.so.cache",
    "etc/resolv.conf",
    "dev/null",
    "dev/urandom",
];
const ENVIRONMENT: [(&str, &str); 6] = [
    ("PATH", "/usr/bin:/bin"),
    ("HOME", "/tmp"),
    ("WEFT_API", "unix:///weft/api.sock"),
    ("WEFT_DESCRIPTORS", "/weft/api.desc"),
    // Or each thread would take 64 MiB of the address space.
    ("MALLOC_ARENA_MAX", "1"),
    ("PYTHONUNBUFFERED", "1"),
];
const PROGRAM: &str = "weft/program";

/// Above those of people and of containers.
const FIRST_USER: u32 = 0x7000_0000;
const NOBODY: u32 = 65_534;
const MOST_THREADS: u64 = 64;
const MOST_DESCRIPTORS: u64 = 64;
const NICENESS: i32 = 5;
const NONE: Option<&str> = None;

#[derive(Debug, clap::Args)]
pub struct Confine {
    #[command(flatten)]
    run_dir: RunDir,
    vrf: VrfName,
    mebibytes: u32,
}

impl Confine {
    pub(super) fn command(run_dir: &RunDir, vrf: VrfName, mebibytes: i64) -> Command {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("weft").args(["confine", "--run-dir"]).arg(run_dir.path());
        command.arg(vrf.as_str()).arg(mebibytes.to_string());
        command
    }

    pub fn run(self) -> Result<()> {
        ensure!(std::process::id() == 1, "this is for `weft agent` to run");
        let text = io::read_to_string(io::stdin())?;
        unistd::dup2_stdin(File::open("/dev/null")?)?;
        close_inherited_descriptors()?;
        // The agent's /proc knows us by a number that no other program has.
        let number: u32 = fs::read_link("/proc/self")?.to_string_lossy().parse()?;
        unistd::setsid()?;
        weft_supervisor::enter_vrf(&self.run_dir, self.vrf)?;
        self.change_root(&text).context("cannot make its files")?;
        self.give_up_privileges(FIRST_USER + number).context("cannot drop its privileges")?;
        // A change of user clears this. If the agent has died meanwhile, the write fails.
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        writeln!(io::stdout(), "(starting)")?;

        let mut program = Command::new(Path::new("/").join(PROGRAM));
        program.env_clear().envs(ENVIRONMENT).env("WEFT_ROUTER", self.vrf.as_str());
        calls::restrict(Profile::Program).context("cannot limit its system calls")?;
        let bytes = u64::from(self.mebibytes) << 20;
        setrlimit(Resource::RLIMIT_AS, bytes, bytes)?;
        Err(program.exec()).context("cannot run what its first line names")
    }

    fn change_root(&self, text: &str) -> Result<()> {
        unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWIPC | CloneFlags::CLONE_NEWUTS)?;
        unistd::sethostname(self.vrf.as_str())?;
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
        let socket = std::path::absolute(self.run_dir.path().join(socket_name(self.vrf)))?;
        let root = self.run_dir.path().join(FOLDER).join("root");
        umask(Mode::from_bits_truncate(0o022));
        fs::create_dir_all(&root)?;
        mount_memory(&root, "size=2m,mode=755")?;
        std::env::set_current_dir(&root)?;
        ["etc", "dev", "tmp", "weft"].into_iter().try_for_each(fs::create_dir)?;
        for path in BORROWED {
            borrow(&Path::new("/").join(path), path).with_context(|| format!("/{path}"))?;
        }
        borrow(&socket, "weft/api.sock")?;
        fs::write("weft/api.desc", weft_proto::DESCRIPTORS)?;
        fs::write("etc/hosts", "127.0.0.1 localhost\n")?;
        fs::write(PROGRAM, text)?;
        fs::set_permissions(PROGRAM, Permissions::from_mode(0o555))?;
        mount_memory(Path::new("tmp"), "size=16m,nr_inodes=1024,mode=1777")?;
        unistd::pivot_root(".", ".")?;
        umount2(".", MntFlags::MNT_DETACH)?;
        seal("/")?;
        Ok(std::env::set_current_dir("/tmp")?)
    }

    /// In a container there may be only the usual users, and in a lab without root only ours.
    fn give_up_privileges(&self, own_user: u32) -> Result<()> {
        for (resource, most) in [
            (Resource::RLIMIT_NOFILE, MOST_DESCRIPTORS),
            (Resource::RLIMIT_STACK, 1 << 20),
            (Resource::RLIMIT_CORE, 0),
            (Resource::RLIMIT_RTPRIO, 0),
        ] {
            setrlimit(resource, most, most)?;
        }
        rustix::process::nice(NICENESS)?;
        for user in [own_user, NOBODY] {
            match unistd::setgid(Gid::from_raw(user)) {
                Err(Errno::EINVAL) => continue,
                other => other?,
            }
            unistd::setgroups(&[])?;
            unistd::setuid(Uid::from_raw(user))?;
            if user == own_user {
                setrlimit(Resource::RLIMIT_NPROC, MOST_THREADS, MOST_THREADS)?;
            }
            break;
        }
        weft_runtime::keep_capabilities(CapabilitySet::empty())
    }
}

fn close_inherited_descriptors() -> io::Result<()> {
    let names = Vec::from_iter(fs::read_dir("/proc/self/fd")?.flatten().map(|it| it.file_name()));
    let numbers = names.iter().filter_map(|name| name.to_str()?.parse::<i32>().ok());
    numbers.filter(|it| *it > 2).for_each(|it| _ = unistd::close(it));
    Ok(())
}

fn mount_memory(at: &Path, options: &str) -> nix::Result<()> {
    mount(Some("tmpfs"), at, Some("tmpfs"), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, Some(options))
}

fn borrow(from: &Path, to: &str) -> Result<()> {
    match fs::metadata(from) {
        Err(_) => return Ok(()),
        Ok(it) if it.is_dir() && from.is_symlink() => {
            return Ok(symlink(fs::read_link(from)?, to)?);
        }
        Ok(it) if it.is_dir() => fs::create_dir(to)?,
        Ok(_) => fs::write(to, "")?,
    }
    // Mounts beneath it would stay writable. Only a user namespace cannot leave them out.
    let bind = |flags| mount(Some(from), to, NONE, MsFlags::MS_BIND | flags, NONE);
    bind(MsFlags::empty()).or_else(|_| bind(MsFlags::MS_REC))?;
    Ok(seal(to)?)
}

/// Makes a mount read-only. In a user namespace it must keep the limits that it has.
fn seal(path: &str) -> nix::Result<()> {
    let had = statvfs(path)?.flags();
    let mut flags =
        MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY | MsFlags::MS_NOSUID;
    flags.set(MsFlags::MS_NODEV, had.contains(FsFlags::ST_NODEV));
    flags.set(MsFlags::MS_NOEXEC, had.contains(FsFlags::ST_NOEXEC));
    mount(NONE, path, NONE, flags, NONE)
}
