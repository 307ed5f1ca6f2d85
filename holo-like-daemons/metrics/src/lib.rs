//! Metrics for Prometheus. The daemons keep none: each scrape reads their API.
//!
//! | | |
//! |---|---|
//! | `page` | the text format |
//! | `forwarding`, `protocols` | what is read of fibd, and of the others |
//! | `http` | `weft run --metrics` |

mod forwarding;
mod http;
mod page;
mod protocols;

use std::time::Duration;

use weft_runtime::RunDir;

pub use http::serve;
use page::Page;

const PATIENCE: Duration = Duration::from_secs(20);

/// A daemon that should run and cannot be read has `weft_up` 0.
pub async fn collect(run_dir: &RunDir, daemons: &[&str]) -> String {
    let mut page = Page::default();
    for &daemon in daemons {
        let mut outcomes = Vec::new();
        for (vrf, channel) in run_dir.processes(daemon).await {
            let read = async {
                match daemon {
                    "fibd" => forwarding::read(&mut page, channel).await,
                    _ => protocols::read(&mut page, daemon, channel).await,
                }
            };
            outcomes.push((vrf, matches!(tokio::time::timeout(PATIENCE, read).await, Ok(Ok(())))));
        }
        if outcomes.iter().all(|it| it.0.is_some()) && run_dir.is_watched(daemon).await {
            outcomes.push((None, false));
        }
        for (vrf, is_up) in outcomes {
            let name = vrf.map_or(daemon.into(), |vrf| RunDir::name_for(daemon, vrf));
            page.about(&[("process", &name)]).gauge("up", "Whether the daemon answers", is_up);
        }
    }
    page.to_string()
}
