//! Where a controller keeps its plans: JSON under a few keys.

pub(crate) mod etcd;
mod etcd_api;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use redb::{Database, ReadableTable, Table, TableDefinition};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use weft_proto::v1::AgentAuthority;

use crate::plan::{Machines, Plans};
use crate::words::{Name, random, wall_clock};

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
    /// It grows with each controller that leads.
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
        // Agents have seen later terms than a store from a backup has.
        header.term = header.term.saturating_add(1).max(wall_clock().as_secs());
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

pub(crate) struct Embedded {
    path: PathBuf,
    /// After an I/O error, such as a full disk, redb does nothing until it is opened again.
    database: Mutex<Option<Database>>,
}

impl Embedded {
    /// The file is private, since keys are derived from what it holds.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let open = || {
            // redb refuses a file that a crash has left half made.
            if !path.try_exists()? {
                let draft = NamedTempFile::new_in(path.parent().context("it has no folder")?)?;
                drop(Database::create(&draft)?);
                draft.persist_noclobber(path)?;
            }
            anyhow::Ok(Database::open(path)?)
        };
        let database = open().with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { path: path.into(), database: Some(database).into() })
    }

    fn transact<T>(&self, work: impl FnOnce(Table<'_, &str, &[u8]>) -> Result<T>) -> Result<T> {
        let mut slot = self.database.lock();
        let database = slot.take().map_or_else(|| Database::open(&self.path), Ok)?;
        let transaction = database.begin_write()?;
        let outcome = work(transaction.open_table(TABLE)?)?;
        transaction.commit()?;
        *slot = Some(database);
        Ok(outcome)
    }
}

#[tonic::async_trait]
impl Store for Embedded {
    async fn load(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        self.transact(|table| {
            let mut entries = BTreeMap::new();
            for entry in table.iter()? {
                let (key, value) = entry?;
                entries.insert(key.value().into(), value.value().into());
            }
            Ok(entries)
        })
    }

    async fn put(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        self.transact(|mut table| match value {
            Some(value) => Ok(table.insert(key, &*value).map(drop)?),
            None => Ok(table.remove(key).map(drop)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use redb::backends::InMemoryBackend;
    use redb::{BackendError, StorageBackend};

    use super::*;

    #[derive(Debug, Default)]
    struct SmallDisk(InMemoryBackend);

    const ROOM: usize = 2 << 20;

    impl StorageBackend for SmallDisk {
        fn len(&self) -> Result<u64, BackendError> {
            self.0.len()
        }

        fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
            self.0.read(offset, out)
        }

        fn set_len(&self, length: u64) -> Result<(), BackendError> {
            if length > ROOM as u64 {
                return Err(std::io::Error::other("the disk is full").into());
            }
            self.0.set_len(length)
        }

        fn sync_data(&self) -> Result<(), BackendError> {
            Ok(())
        }

        fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
            self.0.write(offset, data)
        }
    }

    #[test]
    fn the_file_is_opened_again_after_a_write_has_failed() {
        let folder = tempfile::tempdir().unwrap();
        let store = Embedded::open(&folder.path().join("store")).unwrap();
        let small = Database::builder().create_with_backend(SmallDisk::default()).unwrap();
        *store.database.lock() = Some(small);
        let put = |length| store.put("key", Some(vec![0; length])).now_or_never().unwrap();
        assert!(put(ROOM).unwrap_err().to_string().contains("the disk is full"));
        put(1).unwrap();
    }
}
