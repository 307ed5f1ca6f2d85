//! A store in etcd. The controller whose lease is on the key `leader` leads, and every write is a
//! transaction that checks this.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::Store;
use super::etcd_api::Client;
use crate::words::random;

const LEASE: Duration = Duration::from_secs(5);
const PACE: Duration = Duration::from_secs(1);
/// etcd takes requests of 1.5 MiB, unless it is told otherwise.
const MOST_VALUE_BYTES: usize = 1500 << 10;

/// `etcd://HOST:PORT,HOST:PORT/FOLDER`
#[derive(Clone, Debug)]
pub(crate) struct Location {
    members: Vec<String>,
    folder: String,
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.strip_prefix("etcd://").ok_or("use etcd://HOST:PORT")?;
        let (members, folder) = rest.split_once('/').unwrap_or((rest, ""));
        let with_port = |it: &str| match it.rsplit_once(':') {
            Some((_, port)) if !port.ends_with(']') => it.into(),
            _ => format!("{it}:2379"),
        };
        let folder = Some(folder.trim_matches('/')).filter(|it| !it.is_empty()).unwrap_or("weft");
        Ok(Self {
            members: members.split(',').map(with_port).collect(),
            folder: format!("/{folder}"),
        })
    }
}

#[derive(Clone)]
pub(crate) struct Etcd {
    client: Client,
    folder: String,
    lease: i64,
    /// Plans hold secrets, and etcd may have other users.
    cipher: LessSafeKey,
    /// A write has failed, and may yet have been made.
    doubt: Arc<Notify>,
}

impl Etcd {
    /// Returns once this controller leads. All that share the store have the same secret.
    pub(crate) async fn campaign(location: &Location, secret: &[u8]) -> Result<Self> {
        let key =
            ring::digest::digest(&ring::digest::SHA256, &[b"weft store 1\0", secret].concat());
        let key =
            UnboundKey::new(&CHACHA20_POLY1305, key.as_ref()).map_err(|_| anyhow!("bad key"))?;
        let mut store = Self {
            client: Client::new(&location.members)?,
            folder: location.folder.clone(),
            lease: 0,
            cipher: LessSafeKey::new(key),
            doubt: Arc::default(),
        };
        let mut told = std::collections::BTreeSet::new();
        loop {
            let news = match store.stand().await {
                Ok(true) => return Ok(store),
                Ok(false) => "another controller leads".into(),
                Err(error) => format!("{error:#}"),
            };
            if told.len() < 64 && told.insert(news.clone()) {
                tracing::info!("{news}; waiting");
            }
            sleep(PACE).await;
        }
    }

    fn leader(&self) -> String {
        format!("{}/leader", self.folder)
    }

    async fn stand(&mut self) -> Result<bool> {
        self.lease = self.client.grant(LEASE.as_secs() as i64).await?;
        self.client
            .change_if((&self.leader(), 0), self.leader(), Some(Vec::new()), self.lease)
            .await
    }

    /// Keeps the lease, and gives the reason when the lead may have passed to another.
    pub(crate) async fn lead(&self) -> anyhow::Error {
        let (mut asked, mut renewed) = (Instant::now(), Instant::now());
        loop {
            // After a member that was silent, the next is asked at once.
            if timeout_at(asked + PACE, self.doubt.notified()).await.is_ok() {
                return anyhow!("a write to etcd has failed");
            }
            asked = Instant::now();
            match self.client.renew(self.lease).await {
                Ok(true) => renewed = asked,
                Ok(false) => return anyhow!("its lease in etcd has ended"),
                Err(error) if renewed.elapsed() >= LEASE => return error,
                Err(_) => {}
            }
        }
    }

    fn seal(&self, key: &str, mut value: Vec<u8>) -> Result<Vec<u8>> {
        let nonce = random::<NONCE_LEN>()?;
        let sealed = self.cipher.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(key),
            &mut value,
        );
        sealed.map_err(|_| anyhow!("{key} is too large"))?;
        Ok([&nonce[..], &value].concat())
    }

    fn unseal(&self, key: &str, mut value: Vec<u8>) -> Option<Vec<u8>> {
        let (nonce, rest) = value.split_first_chunk_mut()?;
        Some(
            self.cipher
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(key), rest)
                .ok()?
                .into(),
        )
    }
}

#[tonic::async_trait]
impl Store for Etcd {
    async fn load(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        let (folder, mut entries) = (format!("{}/data", self.folder), BTreeMap::new());
        for entry in self.client.list(&folder).await? {
            let key = entry.key.get(folder.len() + 1..).unwrap_or_default();
            let value = self.unseal(key, entry.value).with_context(|| {
                format!(
                    "{} in etcd is corrupt, or was written with another controller.pem",
                    entry.key
                )
            })?;
            entries.insert(key.into(), value);
        }
        Ok(entries)
    }

    async fn put(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        let (path, value) = (
            format!("{}/data/{key}", self.folder),
            value.map(|it| self.seal(key, it)).transpose()?,
        );
        ensure!(
            value.as_ref().is_none_or(|it| it.len() <= MOST_VALUE_BYTES),
            "{key} is too large for etcd"
        );
        let outcome = self.client.change_if((&self.leader(), self.lease), path, value, 0).await;
        if !matches!(outcome, Ok(true)) {
            self.doubt.notify_one();
            outcome?;
            bail!("another controller has taken over");
        }
        Ok(())
    }
}
