//! The memory and CPU of a lab's processes, as /proc tells them.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::lab::{Lab, output};

/// The processes that count. A lab starts FRR's other daemons too.
const PROGRAMS: [&str; 7] = ["weft", "bird", "zebra", "staticd", "ospfd", "ldpd", "bgpd"];

/// The routing processes of some nodes, as folders of /proc.
pub(crate) fn processes(lab: &Lab, nodes: &[impl AsRef<str>]) -> Result<Vec<PathBuf>> {
    let host = |node| {
        let link = output(lab.exec(node)?.args(["readlink", "/proc/self/ns/uts"]))?;
        Ok(PathBuf::from(link.trim()))
    };
    let hosts: HashSet<_> = nodes.iter().map(AsRef::as_ref).map(host).collect::<Result<_>>()?;
    let counts = |process: &PathBuf| {
        let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
        let own = fs::read_link(process.join("ns/uts")).unwrap_or_default();
        PROGRAMS.contains(&name.trim()) && hosts.contains(&own)
    };
    let found: Vec<_> =
        fs::read_dir("/proc")?.flatten().map(|it| it.path()).filter(counts).collect();
    ensure!(!found.is_empty(), "the nodes have no processes");
    Ok(found)
}

/// One of a Weft node's daemons.
pub(crate) fn daemon(lab: &Lab, node: &str, name: &str) -> Result<PathBuf> {
    let is_named = |process: &PathBuf| {
        let words = fs::read_to_string(process.join("cmdline")).unwrap_or_default();
        words.split('\0').nth(1) == Some(name)
    };
    processes(lab, &[node])?.into_iter().find(is_named).with_context(|| format!("no {name} runs"))
}

fn first_number(text: &str) -> Result<f64> {
    Ok(text.split_whitespace().next().context("no number")?.parse()?)
}

pub(crate) fn cpu_seconds(processes: &[PathBuf]) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for process in processes {
        for thread in fs::read_dir(process.join("task"))? {
            // It may have ended meanwhile.
            if let Ok(figures) = fs::read_to_string(thread?.path().join("schedstat")) {
                nanoseconds += first_number(&figures)?;
            }
        }
    }
    Ok(nanoseconds / 1e9)
}

/// `Pss:` shares each page among the processes that map it; `Rss:` counts it for each.
pub(crate) fn mebibytes(processes: &[PathBuf], key: &str) -> Result<f64> {
    sum_mebibytes(processes, "smaps_rollup", key)
}

/// The highest RSS that each has had, summed.
pub(crate) fn peak_mebibytes(processes: &[PathBuf]) -> Result<f64> {
    sum_mebibytes(processes, "status", "VmHWM:")
}

fn sum_mebibytes(processes: &[PathBuf], file: &str, key: &str) -> Result<f64> {
    let kibibytes = |process: &PathBuf| {
        let figures = fs::read_to_string(process.join(file))?;
        first_number(figures.lines().find_map(|line| line.strip_prefix(key)).context("no figure")?)
    };
    Ok(processes.iter().map(kibibytes).sum::<Result<f64>>()? / 1024.0)
}
