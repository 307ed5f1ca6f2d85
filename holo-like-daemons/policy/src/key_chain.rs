//! Keys that take over from one another (RFC 8177).

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use time::{Date, Month, Time};
use weft_config::{Command, Context, Line, Problem, ROOT};
use weft_types::decimal;

use crate::{Algorithm, Policy};

const CHAIN: Context = Context { title: "key chain", prompt: "config-keychain", closer: "exit" };
const KEY: Context =
    Context { title: "key chain / key", prompt: "config-keychain-key", closer: "exit" };

/// Seconds since 1970.
type Lifetime = RangeInclusive<i64>;

const ALWAYS: Lifetime = i64::MIN..=i64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyChain {
    name: Arc<str>,
    keys: Arc<BTreeMap<u32, Key>>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub id: u32,
    pub secret: Vec<u8>,
    /// If the key names none, the protocol's own setting holds.
    pub algorithm: Option<Algorithm>,
    send: Lifetime,
    accept: Lifetime,
}

/// Without the secret, which must reach no log.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} ({:?})", self.id, self.algorithm)
    }
}

impl Key {
    /// One that is always valid, as an interface's own key is.
    pub fn new(id: u32, secret: impl Into<Vec<u8>>, algorithm: Option<Algorithm>) -> Self {
        Self { id, secret: secret.into(), algorithm, send: ALWAYS, accept: ALWAYS }
    }
}

fn seconds(now: SystemTime) -> i64 {
    now.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}

impl KeyChain {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.into(), keys: Arc::default() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Every key that has a secret.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.values().filter(|key| !key.secret.is_empty())
    }

    /// Of the keys that may be sent with, the one that began last, then the lowest. Without one,
    /// nothing is to be sent.
    pub fn sending(&self, now: SystemTime) -> Option<&Key> {
        let valid = self.keys().filter(|key| key.send.contains(&seconds(now)));
        valid.min_by_key(|key| std::cmp::Reverse(key.send.start()))
    }

    pub fn accepting(&self, now: SystemTime) -> impl Iterator<Item = &Key> {
        self.keys().filter(move |key| key.accept.contains(&seconds(now)))
    }
}

fn chain<'a>(policy: &'a mut Policy, line: &Line<'_>) -> Result<&'a mut KeyChain, Problem> {
    let name: String = line.get("key_chain")?;
    Ok(policy.key_chains.entry(name.clone()).or_insert_with(|| KeyChain::named(&name)))
}

fn key<'a>(config: &'a mut impl AsMut<Policy>, line: &Line<'_>) -> Result<&'a mut Key, Problem> {
    let (id, keys) = (line.get("key")?, &mut chain(config.as_mut(), line)?.keys);
    Ok(Arc::make_mut(keys).entry(id).or_insert_with(|| Key::new(id, "", None)))
}

/// `HH:MM:SS`, the day and the month in either order, and the year.
fn instant(words: &[&str]) -> Option<i64> {
    let [clock, first, second, year] = words else { return None };
    let (day, month) =
        if decimal::<u8>(first).is_some() { (first, second) } else { (second, first) };
    let is_named = |own: &Month| {
        month.len() >= 3 && own.to_string().to_lowercase().starts_with(&month.to_lowercase())
    };
    let month = (0..12).map(|n| Month::January.nth_next(n)).find(is_named)?;
    let [hour, minute, second] = clock.split(':').map(decimal).collect::<Option<Vec<_>>>()?[..]
    else {
        return None;
    };
    let date = Date::from_calendar_date(decimal(year)?, month, decimal(day)?).ok()?;
    Some(date.with_time(Time::from_hms(hour, minute, second).ok()?).assume_utc().unix_timestamp())
}

fn lifetime(line: &Line<'_>) -> Result<Lifetime, Problem> {
    let span = line.text("span").unwrap_or_default().to_ascii_lowercase();
    let words: Vec<_> = span.split(' ').collect();
    let read = || {
        let (start, rest) = words.split_at_checked(4)?;
        let start = instant(start)?;
        match rest {
            ["infinite"] => Some(start..=i64::MAX),
            ["duration", length] => Some(start..=start + i64::from(decimal::<u32>(length)?)),
            end => Some(start..=instant(end)?),
        }
    };
    match read() {
        Some(span) if span.is_empty() => {
            Err(Problem::new("the lifetime ends before it begins").hint("give the start first"))
        }
        Some(span) => Ok(span),
        None => Err(Problem::new("this is not a lifetime").hint(
            "write `09:00:00 Jan 31 2027`, then another such time, `duration N` or `infinite`",
        )),
    }
}

pub(crate) fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    vec![
        Command::block(
            ROOT,
            "key chain NAME@key_chain",
            "Keys for OSPF and RIP",
            CHAIN,
            |c: &mut C, line| chain(c.as_mut(), line).map(drop),
        ),
        Command::block(CHAIN, "key (0-2147483647)@key", "A key, by its id", KEY, |config, line| {
            key(config, line).map(drop)
        }),
        Command::set(KEY, "key-string WORD$secret...", "The secret", |config, line| {
            key(config, line)?.secret = line.get::<String>("secret")?.into();
            Ok(())
        }),
        Command::set(
            KEY,
            "cryptographic-algorithm <md5|hmac-sha-1|hmac-sha-256|hmac-sha-384|hmac-sha-512>$name",
            "The key's digest",
            |config, line| {
                let is_named = |own: &Algorithm| Some(own.as_str()) == line.text("name");
                key(config, line)?.algorithm = Algorithm::ALL.into_iter().find(is_named);
                Ok(())
            },
        ),
        Command::set(
            KEY,
            "send-lifetime WORD$span...",
            "In UTC: `HH:MM:SS MONTH DAY YEAR`, then another such time, `duration N` or `infinite`",
            |config, line| {
                key(config, line)?.send = lifetime(line)?;
                Ok(())
            },
        ),
        Command::set(KEY, "accept-lifetime WORD$span...", "As `send-lifetime`", |config, line| {
            key(config, line)?.accept = lifetime(line)?;
            Ok(())
        }),
    ]
}
