//! The system calls of a control program. It may have threads but no children, and no memory
//! outside its address space, so that the limits of one process are the limits of all that it does.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

#[rustfmt::skip]
const FREE: &[c_long] = &[
    // Files
    SYS_openat, SYS_close, SYS_close_range, SYS_read, SYS_readv, SYS_pread64, SYS_write,
    SYS_writev, SYS_pwrite64, SYS_lseek, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs,
    SYS_fstatfs, SYS_faccessat, SYS_faccessat2, SYS_readlinkat, SYS_getdents64, SYS_getcwd,
    SYS_chdir, SYS_mkdirat, SYS_unlinkat, SYS_renameat2, SYS_ftruncate, SYS_fsync, SYS_fchmod,
    SYS_umask, SYS_dup, SYS_dup3, SYS_pipe2, SYS_fcntl, SYS_ioctl,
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
    SYS_execve, SYS_exit, SYS_exit_group, SYS_getpid, SYS_getppid, SYS_gettid, SYS_getuid,
    SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getgroups, SYS_capget, SYS_prlimit64,
    SYS_getrusage, SYS_times, SYS_uname, SYS_sysinfo, SYS_getrandom,
];

/// Older forms of the same, which later architectures lack.
#[rustfmt::skip]
const OLDER: &[c_long] = cfg_select! {
    target_arch = "x86_64" => &[
        SYS_open, SYS_stat, SYS_lstat, SYS_access, SYS_readlink, SYS_mkdir, SYS_rmdir, SYS_unlink,
        SYS_rename, SYS_dup2, SYS_pipe, SYS_poll, SYS_select, SYS_epoll_create, SYS_epoll_wait,
        SYS_alarm, SYS_pause, SYS_time, SYS_getpgrp, SYS_arch_prctl,
    ],
    _ => &[],
};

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

pub(super) fn restrict() -> Result<()> {
    let mut rules = BTreeMap::from_iter(FREE.iter().chain(OLDER).map(|call| (*call, Vec::new())));
    // Other families, such as AF_VSOCK, do not stay within a network namespace.
    let families = [AF_INET, AF_INET6, AF_UNIX, AF_NETLINK].map(|family| rule(0, !0, family));
    rules.insert(SYS_socket, families.into_iter().collect::<Result<_>>()?);
    rules.insert(SYS_clone, vec![rule(0, CLONE_THREAD | CLONE_NEWNET, CLONE_THREAD)?]);
    rules.insert(SYS_mmap, vec![rule(3, MAP_SHARED, 0)?, rule(3, MAP_ANONYMOUS, 0)?]);
    // Not PR_SET_PDEATHSIG, by which it could outlive the agent.
    rules.insert(SYS_prctl, vec![rule(0, !0, PR_SET_NAME)?]);
    // With this error, the C library falls back from newer calls to older ones.
    let refusal = SeccompAction::Errno(ENOSYS.cast_unsigned());
    let machine = std::env::consts::ARCH.try_into()?;
    let filter: BpfProgram =
        SeccompFilter::new(rules, refusal, SeccompAction::Allow, machine)?.try_into()?;
    Ok(seccompiler::apply_filter(&filter)?)
}
