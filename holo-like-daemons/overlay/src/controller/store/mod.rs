//! Where a controller keeps its plans: JSON under a few keys.

pub(crate) mod etcd;
mod etcd_api;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use redb::{Database, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};
use weft_proto::v1::AgentAuthority;

use crate::plan::{Machines, Plans};
use crate::words::{Name, random};

const FORMAT: u32 = 1;
const HEADER: &str = "header";
const OVERLAY: &str = "overlay/";
const MACHINE: &str = "machine/";
const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("weft");

/// Only one controller at a time has it open.
#[tonic::async_trait]
pub(crate) trait Store: Send + Sync + 'static {
    async fn load(&self) -> Result<BTreeMap<String, Vec<u8>>>;
    /// Without a value, the key goes. It is on disk when this returns.
    async fn put(&self, key: &str, value: Option<Vec<u8>>) -> Result<()>;
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    id: u64,
    /// How many controllers have led.
    term: u64,
}

impl dyn Store {
    /// Begins a new term.
    pub(crate) async fn take_over(&self) -> Result<(AgentAuthority, Plans, Machines)> {
        let entries = self.load().await?;
        let mut header = match entries.get(HEADER) {
            Some(bytes) => {
                serde_json::from_slice(bytes).context("the store's header is corrupt")?
            }
            None => Header { format: FORMAT, id: u64::from_be_bytes(random()?), term: 0 },
        };
        ensure!(
            header.format == FORMAT,
            "the store has format {}, and this Weft reads {FORMAT}",
            header.format
        );
        let (mut plans, mut machines) = (Plans::new(), Machines::new());
        for (key, value) in &entries {
            let corrupt = || format!("the store's {key} is corrupt");
            let name = |kind| key.strip_prefix(kind)?.parse::<Name>().ok();
            if let Some(name) = name(OVERLAY) {
                plans.insert(
                    name,
                    std::sync::Arc::new(serde_json::from_slice(value).with_context(corrupt)?),
                );
            } else if let Some(name) = name(MACHINE) {
                machines.insert(name, serde_json::from_slice(value).with_context(corrupt)?);
            }
        }
        header.term += 1;
        self.put_json(HEADER, Some(&header)).await?;
        Ok((AgentAuthority { store: header.id, term: header.term }, plans, machines))
    }

    pub(crate) async fn put_plan(
        &self,
        name: &Name,
        plan: Option<&crate::plan::Plan>,
    ) -> Result<()> {
        self.put_json(&format!("{OVERLAY}{name}"), plan).await
    }

    pub(crate) async fn put_machine(
        &self,
        name: &Name,
        machine: Option<&crate::plan::Machine>,
    ) -> Result<()> {
        self.put_json(&format!("{MACHINE}{name}"), machine).await
    }

    async fn put_json(&self, key: &str, value: Option<&impl Serialize>) -> Result<()> {
        let value = value.map(serde_json::to_vec).transpose()?;
        self.put(key, value).await.context("the store cannot be written")
    }
}

pub(crate) struct Embedded(Database);

impl Embedded {
    /// The file is private, since keys are derived from what it holds.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let open = || {
            File::options().append(true).create(true).mode(0o600).open(path)?;
            anyhow::Ok(Database::create(path)?)
        };
        open().map(Self).with_context(|| format!("cannot open {}", path.display()))
    }
}

#[tonic::async_trait]
impl Store for Embedded {
    async fn load(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        // Only a write makes the table, if it is new.
        let transaction = self.0.begin_write()?;
        let (table, mut entries) = (transaction.open_table(TABLE)?, BTreeMap::new());
        for entry in table.iter()? {
            let (key, value) = entry?;
            entries.insert(key.value().into(), value.value().into());
        }
        Ok(entries)
    }

    async fn put(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        let transaction = self.0.begin_write()?;
        match value {
            Some(value) => _ = transaction.open_table(TABLE)?.insert(key, &*value)?,
            None => _ = transaction.open_table(TABLE)?.remove(key)?,
        }
        Ok(transaction.commit()?)
    }
}
