//! A verdict as text and as JSON.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

use serde_json::{Value, json};
use weft_runtime::output::Table;

use super::property::{Property, Requirement};
use super::violation::{Packet, Violation};
use super::{MOST_LISTED, Verdict};
use crate::design::Design;

pub(crate) struct Report<'a> {
    design: &'a Design,
    verdict: &'a Verdict,
    required: BTreeSet<Property>,
}

impl<'a> Report<'a> {
    pub(crate) fn new(design: &'a Design, verdict: &'a Verdict, required: &[Requirement]) -> Self {
        Self { design, verdict, required: required.iter().flat_map(|it| &it.0).copied().collect() }
    }

    pub(crate) fn passes(&self) -> bool {
        self.required.iter().all(|property| self.verdict.holds(*property))
    }

    /// The violations, and the notes on a shape that was not required.
    fn findings(&self) -> (Vec<&Violation>, Vec<&Violation>) {
        (self.verdict.violations.iter())
            .partition(|it| !it.property.is_shape() || self.required.contains(&it.property))
    }

    pub(crate) fn json(&self) -> Value {
        let Self { verdict, required, .. } = self;
        let mut all = json!({
            "forwarding": verdict.mode.forwarding.to_string(),
            "source_filter": verdict.mode.filter.to_string(),
            "required": required.iter().map(|property| property.key()).collect::<Value>(),
            "passed": self.passes(),
            "isolation": verdict.isolation().to_string(),
            "disjoint": verdict.is_disjoint(),
        });
        for property in Property::ALL {
            all[property.key()] = verdict.holds(property).into();
        }
        let (violations, notes) = self.findings();
        all["violations"] = violations.into_iter().map(|it| self.violation_json(it)).collect();
        all["truncated"] = verdict.is_cut.into();
        all["notes"] = notes.into_iter().map(|it| self.violation_json(it)).collect();
        all
    }

    fn violation_json(&self, violation: &Violation) -> Value {
        let name = |class| self.design.class_name(class);
        let packet =
            violation.packet.map(|Packet { from, source, destination, to, instead_of }| {
                let mut packet = json!({
                    "from": name(from),
                    "source": source.to_string(),
                    "destination": destination.to_string(),
                    "to": to.map(name),
                });
                if let Some(class) = instead_of {
                    packet["instead_of"] = name(class).into();
                }
                packet
            });
        let lines: BTreeSet<_> = violation.lines.iter().map(|line| line.number).collect();
        json!({
            "property": violation.property.key(),
            "message": violation.message,
            "packet": packet,
            "lines": Value::from_iter(lines),
            "remedy": violation.remedy.to_string(),
        })
    }

    /// One packet often breaks several properties, and is then shown once.
    fn write_violations(
        &self,
        f: &mut fmt::Formatter<'_>,
        mut rest: Vec<&Violation>,
    ) -> fmt::Result {
        while let Some(&Violation { message, packet, lines, remedy, .. }) = rest.first().as_ref() {
            let is_same = |it: &mut &Violation| {
                (&it.message, &it.packet, &it.remedy) == (message, packet, remedy)
            };
            let broken: BTreeSet<_> = rest.extract_if(.., is_same).map(|it| it.property).collect();
            writeln!(f, "\nBreaks {}: {message}", listed(broken))?;
            let mut rows = Table::new(&[]);
            if let Some(packet) = packet {
                rows.row(&[&"  packet", &self.packet_text(packet)]);
            }
            for line in lines {
                rows.row(&[&format!("  line {}", line.number), &line.text]);
            }
            rows.row(&[&"  remedy", remedy]);
            f.write_str(rows.to_string().trim_start_matches('\n'))?;
        }
        Ok(())
    }

    /// The properties that hold in the other verdict and not in this, and a packet that shows it.
    pub(crate) fn losses(&self, other: &Verdict) -> Option<String> {
        let lost = self.verdict.violations.iter().filter(|it| other.holds(it.property));
        let example =
            lost.clone().find_map(|it| Some((self.packet_text(&it.packet?), &it.message)));
        let (properties, (packet, why)) =
            (BTreeSet::from_iter(lost.map(|it| it.property)), example?);
        Some(format!("{}\n  for example, {packet}: {why}", listed(properties)))
    }

    fn packet_text(&self, Packet { from, source, destination, to, .. }: &Packet) -> String {
        let name = |class| self.design.class_name(class);
        let end = to.map_or(", dropped".into(), |to| format!(" at {}", name(to)));
        format!("{source} at {} -> {destination}{end}", name(*from))
    }
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { design, verdict, required } = self;
        let counted = |count, one, many| format!("{count} {}", if count == 1 { one } else { many });
        let sites = counted(design.sites.len(), "site", "sites");
        let classes = counted(design.classes.len(), "interface class", "interface classes");
        let vpns = counted(design.vpns.len(), "VPN", "VPNs");
        writeln!(f, "Design:     {} ({sites}, {classes}, {vpns})", design.file)?;
        writeln!(
            f,
            "Forwarding: {}, source filter {}",
            verdict.mode.forwarding, verdict.mode.filter
        )?;
        writeln!(f, "Isolation:  {}\n", verdict.isolation())?;

        let mut table = Table::new(&["Property", "Holds", "Meaning"]);
        for property in Property::ALL {
            let holds = if verdict.holds(property) { "yes" } else { "no" };
            table.row(&[&property, &holds, &property.words().2]);
        }
        write!(f, "{table}")?;

        let (violations, notes) = self.findings();
        if !notes.is_empty() {
            writeln!(f)?;
        }
        for Violation { property, message, .. } in notes {
            writeln!(f, "Not {property}: {message}")?;
        }
        self.write_violations(f, violations)?;
        if verdict.is_cut {
            writeln!(f, "\nThere are more: the list is cut at {MOST_LISTED} for each property.")?;
        }
        let unmet = required.iter().filter(|property| !verdict.holds(**property));
        match self.passes() {
            true => writeln!(f, "\nPassed: the design has {}.", listed(required)),
            false => writeln!(f, "\nFailed: the design lacks {}.", listed(unmet)),
        }
    }
}

/// As `a, b and c`.
fn listed(items: impl IntoIterator<Item: Display>) -> String {
    let mut words: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    let last = words.pop().unwrap_or_default();
    if words.is_empty() { last } else { format!("{} and {last}", words.join(", ")) }
}
