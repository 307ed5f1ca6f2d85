//! Writes files whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::Source;
use crate::secret::holds_secrets;

const PRIVATE: u32 = 0o600;

/// A file's next text, safely on disk beside it. Putting it in place needs no more room.
pub struct Draft {
    path: PathBuf,
    draft: PathBuf,
}

impl Draft {
    /// A new file is private. An old one keeps its owner, and its mode unless it gets secrets.
    pub fn new(path: &Path, text: &str) -> io::Result<Self> {
        let Ok(old) = fs::metadata(path) else { return Self::private(path, text) };
        let mask = if holds_secrets(text) { 0o700 } else { 0o777 };
        let own = Self::with_mode(path, text, old.mode() & mask)?;
        // Only root can give a file away.
        _ = std::os::unix::fs::lchown(&own.draft, Some(old.uid()), Some(old.gid()));
        Ok(own)
    }

    pub fn private(path: &Path, text: &str) -> io::Result<Self> {
        Self::with_mode(path, text, PRIVATE)
    }

    fn with_mode(path: &Path, text: &str, mode: u32) -> io::Result<Self> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        if fs::metadata(&path).is_ok_and(|old| !old.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let own = Self { draft: path.with_added_extension("new"), path };
        // Whoever has an earlier draft open must not see this one.
        _ = fs::remove_file(&own.draft);
        let mut file =
            File::options().write(true).create_new(true).mode(PRIVATE).open(&own.draft)?;
        if file.metadata()?.permissions().mode() & 0o777 != mode & 0o777 {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all().map(|()| own)
    }

    pub fn commit(self) -> io::Result<()> {
        fs::rename(&self.draft, &self.path)?;
        // Not every folder may be opened, and the file is in place either way.
        _ = self.path.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.draft);
    }
}

pub fn write_file(path: &Path, text: &str) -> io::Result<()> {
    Draft::new(path, text)?.commit()
}

/// Keeps a file as `NAME.sav`, in place of the one kept before, unless its text is to stay.
pub fn keep_earlier(path: &Path, next: Option<&str>) -> io::Result<()> {
    if next.is_some_and(|next| fs::read(path).is_ok_and(|old| old == next.as_bytes())) {
        return Ok(());
    }
    let kept = path.with_added_extension("sav");
    let copy = Draft::private(&kept, "")?;
    fs::copy(path, &copy.draft)?;
    if Source::read(path).is_ok_and(|source| holds_secrets(source.text())) {
        fs::set_permissions(&copy.draft, Permissions::from_mode(PRIVATE))?;
    }
    File::open(&copy.draft)?.sync_all()?;
    copy.commit()
}
