//! The system calls that a process is left with. None may start another process.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

#[rustfmt::skip]
const COMMON: &[c_long] = &[
    // Files
    SYS_openat, SYS_close, SYS_close_range, SYS_read, SYS_readv, SYS_pread64, SYS_write,
    SYS_writev, SYS_pwrite64, SYS_lseek, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs,
    SYS_fstatfs, SYS_faccessat, SYS_faccessat2, SYS_readlinkat, SYS_getdents64, SYS_getcwd,
    SYS_chdir, SYS_mkdirat, SYS_unlinkat, SYS_renameat2, SYS_ftruncate, SYS_fsync, SYS_fchmod,
    SYS_fchmodat,    SYS_umask, SYS_dup, SYS_dup3, SYS_pipe2, SYS_fcntl, SYS_fdatasync,
    // Sockets, and waiting
    SYS_socketpair, SYS_bind, SYS_connect, SYS_listen, SYS_accept, SYS_accept4, SYS_shutdown,
    SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt, SYS_sendto, SYS_sendmsg,
    SYS_sendmmsg, SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg, SYS_ppoll, SYS_pselect6,
    SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_eventfd2, SYS_timerfd_create,
    SYS_timerfd_settime,
    // Memory
    SYS_brk, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise,
    // Threads, signals and time
    SYS_futex, SYS_set_robust_list, SYS_set_tid_address, SYS_rseq, SYS_sched_yield,
    SYS_sched_getaffinity, SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn,
    SYS_rt_sigsuspend, SYS_rt_sigtimedwait, SYS_sigaltstack, SYS_tgkill, SYS_restart_syscall,
    SYS_setitimer, SYS_nanosleep, SYS_clock_nanosleep, SYS_clock_gettime, SYS_clock_getres,
    SYS_gettimeofday, SYS_sched_getparam, SYS_sched_getscheduler,
    // Itself
    SYS_exit, SYS_exit_group, SYS_getpid, SYS_getppid, SYS_gettid, SYS_getuid,
    SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getgroups, SYS_capget, SYS_prlimit64,
    SYS_getrusage, SYS_times, SYS_uname, SYS_sysinfo, SYS_getrandom,
];

/// Older forms of the same, which later architectures lack.
#[rustfmt::skip]
const OLDER: &[c_long] = cfg_select! {
    target_arch = "x86_64" => &[
        SYS_open, SYS_stat, SYS_lstat, SYS_access, SYS_readlink, SYS_mkdir, SYS_rmdir, SYS_unlink,
        SYS_rename, SYS_dup2, SYS_pipe, SYS_poll, SYS_select, SYS_epoll_create, SYS_epoll_wait,
        SYS_alarm, SYS_pause, SYS_time, SYS_getpgrp, SYS_arch_prctl, SYS_chmod,
    ],
    target_arch = "aarch64" => &[SYS_renameat],
    _ => &[],
};

#[rustfmt::skip]
const FORWARDERS: &[c_long] = &[
    SYS_socket, SYS_mmap, SYS_setns, SYS_flock, SYS_ioctl, SYS_getcpu, SYS_sched_setaffinity,
];

#[rustfmt::skip]
const PROGRAMS: &[c_long] = &[
    SYS_execve, SYS_ioctl, SYS_utimensat, SYS_sendfile, SYS_listxattr, SYS_flock,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// It gets its network from fibd.
    Protocol,
    /// A protocol on the kernel's own sockets.
    Speaker,
    Forwarder,
    /// A customer's. It has no memory outside its address space, so that a limit on that holds.
    Program,
}

/// The argument's bits under the mask must have this value.
fn rule(argument: u8, mask: c_int, value: c_int) -> Result<SeccompRule> {
    let [mask, value] = [mask, value].map(|it| u64::from(it.cast_unsigned()));
    let test = SeccompCmpOp::MaskedEq(mask);
    Ok(SeccompRule::new(vec![SeccompCondition::new(
        argument,
        SeccompCmpArgLen::Dword,
        test,
        value,
    )?])?)
}

/// For all of the process's threads, and for good.
pub fn restrict(profile: Profile) -> Result<()> {
    // Other families, such as AF_VSOCK, do not stay within a network namespace.
    let (families, more): (&[_], _) = match profile {
        Profile::Protocol => (&[AF_UNIX], &[][..]),
        Profile::Speaker => (&[AF_UNIX, AF_INET, AF_INET6], &[]),
        Profile::Program => (&[AF_UNIX, AF_INET, AF_INET6, AF_NETLINK], PROGRAMS),
        Profile::Forwarder => (&[], FORWARDERS),
    };
    let mut rules = BTreeMap::from([
        (SYS_socket, families.iter().map(|it| rule(0, !0, *it)).collect::<Result<_>>()?),
        (SYS_clone, vec![rule(0, CLONE_THREAD | CLONE_NEWNET, CLONE_THREAD)?]),
        (SYS_mmap, vec![rule(3, MAP_SHARED, 0)?, rule(3, MAP_ANONYMOUS, 0)?]),
        // Not TIOCSTI, by which it could type at the terminal that it logs to.
        (SYS_ioctl, vec![rule(1, !0, FIONBIO as c_int)?, rule(1, !0, FIOCLEX as c_int)?]),
        // Not PR_SET_PDEATHSIG, by which it could outlive its parent.
        (SYS_prctl, vec![rule(0, !0, PR_SET_NAME)?]),
    ]);
    if profile == Profile::Forwarder {
        rules.insert(SYS_unshare, vec![rule(0, !0, CLONE_NEWNET)?]);
    }
    rules.extend([COMMON, OLDER, more].concat().into_iter().map(|call| (call, Vec::new())));
    // With this error, the C library falls back from newer calls to older ones.
    let refusal = SeccompAction::Errno(ENOSYS.cast_unsigned());
    let machine = std::env::consts::ARCH.try_into()?;
    let filter: BpfProgram =
        SeccompFilter::new(rules, refusal, SeccompAction::Allow, machine)?.try_into()?;
    Ok(seccompiler::apply_filter_all_threads(&filter)?)
}
