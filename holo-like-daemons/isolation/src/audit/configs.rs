//! Finds routers' config files, and reads them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use weft_config::{Document, Source};
use weft_supervisor::files_of;

use super::finding::{Finding, Findings, Kind};
use super::network::Router;
use super::setup::{Setup, speaks_of_vpns};

const DEEPEST_FOLDER: usize = 4;

/// Each router's files, by the file or folder that it is named after.
type Homes = BTreeMap<PathBuf, Vec<PathBuf>>;

/// It warns of files in another language, which the sites of a lab often have.
pub(super) fn read(
    paths: &[PathBuf],
    empty: &Document,
    warnings: &mut Findings,
) -> Result<Vec<(Router, Setup)>> {
    let mut homes = Homes::new();
    for path in paths {
        let is_design =
            ["yml", "yaml", "json"].iter().any(|it| path.extension() == Some(it.as_ref()));
        ensure!(!is_design, "{} is no router's config: name the design first", path.display());
        ensure!(find(path, 0, &mut homes)?, "{} has no router's config", path.display());
    }
    let mut routers = Vec::new();
    for (home, files) in &homes {
        let Some((document, setup)) = load(files, empty)? else {
            let message = format!("{} is neither Weft's config nor FRR's", home.display());
            ensure!(!paths.contains(home), message);
            warnings.push(Finding::new(Kind::Skipped, message));
            continue;
        };
        let alias = name_of(home);
        let name = document.hostname().map_or(alias.clone(), String::from);
        let is_bound = setup.interfaces.values().any(|it| !it.vrf.is_default() && !it.is_loopback);
        let linux_binds_ports = setup.is_frr || !is_bound && !is_wefts(files, &setup);
        routers.push((Router { name, alias, linux_binds_ports }, setup));
    }
    ensure!(!routers.is_empty(), "no file is Weft's config or FRR's");
    super::tell_apart(routers.iter_mut().map(|(router, _)| router).collect())?;
    Ok(routers)
}

/// Says whether there was any config.
fn find(path: &Path, depth: usize, homes: &mut Homes) -> Result<bool> {
    let mut add = |home: &Path, file: PathBuf| {
        let files = homes.entry(home.into()).or_default();
        files.extend((!files.contains(&file)).then_some(file));
    };
    let mut own = files_of(path)?;
    if !path.is_dir() {
        let folder = path.parent().filter(|it| it.is_dir()).unwrap_or(Path::new("."));
        let is_part = files_of(folder)?.iter().any(|it| it.file_name() == path.file_name());
        add(if is_part { folder } else { path }, path.into());
        return Ok(true);
    }
    let entries = fs::read_dir(path).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read {}", path.display()))?;
    entries.sort();
    let is_config = |it: &Path| {
        it.extension() == Some("conf".as_ref()) && !it.ends_with("vtysh.conf") && !it.is_dir()
    };
    if !own.is_empty() {
        // A daemon that serves one VRF alone has a file of its own.
        own.extend(entries.into_iter().filter(|it| is_config(it) && name_of(it).contains('@')));
        own.into_iter().for_each(|file| add(path, file));
        return Ok(true);
    }
    let mut has_any = false;
    for entry in entries.iter().filter(|it| !name_of(it).starts_with('.')) {
        if entry.is_dir() && depth == DEEPEST_FOLDER {
            bail!("{} lies more than {DEEPEST_FOLDER} folders deep", entry.display());
        } else if entry.is_dir() {
            has_any |= find(entry, depth + 1, homes)?;
        } else if is_config(entry) {
            homes.insert(entry.clone(), vec![entry.clone()]);
            has_any = true;
        }
    }
    Ok(has_any)
}

fn name_of(home: &Path) -> String {
    let home =
        if home.file_name().is_none() { &fs::canonicalize(home).unwrap_or_default() } else { home };
    let name = if home.is_dir() { home.file_name() } else { home.file_stem() };
    name.unwrap_or_default().to_string_lossy().into()
}

/// `None` for files in another language that say nothing of VPNs.
fn load(files: &[PathBuf], empty: &Document) -> Result<Option<(Document, Setup)>> {
    let (mut document, mut refused, mut has_vpns) = (empty.clone(), Vec::new(), false);
    for file in files {
        let (source, name) = (Source::read(file)?, file.display().to_string());
        has_vpns |= speaks_of_vpns(source.text());
        refused.extend(document.load_known(source).into_iter().map(|it| (name.clone(), it)));
    }
    let mut setup = Setup::read(&document)?;
    setup.is_frr |= files.iter().any(|it| it.ends_with("frr.conf") || it.ends_with("zebra.conf"));
    setup.is_frr &= !is_wefts(files, &setup);
    match refused.first() {
        // Weft would not start with config that this refuses.
        None if !setup.is_frr => document.check()?,
        Some((_, first)) if setup.vrfs.is_empty() && document.hostname().is_none() => {
            ensure!(!has_vpns, "this is neither Weft's config nor FRR's: {}", first.problem);
            return Ok(None);
        }
        _ => refused.iter().for_each(|(file, line)| setup.add_refused(file, line)),
    }
    Ok(Some((document, setup)))
}

/// Weft reads FRR's files too, so only what FRR would not take tells the two apart.
fn is_wefts(files: &[PathBuf], setup: &Setup) -> bool {
    setup.has_isolation()
        || files.iter().any(|it| it.ends_with("weft.conf") || it.ends_with("fibd.conf"))
}
