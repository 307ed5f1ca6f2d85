//! Connections that have come before their hello, or while the last session still seems alive.

use std::time::{Duration, Instant};

use tracing::debug;

use crate::config::Password;
use crate::discard::Discard;
use crate::event::{ConnectionId, Ends, Output};
use crate::instance::{Identity, Instance};
use crate::packet::write::Writer;
use crate::packet::{Message, Status};

/// A little more than the usual time between hellos.
const PATIENCE: Duration = Duration::from_secs(6);
pub(crate) const MAX_CALLERS: usize = 64;

pub(crate) struct Caller {
    id: ConnectionId,
    ends: Ends,
    password: Option<Password>,
    pub until: Instant,
}

impl Instance {
    pub(crate) fn hold_caller(
        &mut self,
        now: Instant,
        id: ConnectionId,
        ends: Ends,
        password: Option<Password>,
    ) {
        let address = ends.remote.ip();
        // It would not call again if it still wanted the earlier connection.
        for earlier in self.callers.iter_mut().filter(|own| own.ends.remote.ip() == address) {
            earlier.until = now;
        }
        if let Some(oldest) = self.callers.iter_mut().rev().nth(MAX_CALLERS - 1) {
            oldest.until = now;
        }
        self.callers.push(Caller { id, ends, password, until: now + PATIENCE });
        let known = self.neighbors.values_mut().filter(|own| own.transport == address);
        known.for_each(|neighbor| neighbor.probe());
    }

    pub(crate) fn answer_callers(&mut self, now: Instant, local: Identity) {
        for caller in std::mem::take(&mut self.callers) {
            let Caller { id, ends, until, .. } = caller;
            let expectant = self.neighbors.values_mut().find(|neighbor| neighbor.expects(ends));
            let is_signed_wrongly = expectant
                .as_ref()
                .is_some_and(|own| own.terms(&self.config).password != caller.password);
            if until <= now || is_signed_wrongly {
                debug!(source = %ends.remote, "a connection is refused");
                self.discards.count(Discard::UnexpectedConnection);
                let mut writer = Writer::new(local.id.into());
                writer.push(&Message::Notification(Status::NO_HELLO.into()));
                self.out.extend([Output::Accept(id, 0), Output::Close(id, writer.take())]);
            } else if let Some(neighbor) = expectant {
                let min_ttl = neighbor.min_ttl(&self.config);
                self.out.push(Output::Accept(id, min_ttl));
                let recovery = neighbor.recovery(now, &self.restart, &self.config);
                neighbor.open(now, (id, ends), (neighbor.terms(&self.config), min_ttl, recovery));
            } else {
                self.callers.push(caller);
            }
        }
    }

    pub(crate) fn drop_callers(&mut self) {
        self.out
            .extend(self.callers.drain(..).map(|own| Output::Close(own.id, Default::default())));
    }
}
