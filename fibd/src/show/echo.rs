//! `ping mpls` and `traceroute mpls`. They fail unless the path is whole, so that scripts can tell.

use std::io::Write;

use anyhow::{Result, ensure};
use weft_config::Args;
use weft_proto::v1::lsp_hop::Next;
use weft_proto::v1::lsp_ping_client::LspPingClient;
use weft_proto::v1::lsp_test::Subject;
use weft_proto::v1::{LspHop, LspTest};
use weft_runtime::Session;
use weft_types::Label;

use super::ping::time;

fn test(args: &Args) -> Result<LspTest> {
    let text = |name| args.text(name).map(String::from);
    let subject = text("prefix").map(Subject::Prefix).or(text("address").map(Subject::Address));
    Ok(LspTest {
        subject: subject.or(text("wire").map(Subject::Pseudowire)),
        vrf: text("vrf").unwrap_or_default(),
        source: text("source"),
        size: args.optional("size")?.unwrap_or(0),
        count: args.optional("count")?,
    })
}

/// Each fault once, in the order of their finding.
fn conclude(mut faults: Vec<String>) -> Result<()> {
    let mut seen = std::collections::BTreeSet::new();
    faults.retain(|fault| seen.insert(fault.clone()));
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

pub(super) async fn ping(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut hops = LspPingClient::new(session.channel()).ping(test(args)?).await?.into_inner();
    let (mut sent, mut received, mut faults) = (0, 0, Vec::new());
    while let Some(hop) = hops.message().await? {
        let (number, time) = (hop.number, time(hop.microseconds));
        match &hop.router {
            None => writeln!(session, "No answer: seq={number}"),
            Some(router) if hop.is_egress => {
                writeln!(session, "Reply from {router}: seq={number} time={time} egress")
            }
            Some(router) => writeln!(session, "From {router}: seq={number} {}", verdict(&hop)),
        }?;
        session.flush()?;
        (sent, received) = (sent + 1, received + u32::from(hop.is_egress));
        faults.extend(hop.fault);
    }
    let loss = (sent - received) * 100 / sent.max(1);
    writeln!(session, "{sent} packets transmitted, {received} received, {loss}% packet loss")?;
    conclude(faults)?;
    ensure!(received > 0, "the egress does not answer: try `traceroute mpls`");
    Ok(())
}

pub(super) async fn traceroute(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut hops = LspPingClient::new(session.channel()).trace(test(args)?).await?.into_inner();
    let mut faults = Vec::new();
    while let Some(hop) = hops.message().await? {
        let (number, verdict) = (hop.number, verdict(&hop));
        match &hop.router {
            None if number == 0 => {
                writeln!(session, "Path {}\n 0  this router  {verdict}", hop.path)
            }
            None => writeln!(session, "{number:2}  *"),
            Some(router) => {
                writeln!(session, "{number:2}  {router}  {}  {verdict}", time(hop.microseconds))
            }
        }?;
        session.flush()?;
        faults.extend(hop.fault);
    }
    conclude(faults)
}

fn verdict(hop: &LspHop) -> String {
    let way = |Next { address, labels, mtu }: &Next| {
        let labels: Vec<_> = labels.iter().map(|it| Label::from_bits(*it).to_string()).collect();
        let labels = if labels.is_empty() { "none".into() } else { labels.join("/") };
        format!("label {labels} to {address}, MTU {mtu}")
    };
    match (&hop.next, &hop.fault) {
        (Some(next), Some(_)) => format!("{}  broken", way(next)),
        (Some(next), None) => way(next),
        (None, Some(_)) => format!("return code {}  broken", hop.return_code),
        (None, None) if hop.is_egress => "egress".into(),
        (None, None) => "label switched".into(),
    }
}
