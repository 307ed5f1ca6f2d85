//! As much of etcd's v3 API as a store needs. The crates that have all of it need protoc to build.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};

const TIME_TO_ANSWER: Duration = Duration::from_secs(3);
const TARGET_LEASE: i32 = 4;

/// It calls one member of the cluster until that fails, and then the next.
#[derive(Clone)]
pub(super) struct Client {
    members: Vec<(String, Channel)>,
    failures: Arc<AtomicUsize>,
}

#[derive(Message)]
struct Range {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    end: Vec<u8>,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = 2)]
    entries: Vec<Entry>,
}

#[derive(Message)]
pub(super) struct Entry {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(bytes, tag = 5)]
    pub value: Vec<u8>,
}

#[derive(Message)]
struct Put {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(bytes, tag = 2)]
    value: Vec<u8>,
    #[prost(int64, tag = 3)]
    lease: i64,
}

/// For equality.
#[derive(Message)]
struct Compare {
    #[prost(int32, tag = 2)]
    target: i32,
    #[prost(string, tag = 3)]
    key: String,
    #[prost(int64, optional, tag = 8)]
    lease: Option<i64>,
}

#[derive(Message)]
struct Operation {
    #[prost(message, optional, tag = 2)]
    put: Option<Put>,
    #[prost(message, optional, tag = 3)]
    delete: Option<Range>,
}

#[derive(Message)]
struct Transaction {
    #[prost(message, optional, tag = 1)]
    compare: Option<Compare>,
    #[prost(message, optional, tag = 2)]
    success: Option<Operation>,
}

#[derive(Message)]
struct TransactionResponse {
    #[prost(bool, tag = 2)]
    succeeded: bool,
}

/// The seconds of a lease to grant, or the id of one to renew.
#[derive(Message)]
struct LeaseRequest {
    #[prost(int64, tag = 1)]
    number: i64,
}

#[derive(Message)]
struct LeaseResponse {
    #[prost(int64, tag = 2)]
    id: i64,
    #[prost(int64, tag = 3)]
    seconds: i64,
}

impl Client {
    pub(super) fn new(addresses: &[String]) -> Result<Self> {
        let member = |address: &String| {
            let endpoint = Endpoint::try_from(format!("http://{address}"));
            let endpoint = endpoint.with_context(|| format!("{address:?} is not HOST:PORT"))?;
            Ok((address.clone(), endpoint.connect_lazy()))
        };
        let members = addresses.iter().map(member).collect::<Result<_>>()?;
        Ok(Self { members, failures: Arc::default() })
    }

    async fn call<Reply: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<Reply> {
        let failures = self.failures.load(Relaxed);
        let (address, channel) = &self.members[failures % self.members.len()];
        let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(usize::MAX);
        let codec = tonic_prost::ProstCodec::default();
        let call = async {
            grpc.ready().await?;
            let reply = grpc
                .unary(tonic::Request::new(request), PathAndQuery::from_static(method), codec)
                .await;
            Ok(reply.map_err(|status| anyhow!(weft_runtime::explain(&status)))?.into_inner())
        };
        let outcome = tokio::time::timeout(TIME_TO_ANSWER, call).await.ok();
        let outcome = outcome.context("it does not answer").flatten();
        let outcome = outcome.inspect_err(|_| self.failures.store(failures + 1, Relaxed));
        outcome.with_context(|| format!("etcd at {address} fails"))
    }

    /// All under a folder.
    pub(super) async fn list(&self, folder: &str) -> Result<Vec<Entry>> {
        // `0` follows `/`.
        let range = Range { key: format!("{folder}/").into(), end: format!("{folder}0").into() };
        Ok(self.call::<RangeResponse>("/etcdserverpb.KV/Range", range).await?.entries)
    }

    /// Puts a key under a lease, or deletes it, if the guard has this lease. Zero is none, which is
    /// also that of a key that is absent.
    pub(super) async fn change_if(
        &self,
        (guard, held_by): (&str, i64),
        key: String,
        value: Option<Vec<u8>>,
        lease: i64,
    ) -> Result<bool> {
        let compare =
            Some(Compare { target: TARGET_LEASE, key: guard.into(), lease: Some(held_by) });
        let success = Some(match value {
            Some(value) => Operation { put: Some(Put { key, value, lease }), delete: None },
            None => {
                Operation { put: None, delete: Some(Range { key: key.into(), end: Vec::new() }) }
            }
        });
        Ok(self
            .call::<TransactionResponse>("/etcdserverpb.KV/Txn", Transaction { compare, success })
            .await?
            .succeeded)
    }

    pub(super) async fn grant(&self, seconds: i64) -> Result<i64> {
        Ok(self
            .call::<LeaseResponse>(
                "/etcdserverpb.Lease/LeaseGrant",
                LeaseRequest { number: seconds },
            )
            .await?
            .id)
    }

    /// False if it has ended.
    pub(super) async fn renew(&self, lease: i64) -> Result<bool> {
        Ok(self
            .call::<LeaseResponse>(
                "/etcdserverpb.Lease/LeaseKeepAlive",
                LeaseRequest { number: lease },
            )
            .await?
            .seconds
            > 0)
    }
}
