//! The logs of all processes: `monitor`, `show logging` and `log-level`.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio_stream::{StreamExt, StreamMap};
use tonic::transport::Channel;
use weft_proto::v1::logs_client::LogsClient;
use weft_proto::v1::{Empty, LogEvent, LogFilter, LogRequest};
use weft_runtime::{RunDir, SUPERVISOR, event_as_json};

use crate::configure::Router;

/// How soon a process that has started is found. What it has told by then is not lost.
const SEARCH: Duration = Duration::from_secs(1);

const PATIENCE: Duration = Duration::from_secs(5);

fn print(event: &LogEvent, is_json: bool, out: &mut dyn Write) -> Result<()> {
    if is_json {
        return Ok(writeln!(out, "{}", event_as_json(event))?);
    }
    let LogEvent { time, level, process, message, fields, .. } = event;
    let fields =
        BTreeMap::from_iter(fields).into_iter().map(|(key, value)| format!(" {key}={value}"));
    let line = format!("{time} {level:5} {process}: {message}{}", String::from_iter(fields));
    // A neighbour's words may be in it.
    Ok(writeln!(out, "{}", line.replace(char::is_control, " "))?)
}

impl Router {
    /// By the name of each process.
    async fn logs(&self) -> Vec<(String, LogsClient<Channel>)> {
        let supervisor = self.run_dir.connect(SUPERVISOR).await.ok();
        let mut all = Vec::from_iter(supervisor.map(|it| (SUPERVISOR.into(), LogsClient::new(it))));
        for &daemon in &self.daemons {
            all.extend(self.run_dir.processes(daemon).await.into_iter().map(|(vrf, channel)| {
                (
                    vrf.map_or(daemon.into(), |vrf| RunDir::name_for(daemon, vrf)),
                    LogsClient::new(channel),
                )
            }));
        }
        all
    }

    async fn past_events(&self) -> Result<Vec<LogEvent>> {
        self.all_running().await?;
        let (mut events, all) =
            (Vec::new(), LogRequest { since: Some(String::new()), past_only: true });
        for (name, mut logs) in self.logs().await {
            let read = async {
                logs.follow(all.clone()).await?.into_inner().collect::<Result<Vec<_>, _>>().await
            };
            match tokio::time::timeout(PATIENCE, read).await {
                Ok(past) => events.extend(past?),
                Err(_) => eprintln!("warning: {name} does not answer"),
            }
        }
        events.sort_by(|a, b| a.time.cmp(&b.time));
        Ok(events)
    }

    pub(crate) async fn show_logging(&self, is_json: bool, out: &mut dyn Write) -> Result<()> {
        self.past_events().await?.iter().try_for_each(|event| print(event, is_json, out))
    }

    /// Until it is interrupted.
    pub(crate) async fn monitor(&self, is_json: bool, out: &mut dyn Write) -> Result<()> {
        // By the router's clock, not ours.
        let start = self.past_events().await?.pop().map(|it| it.time).unwrap_or_default();
        let (mut streams, mut latest) = (StreamMap::new(), BTreeMap::<String, String>::new());
        let mut search = tokio::time::interval(SEARCH);
        eprintln!("Events follow, until Ctrl-C");
        loop {
            tokio::select! {
                            _ = search.tick() => for (name, mut logs) in self.logs().await {
                                let since = Some(latest.get(&name).unwrap_or(&start).clone());
                                if !streams.contains_key(&name)
            && let request = logs.follow(LogRequest { since, past_only: false })
            && let Ok(Ok(events)) = tokio::time::timeout(SEARCH, request).await
                                {
                                    streams.insert(name, events.into_inner().map_while(Result::ok));
                                }
                            },
                            Some((name, event)) = streams.next() => {
                                print(&event, is_json, out)?;
                                out.flush()?;
                                latest.insert(name, event.time);
                            }
                        }
        }
    }

    /// Sets the filter if one is given, and else shows it.
    pub(crate) async fn log_level(
        &self,
        filter: Option<&str>,
        daemon: Option<&str>,
        out: &mut dyn Write,
    ) -> Result<()> {
        self.all_running().await?;
        let mut all = self.logs().await;
        all.retain(|(name, _)| daemon.is_none() || name.split('@').next() == daemon);
        ensure!(!all.is_empty(), "{} is not running", daemon.unwrap_or_default());
        for (name, mut logs) in all {
            match filter {
                Some(filter) => _ = logs.set_filter(LogFilter { filter: filter.into() }).await?,
                None => {
                    writeln!(out, "{name:6} {}", logs.get_filter(Empty {}).await?.get_ref().filter)?
                }
            }
        }
        Ok(())
    }
}
