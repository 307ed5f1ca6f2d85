//! The output folder. A list in it says which files are the compiler's, and what it wrote in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::design::Name;

/// In the form of `sha256sum`.
const LIST: &str = ".weft-compile";

/// Each path within the folder, with its text.
pub(super) type Files = BTreeMap<String, String>;

/// Paths, each with a digest.
type List = BTreeSet<(String, String)>;

/// Makes the compiler's files in a folder these, or changes nothing if another's are in the way.
pub(super) fn replace(folder: &Path, files: &Files) -> Result<()> {
    let old = read_list(folder)?;
    let new: List =
        files.iter().map(|(path, text)| (path.clone(), digest(text.as_bytes()))).collect();
    let mut present = BTreeMap::new();
    for path in BTreeSet::from_iter(old.union(&new).map(|(path, _)| path)) {
        let Some(found) = read_plain(folder, path)?.map(|bytes| digest(&bytes)) else { continue };
        if !old.contains(&(path.clone(), found.clone())) {
            let is_listed = old.iter().any(|(listed, _)| listed == path);
            let why =
                if is_listed { "has changed since it was compiled" } else { "was not compiled" };
            bail!("{} {why}: move it away, or use another folder", folder.join(path).display());
        }
        present.insert(path, found);
    }
    // If this is cut short, the next run still knows both the old files and the new.
    write_list(folder, old.union(&new))?;
    for path in present.keys().filter(|path| !files.contains_key(**path)).map(|it| folder.join(it))
    {
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
        // It stays if it holds anything else.
        let _ = path.parent().filter(|parent| *parent != folder).map(fs::remove_dir);
    }
    for (path, _) in new.iter().filter(|(path, digest)| present.get(path) != Some(digest)) {
        write(&folder.join(path), &files[path])?;
    }
    write_list(folder, new.iter())
}

fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// `None` if there is no such file. A link could lead out of the folder.
fn read_plain(folder: &Path, path: &str) -> Result<Option<Vec<u8>>> {
    let file = folder.join(path);
    let parent = path.split_once('/').map(|(parent, _)| (folder.join(parent), "folder"));
    for (path, wanted) in parent.into_iter().chain([(file.clone(), "file")]) {
        let kind = match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let fits = if wanted == "file" { kind.is_file() } else { kind.is_dir() };
        ensure!(fits, "{} is not a plain {wanted}: move it away", path.display());
    }
    fs::read(&file).map(Some).with_context(|| format!("cannot read {}", file.display()))
}

fn read_list(folder: &Path) -> Result<List> {
    let bytes = read_plain(folder, LIST)?.unwrap_or_default();
    let entry = |line: &str| {
        let (digest, path) = line.split_once("  ")?;
        let is_inside = path.splitn(2, '/').all(|part| part.parse::<Name>().is_ok());
        (digest.len() == 64 && is_inside).then(|| (path.into(), digest.into()))
    };
    let list: Option<_> = String::from_utf8_lossy(&bytes).lines().map(entry).collect();
    list.with_context(|| format!("{} is damaged: use another folder", folder.join(LIST).display()))
}

fn write_list<'a>(folder: &Path, list: impl Iterator<Item = &'a (String, String)>) -> Result<()> {
    let text: String = list.map(|(path, digest)| format!("{digest}  {path}\n")).collect();
    write(&folder.join(LIST), &text)
}

/// Whole or not at all, since a router may be started from it at any time.
fn write(path: &Path, text: &str) -> Result<()> {
    let write = || -> io::Result<()> {
        let parent = path.parent().unwrap_or(path);
        fs::create_dir_all(parent)?;
        let mode = Permissions::from_mode(0o666);
        let mut draft = tempfile::Builder::new().permissions(mode).tempfile_in(parent)?;
        draft.write_all(text.as_bytes())?;
        Ok(draft.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
