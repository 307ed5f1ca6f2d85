//! A lab that lasts as long as a measurement.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

pub(crate) struct Lab(TempDir);

pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub(crate) fn weft_path() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("weft"))
}

impl Lab {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(TempDir::new()?))
    }

    pub(crate) fn weft(&self) -> Result<Command> {
        let mut weft = Command::new(weft_path()?);
        weft.env("WEFT_LABS", self.path("labs"));
        Ok(weft)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn router(&self, name: &str, kind: &str, config: &str) -> Result<Value> {
        fs::write(self.path(name), config)?;
        Ok(json!({"kind": kind, "startup-config": name}))
    }

    pub(crate) fn up(&self, nodes: Value, links: &[[impl AsRef<str>; 2]]) -> Result<()> {
        let links: Value =
            links.iter().map(|[a, b]| json!({"endpoints": [a.as_ref(), b.as_ref()]})).collect();
        let lab = json!({"name": "bench", "topology": {"nodes": nodes, "links": links}});
        self.start(&lab.to_string())
    }

    /// From the text of a lab file, which must call it `bench`.
    pub(crate) fn start(&self, text: &str) -> Result<()> {
        fs::write(self.path("lab.yml"), text)?;
        output(self.weft()?.args(["lab", "up"]).arg(self.path("lab.yml"))).map(drop)
    }

    pub(crate) fn exec(&self, node: &str) -> Result<Command> {
        let mut weft = self.weft()?;
        weft.args(["lab", "exec", "bench", node, "--"]);
        Ok(weft)
    }

    pub(crate) fn shell(&self, node: &str, command: &str) -> Result<String> {
        output(self.weft()?.args(["lab", "shell", "bench", node, "-c", command]))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = self.weft().map(|mut weft| weft.args(["lab", "down", "bench"]).output());
    }
}
