//! A file in the run folder in which fibd tells its successor something, a line at a time.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tracing::warn;

const VERSION: u32 = 1;

pub(crate) struct Memo {
    file: PathBuf,
    /// The version, and then the boot and the network namespace: elsewhere the lines mean nothing.
    head: String,
    lines: String,
}

impl Memo {
    pub(crate) fn open(run_dir: &Path, subject: &str) -> Self {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let namespace = fs::read_link("/proc/self/ns/net").unwrap_or_default();
        let title = format!("weft-fibd-{subject} {VERSION}\n");
        let head = format!("{title}{} {}\n", boot.trim(), namespace.display());
        let file = run_dir.join(format!("fibd.{subject}"));
        let text = fs::read_to_string(&file).unwrap_or_default();
        if !text.is_empty() && !text.starts_with(&title) {
            warn!("{} is not of format {VERSION}, and is ignored", file.display());
        }
        Self { lines: text.strip_prefix(&head).unwrap_or_default().into(), file, head }
    }

    /// Each as its words.
    pub(crate) fn lines(&self) -> impl Iterator<Item = Vec<&str>> {
        self.lines.lines().map(|line| line.split(' ').collect())
    }

    /// It need not outlast the kernel, and so does not wait for the disk.
    pub(crate) fn save(&mut self, lines: String) {
        let draft = self.file.with_added_extension("new");
        let write = || -> io::Result<()> {
            if lines.is_empty() {
                return fs::remove_file(&self.file);
            }
            fs::write(&draft, format!("{}{lines}", self.head))?;
            fs::rename(&draft, &self.file)
        };
        if lines != self.lines {
            write().unwrap_or_else(|error| warn!("cannot write {}: {error}", self.file.display()));
            self.lines = lines;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_memo_of_this_format_boot_and_namespace_is_read() {
        let folder = tempfile::tempdir().unwrap();
        let (open, file) = (|| Memo::open(folder.path(), "test"), folder.path().join("fibd.test"));
        open().save("a b\nc\n".into());
        assert_eq!(Vec::from_iter(open().lines()), [vec!["a", "b"], vec!["c"]]);
        let text = fs::read_to_string(&file).unwrap();
        for (old, new) in [("test 1\n", "test 2\n"), ("test 1\n", "test 1\n0"), ("net:[", "net:[1")]
        {
            fs::write(&file, text.replace(old, new)).unwrap();
            assert_eq!(open().lines().count(), 0);
        }
        fs::write(&file, text).unwrap();
        open().save(String::new());
        assert!(!file.exists());
    }
}
