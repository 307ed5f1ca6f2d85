//! A router's config on disk: one file, or a folder of them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use weft_config::{
    Document, Draft, Grammar, Problem, Problems, Source, holds_secrets, keep_earlier,
};
use weft_runtime::Member;

/// Files that hold every daemon's config.
const WHOLE: [&str; 2] = ["weft.conf", "frr.conf"];

/// Files of one daemon. FRR's come first, so that Weft's have the last word.
const PARTS: [&str; 10] = [
    "zebra.conf",
    "staticd.conf",
    "bfdd.conf",
    "ospf6d.conf",
    "ripngd.conf",
    "fibd.conf",
    "ospfd.conf",
    "ripd.conf",
    "bgpd.conf",
    "ldpd.conf",
];

/// Files of FRR's other daemons. They are read so that what they hold is refused, not skipped.
const FOREIGN: [&str; 10] = [
    "babeld.conf",
    "eigrpd.conf",
    "fabricd.conf",
    "isisd.conf",
    "nhrpd.conf",
    "pathd.conf",
    "pbrd.conf",
    "pim6d.conf",
    "pimd.conf",
    "vrrpd.conf",
];

/// Validate config, without privileges
#[derive(Debug, clap::Args)]
pub struct Check {
    /// A config file, or a folder of them
    #[arg(value_name = "FILE|DIR")]
    path: PathBuf,
}

impl Check {
    pub fn run(self, members: &[Member]) -> Result<()> {
        ensure_config(&self.path)?;
        for warning in warnings(&self.path, &check_config(&self.path, members)?) {
            eprintln!("warning: {warning}\n");
        }
        println!("{}: ok", self.path.display());
        Ok(())
    }
}

/// A folder without config is more likely a mistake than a wish.
pub(crate) fn ensure_config(path: &Path) -> Result<()> {
    if files_of(path)?.is_empty() {
        bail!("{} has no weft.conf, and no file of a daemon", path.display());
    }
    Ok(())
}

/// The config in a file or folder, if every daemon accepts it.
pub fn check_config(path: &Path, members: &[Member]) -> Result<Document, Problems> {
    let mut document = empty_document(members);
    let mut problems = Problems::default();
    for file in files_of(path)? {
        let loaded =
            Source::read(&file).map_err(Problems::from).and_then(|text| document.load(text));
        problems.absorb(loaded.map(drop));
    }
    problems.absorb(document.check());
    problems.or(document)
}

/// What is allowed in a good config, but looks like a mistake.
pub(crate) fn warnings(path: &Path, document: &Document) -> Vec<Problem> {
    let is_known = |name: &str| WHOLE.iter().chain(&PARTS).chain(&FOREIGN).any(|own| *own == name);
    let files = fs::read_dir(path).into_iter().flatten().flatten();
    let unread = files.filter(|file| {
        let name = file.file_name().display().to_string();
        name.ends_with(".conf") && !is_known(&name) && name != "vtysh.conf" && !name.contains('@')
    });
    let warning = |file: fs::DirEntry| {
        let problem = Problem::new(format!("{} is not read", file.path().display()));
        problem.hint("name it after a daemon, as ospfd.conf is, or weft.conf")
    };
    unread.map(warning).chain(document.warnings()).collect()
}

pub fn empty_document(members: &[Member]) -> Document {
    Document::new(Grammar::new(members.iter().map(|member| member.dialect)))
}

/// The files that a router reads, given its config file or folder.
pub fn files_of(path: &Path) -> Result<Vec<PathBuf>, Problem> {
    let cannot_read = |error| Problem::new(format!("cannot read {}: {error}", path.display()));
    if !fs::metadata(path).map_err(cannot_read)?.is_dir() {
        return Ok(vec![path.into()]);
    }
    fs::read_dir(path).map_err(cannot_read)?;
    let names = FOREIGN.iter().chain(&PARTS).chain(WHOLE.iter().rev());
    Ok(names.map(|name| path.join(name)).filter(|file| file.symlink_metadata().is_ok()).collect())
}

/// The files with secrets that are open to all.
pub(crate) fn exposed(path: &Path) -> impl Iterator<Item = PathBuf> {
    files_of(path).into_iter().flatten().filter(|file| {
        fs::metadata(file).is_ok_and(|it| it.permissions().mode() & 0o004 != 0)
            && Source::read(file).is_ok_and(|source| holds_secrets(source.text()))
    })
}

/// Writes config in the shape that it was found in, and gives the files written. Each earlier file
/// is kept as `NAME.sav`; one that is not written again goes, or it would be read as well.
pub(crate) fn save(path: &Path, document: &Document, members: &[Member]) -> Result<Vec<PathBuf>> {
    let earlier = files_of(path)?;
    let is_whole = |file: &&PathBuf| *file == path || WHOLE.iter().any(|name| file.ends_with(name));
    let texts = match earlier.iter().rfind(is_whole) {
        Some(file) => vec![(file.clone(), document.with_keys())],
        None => (members.iter().enumerate())
            .filter(|(index, member)| *index == 0 || document.concerns(member.name))
            .map(|(_, member)| {
                (path.join(format!("{}.conf", member.name)), document.part_for(member.name))
            })
            .collect(),
    };
    // All that needs room comes first, so that a full disk leaves the old config whole.
    let cannot_write = |file: &Path| format!("cannot write {}", file.display());
    let draft = |(file, text): &(PathBuf, String)| {
        Draft::new(file, text).with_context(|| cannot_write(file))
    };
    let drafts: Vec<_> = texts.iter().map(draft).collect::<Result<_>>()?;
    for file in &earlier {
        let next = texts.iter().find(|(own, _)| own == file).map(|(_, text)| &**text);
        keep_earlier(file, next)
            .with_context(|| cannot_write(&file.with_added_extension("sav")))?;
    }
    for (draft, (file, _)) in drafts.into_iter().zip(&texts) {
        draft.commit().with_context(|| cannot_write(file))?;
    }
    let written: Vec<_> = texts.into_iter().map(|(file, _)| file).collect();
    for file in earlier.iter().filter(|file| !written.contains(file)) {
        fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))?;
    }
    Ok(written)
}
