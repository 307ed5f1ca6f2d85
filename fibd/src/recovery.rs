//! How a fibd takes over from one that has died.
//!
//! The daemons have its routes and labels, and give them back. Until all have, the tables lack what
//! is in truth still there, so neither they nor the host stacks are told of them. The rest is in a
//! memo, with lines of these kinds:
//!
//! ```text
//! daemon PROTOCOL VRF|-
//! labels PROTOCOL FIRST COUNT
//! interface NAME INDEX
//! bfd OURS THEIRS PATH
//! ```

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use weft_proto::optional_text;
use weft_types::Protocol;

use crate::clients::Owner;
use crate::daemon::Fibd;
use crate::labels;
use crate::memo::Memo;

/// For a daemon to attach, or to give more.
const PATIENCE: Duration = Duration::from_secs(3);
const LONGEST: Duration = Duration::from_secs(60);
/// Changes that come together are saved together.
const SAVE_DELAY: Duration = Duration::from_millis(50);

pub(crate) struct Recovery {
    memo: Memo,
    save_at: Option<Instant>,
    /// The daemons that have yet to replay.
    awaited: BTreeSet<Owner>,
    began: Instant,
    heard: Instant,
}

impl Recovery {
    pub(crate) fn new(run_dir: &Path) -> Self {
        let (memo, now) = (Memo::open(run_dir, "recovery"), Instant::now());
        Self { memo, save_at: None, awaited: BTreeSet::new(), began: now, heard: now }
    }

    pub(crate) fn is_under_way(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// The memo is out of date.
    pub(crate) fn touch(&mut self) {
        self.save_at.get_or_insert_with(|| Instant::now() + SAVE_DELAY);
    }

    /// Something has come that is worth waiting for more of.
    pub(crate) fn prolong(&mut self) {
        if self.is_under_way() {
            self.heard = Instant::now();
        }
    }

    /// The last fibd's memo stays until all that it tells of is back.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let end = (self.heard + PATIENCE).min(self.began + LONGEST);
        if self.is_under_way() { Some(end) } else { self.save_at }
    }
}

impl Fibd {
    /// Before the first config.
    pub(crate) fn recall(&mut self) {
        let now = Instant::now();
        let mut recall = |words: &[&str], awaited: &mut BTreeSet<Owner>| {
            match *words {
                ["daemon", protocol, vrf] => {
                    awaited.insert((protocol.parse().ok()?, vrf.parse().ok()));
                }
                ["labels", protocol, first, count] => {
                    let protocol: Protocol = protocol.parse().ok()?;
                    let block = labels::block(first.parse().ok()?, count.parse().ok()?)?;
                    self.labels.reserve(protocol, block);
                    self.clients.expect((protocol, None), now);
                }
                ["interface", name, index] => {
                    self.interfaces.reserve_index(name.parse().ok()?, index.parse().ok()?);
                }
                ["bfd", ours, theirs, ref path @ ..] => {
                    let pair = [ours.parse().ok()?, theirs.parse().ok()?];
                    self.bfd.inherited.insert(path.join(" "), pair);
                }
                _ => return None,
            }
            Some(())
        };
        for words in self.recovery.memo.lines() {
            if recall(&words, &mut self.recovery.awaited).is_none() {
                warn!("the last fibd has left a bad line: {}", words.join(" "));
            }
        }
    }

    fn memo(&self) -> String {
        let daemons = self.clients.attached.keys().map(|(protocol, vrf)| {
            format!("daemon {protocol} {}\n", optional_text(*vrf).unwrap_or("-".into()))
        });
        let blocks = (self.labels.blocks())
            .map(|(owner, block)| format!("labels {owner} {} {}\n", block.first, block.count));
        let interfaces = (self.interfaces.by_name.iter())
            .map(|(name, interface)| format!("interface {name} {}\n", interface.state.index));
        let sessions =
            self.live_bfd().map(|(path, [ours, theirs])| format!("bfd {ours} {theirs} {path}\n"));
        daemons.chain(blocks).chain(interfaces).chain(sessions).collect()
    }

    /// A daemon has given all that it has, or has nothing from before.
    pub(crate) fn cease_to_await(&mut self, owner: Owner) {
        if self.recovery.awaited.remove(&owner) && !self.recovery.is_under_way() {
            self.end_recovery();
        }
    }

    /// When the deadline has come.
    pub(crate) fn attend_to_recovery(&mut self) {
        if self.recovery.is_under_way() {
            self.end_recovery();
        }
        self.bfd.inherited.clear();
        self.recovery.save_at = None;
        self.recovery.memo.save(self.memo());
    }

    fn end_recovery(&mut self) {
        info!("recovered in {:.1?}", self.recovery.began.elapsed());
        self.recovery.awaited.clear();
        self.recovery.touch();
        self.clients.attached.values().for_each(|client| client.wake.notify_one());
        self.hosts.wake.notify_one();
    }

    /// A fibd that stops after all its daemons has no successor.
    pub(crate) fn leave_memo(&mut self) {
        let memo = if self.clients.attached.is_empty() { String::new() } else { self.memo() };
        self.recovery.memo.save(memo);
    }
}
