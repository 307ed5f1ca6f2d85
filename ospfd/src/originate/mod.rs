//! Our own LSAs (RFC 2328 §12.4, §13.4). The files here work out what they should be; origination
//! brings the database into line with that, at the pace allowed.

pub(crate) mod announce;
mod nssa;
pub(crate) mod redistribute;
mod review;
mod summary;

use crate::ageing::REFRESH_AGE;
use crate::context::Timer;
use crate::database::{Origin, Place};
use crate::instance::Instance;
use crate::packet::{Content, INITIAL_SEQUENCE, Lsa, MAX_SEQUENCE};
use crate::timers::Pace;
use crate::version::Version;

#[derive(Default)]
pub(crate) struct OwnLsa {
    /// `None` while it is being flushed, so that a flapping LSA keeps its pace.
    content: Option<Content>,
    pace: Pace,
}

impl<V: Version> Instance<V> {
    /// Says what one of our LSAs should be, if anything.
    fn want(&mut self, place: Place, content: Option<Content>) {
        if self.own.get(&place).and_then(|own| own.content.as_ref()) != content.as_ref() {
            self.own.entry(place).or_default().content = content;
            self.originate(place);
        }
    }

    /// Flushes those of our LSAs that lie in these places.
    pub(crate) fn withdraw(&mut self, places: impl std::ops::RangeBounds<Place>) {
        let places: Vec<_> = self.own.range(places).map(|(place, _)| *place).collect();
        places.into_iter().for_each(|place| self.want(place, None));
    }

    /// Flushes the LSAs in our name that we do not want.
    pub(crate) fn flush_remnants(&mut self) {
        let places = self.cx.database.range(..).map(|(place, _)| place);
        let ours = places.filter(|(_, key)| key.router == self.cx.router_id);
        let remnants: Vec<_> = ours.filter(|place| !self.own.contains_key(place)).collect();
        remnants.into_iter().for_each(|place| self.flush(place));
    }

    /// Sends a new instance of an LSA, or flushes it, if the database's copy is not what we want.
    pub(crate) fn originate(&mut self, place @ (scope, key): Place) {
        let cx = &mut self.cx;
        // RFC 3623 §2 (1)
        if cx.restart.is_learning() {
            return;
        }
        let current = cx.database.get(place);
        let Some(OwnLsa { content: Some(content), pace }) = self.own.get_mut(&place) else {
            if current.is_none() {
                self.own.remove(&place);
            }
            return self.flush(place);
        };
        let sequence = match current.map(|entry| (entry, entry.header(cx.now))) {
            None => INITIAL_SEQUENCE,
            Some((entry, header))
                if entry.origin == Origin::Local
                    && entry.lsa.content() == *content
                    && header.age < REFRESH_AGE =>
            {
                return;
            }
            // §12.1.6: the numbers start again once this instance has been reaped.
            Some((_, header)) if header.sequence == MAX_SEQUENCE => return self.flush(place),
            Some((_, header)) => header.sequence + 1,
        };
        let allowed = pace.ask(cx.now, cx.settings.origination);
        if allowed > cx.now {
            return cx.timers.set(Timer::Originate(place), allowed);
        }
        pace.ran(cx.now);
        let lsa = Lsa::seal(key, sequence, content.clone());
        self.install(scope, lsa, Origin::Local, None);
    }
}
