//! Logs: to standard error, as text or JSON, and to whoever follows them over the API.

use std::collections::{HashMap, VecDeque};
use std::fmt::Debug;
use std::io::{self, IsTerminal, Write};
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};

use futures_util::stream::{self, BoxStream, StreamExt};
use serde_json::json;
use tokio::sync::watch;
use tonic::{Request, Response, Status};
use tracing::field::{Field, Visit};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, reload};
use weft_proto::v1::logs_server::Logs;
use weft_proto::v1::{Empty, LogEvent, LogFilter, LogRequest};

use crate::caller::author;

/// The target of the events that tell who has changed what. No filter hides them.
pub const AUDIT: &str = "weft_audit";

const EVENTS_KEPT: usize = 1000;
const LONGEST_TEXT: usize = 8 << 10;

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();
static KEPT: Mutex<Kept> = Mutex::new(Kept { events: VecDeque::new(), count: 0 });
static NEWS: LazyLock<watch::Sender<()>> = LazyLock::new(Default::default);

struct Kept {
    events: VecDeque<LogEvent>,
    /// Of all that there have been.
    count: u64,
}

fn kept() -> std::sync::MutexGuard<'static, Kept> {
    KEPT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A word by itself would be taken for a module, and would silence all others.
fn read_filter(text: &str) -> Result<Targets, String> {
    let levels = ["off", "error", "warn", "info", "debug", "trace"];
    let is_sound = |part: &str| levels.contains(&part.rsplit('=').next().unwrap_or_default());
    let filter = text.parse().ok().filter(|_| text.len() < 1024 && text.split(',').all(is_sound));
    let hint = format!("use one of {}, or as in info,weft_ospfd=debug", levels.join(", "));
    let filter: Targets = filter.ok_or(hint)?;
    let usual = filter.default_level().unwrap_or(LevelFilter::INFO);
    Ok(filter.with_default(usual).with_target(AUDIT, LevelFilter::INFO))
}

/// `WEFT_LOG` holds a filter, such as `info,weft_ospfd=debug`, and `WEFT_LOG_FORMAT` may be `json`.
pub fn start_logging(process: &str) -> anyhow::Result<()> {
    let filter = read_filter(&std::env::var("WEFT_LOG").unwrap_or("info".into()));
    let filter = filter.map_err(|hint| anyhow::anyhow!("WEFT_LOG is no filter: {hint}"))?;
    let is_json = match std::env::var("WEFT_LOG_FORMAT").as_deref() {
        Ok("json") => true,
        Ok("text") | Err(_) => false,
        Ok(_) => anyhow::bail!("WEFT_LOG_FORMAT is neither text nor json"),
    };
    let (filter, handle) = reload::Layer::new(filter);
    let text = tracing_subscriber::fmt::layer().with_writer(io::stderr);
    let text = text.with_ansi(io::stderr().is_terminal()).log_internal_errors(false);
    let recorder = Recorder { process: process.into(), is_json };
    Registry::default().with(filter).with((!is_json).then_some(text)).with(recorder).init();
    _ = FILTER.set(handle);
    Ok(())
}

/// As events have it.
pub fn timestamp() -> String {
    let mut time = String::new();
    _ = SystemTime.format_time(&mut Writer::new(&mut time));
    time
}

pub fn event_as_json(event: &LogEvent) -> String {
    let LogEvent { time, level, process, target, message, fields } = event;
    json!({
        "time": time, "level": level, "process": process, "target": target, "message": message,
        "fields": fields,
    })
    .to_string()
}

struct Recorder {
    process: String,
    is_json: bool,
}

#[derive(Default)]
struct Fields(HashMap<String, String>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value[..value.floor_char_boundary(LONGEST_TEXT)].into());
    }
}

impl<S: tracing::Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let (about, mut fields) = (event.metadata(), Fields::default());
        event.record(&mut fields);
        let event = LogEvent {
            time: timestamp(),
            level: about.level().as_str().to_lowercase(),
            process: self.process.clone(),
            target: about.target().into(),
            message: fields.0.remove("message").unwrap_or_default(),
            fields: fields.0,
        };
        if self.is_json {
            _ = io::stderr().write_all((event_as_json(&event) + "\n").as_bytes());
        }
        // Sending an event makes the libraries tell of sending it.
        if about.target().starts_with("weft") {
            let mut kept = kept();
            if kept.events.len() == EVENTS_KEPT {
                kept.events.pop_front();
            }
            kept.events.push_back(event);
            kept.count += 1;
            drop(kept);
            NEWS.send_replace(());
        }
    }
}

impl Kept {
    /// The event with this number or else news of a gap, and the number to go on with.
    fn read(&self, number: u64) -> Option<(LogEvent, u64)> {
        let first = self.count - self.events.len() as u64;
        let event = self.events.get(number.saturating_sub(first) as usize)?.clone();
        if number >= first {
            return Some((event, number + 1));
        }
        let message = format!("{} events were missed", first - number);
        Some((LogEvent { message, level: "warn".into(), fields: HashMap::new(), ..event }, first))
    }
}

pub(crate) struct LogService;

fn filter() -> Result<&'static reload::Handle<Targets, Registry>, Status> {
    FILTER.get().ok_or_else(|| Status::unavailable("this process keeps no log"))
}

#[tonic::async_trait]
impl Logs for LogService {
    type FollowStream = BoxStream<'static, Result<LogEvent, Status>>;

    async fn follow(
        &self,
        request: Request<LogRequest>,
    ) -> Result<Response<Self::FollowStream>, Status> {
        let (LogRequest { since, past_only }, kept) = (request.into_inner(), kept());
        let is_wanted = |event: &&LogEvent| since.as_ref().is_some_and(|it| event.time > *it);
        let first = kept.count - kept.events.iter().rev().take_while(is_wanted).count() as u64;
        let end = if past_only { kept.count } else { u64::MAX };
        let events =
            stream::unfold((first, NEWS.subscribe()), move |(number, mut news)| async move {
                if number >= end {
                    return None;
                }
                loop {
                    if let Some((event, next)) = self::kept().read(number) {
                        return Some((Ok(event), (next, news)));
                    }
                    news.changed().await.ok()?;
                }
            });
        Ok(Response::new(events.boxed()))
    }

    async fn get_filter(&self, _: Request<Empty>) -> Result<Response<LogFilter>, Status> {
        let whole = filter()?.with_current(ToString::to_string).unwrap_or_default();
        let filter = Vec::from_iter(whole.split(',').filter(|it| !it.starts_with(AUDIT))).join(",");
        Ok(Response::new(LogFilter { filter }))
    }

    async fn set_filter(&self, request: Request<LogFilter>) -> Result<Response<Empty>, Status> {
        let text = &request.get_ref().filter;
        let targets = read_filter(text).map_err(Status::invalid_argument)?;
        tracing::info!(target: AUDIT, user = author(&request), "the log's filter becomes {text}");
        filter()?.reload(targets).map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(Empty {}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_who_has_fallen_behind_is_told_how_far() {
        let event = |message: &str| LogEvent { message: message.into(), ..LogEvent::default() };
        let kept = Kept { events: [event("sixth"), event("seventh")].into(), count: 7 };
        let read = |number| kept.read(number).map(|(event, next)| (event.message, next));
        assert_eq!(read(2), Some(("3 events were missed".into(), 5)));
        assert_eq!([read(6), read(7)], [Some(("seventh".into(), 7)), None]);
    }
}
