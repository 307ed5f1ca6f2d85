//! `ping` and `traceroute`, a probe at a time.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use weft_config::Args;
use weft_proto::v1::FibProbe;
use weft_proto::v1::fib_probe_result::Outcome;
use weft_runtime::Session;

use super::fibd;

const PAUSE: Duration = Duration::from_millis(200);

fn first_probe(args: &Args) -> Result<FibProbe> {
    Ok(FibProbe {
        vrf: args.text("vrf").unwrap_or_default().into(),
        destination: args.get("to")?,
        source: args.optional("source")?,
        size: args.optional("size")?.unwrap_or(100),
        dont_fragment: args.has("df"),
        identifier: fastrand::u16(..).into(),
        timeout_ms: 1000,
        ..FibProbe::default()
    })
}

pub(super) fn time(microseconds: u32) -> String {
    format!("{:.3} ms", f64::from(microseconds) / 1000.0)
}

fn under(labels: &[u32]) -> String {
    let labels: Vec<_> = labels.iter().map(u32::to_string).collect();
    if labels.is_empty() { String::new() } else { format!("  label {}", labels.join("/")) }
}

/// It fails if nothing answers, so that scripts can tell.
pub(super) async fn ping(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let (probe, count) = (first_probe(args)?, args.optional("count")?.unwrap_or(5));
    let mut received = 0;
    for sequence in 1..=count {
        let result =
            fibd(session).probe(FibProbe { sequence, ..probe.clone() }).await?.into_inner();
        let from = if result.from.is_empty() { "this router" } else { &result.from };
        match result.outcome() {
            Outcome::Reply => {
                received += 1;
                writeln!(
                    session,
                    "{} bytes from {from}: icmp_seq={sequence} time={}",
                    probe.size,
                    time(result.microseconds)
                )
            }
            Outcome::TimeExceeded => {
                writeln!(session, "From {from}: icmp_seq={sequence} time exceeded")
            }
            Outcome::Unreachable => {
                writeln!(session, "From {from}: icmp_seq={sequence} unreachable")
            }
            Outcome::TooBig if result.mtu > 0 => {
                writeln!(
                    session,
                    "From {from}: icmp_seq={sequence} too big for an MTU of {}",
                    result.mtu
                )
            }
            Outcome::TooBig => writeln!(session, "From {from}: icmp_seq={sequence} too big"),
            Outcome::Timeout | Outcome::Unspecified => {
                writeln!(session, "No answer: icmp_seq={sequence}")
            }
        }?;
        session.flush()?;
        if sequence < count {
            tokio::time::sleep(PAUSE).await;
        }
    }
    let loss = (count - received) * 100 / count;
    writeln!(session, "{count} packets transmitted, {received} received, {loss}% packet loss")?;
    ensure!(received > 0, "{} does not answer", probe.destination);
    Ok(())
}

pub(super) async fn traceroute(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let probe = first_probe(args)?;
    for ttl in 1..=args.optional("hops")?.unwrap_or(30) {
        let result = fibd(session)
            .probe(FibProbe { ttl, sequence: ttl, ..probe.clone() })
            .await?
            .into_inner();
        match result.outcome() {
            Outcome::Timeout | Outcome::Unspecified => writeln!(session, "{ttl:2}  *")?,
            Outcome::TimeExceeded => {
                let time = time(result.microseconds);
                writeln!(session, "{ttl:2}  {}  {time}{}", result.from, under(&result.labels))?
            }
            Outcome::Reply => {
                return Ok(writeln!(
                    session,
                    "{ttl:2}  {}  {}",
                    result.from,
                    time(result.microseconds)
                )?);
            }
            Outcome::Unreachable | Outcome::TooBig => {
                writeln!(
                    session,
                    "{ttl:2}  {}  {}  unreachable",
                    result.from,
                    time(result.microseconds)
                )?;
                break;
            }
        }
        session.flush()?;
    }
    bail!("{} was not reached", probe.destination)
}
