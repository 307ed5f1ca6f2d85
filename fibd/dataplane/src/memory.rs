//! The pipeline with no ports and no thread, for measuring it alone.

use std::time::Instant;

use crate::pipeline::{Frame, Link, Pass, Pipeline};
use crate::wire::offload::{self, Offload};
use crate::{InterfaceId, Tables};

pub struct InMemory {
    tables: Tables,
    pipeline: Pipeline,
    now: Instant,
}

impl Default for InMemory {
    fn default() -> Self {
        let pipeline = Pipeline::new(0, Box::new(|_| false));
        Self { tables: Tables::default(), pipeline, now: Instant::now() }
    }
}

impl InMemory {
    pub fn edit(&mut self, change: impl FnOnce(&mut Tables)) {
        change(&mut self.tables);
        let changes = self.tables.take_changes();
        let mut pass = self.pass();
        changes.into_iter().for_each(|change| pass.apply(change));
        self.pipeline.outbox.drain(|_, _| {});
    }

    /// Takes a batch of Ethernet frames from a port, and gives `sent` those that leave.
    pub fn forward(
        &mut self,
        port: InterfaceId,
        frames: &[Vec<u8>],
        mut sent: impl FnMut(InterfaceId, &[u8]),
    ) {
        let mut pass = self.pass();
        for bytes in frames {
            pass.receive(port, Frame { bytes, offload: Offload::default(), tag: None });
        }
        self.pipeline.outbox.drain(|link, frames| {
            if let Link::Port(id) = link {
                frames.for_each(|frame| sent(id, &frame[offload::HEADER..]));
            }
        });
    }

    /// Its clock stands still.
    fn pass(&mut self) -> Pass<'_> {
        Pass { tables: &self.tables, state: &mut self.pipeline, now: self.now }
    }
}
