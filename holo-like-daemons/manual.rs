//! `weft manual`: man pages and shell completions, for packages.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap_complete::Shell;

#[derive(Debug, clap::Args)]
pub(crate) struct Manual {
    /// It gets the folders `man` and `completions`
    folder: PathBuf,
}

impl Manual {
    pub(crate) fn write(self, mut weft: clap::Command) -> Result<()> {
        let [pages, completions] = ["man", "completions"].map(|name| self.folder.join(name));
        [&pages, &completions].into_iter().try_for_each(fs::create_dir_all)?;
        clap_mangen::generate_to(weft.clone(), pages)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut weft, "weft", &completions)?;
        }
        Ok(())
    }
}
