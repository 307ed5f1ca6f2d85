//! Prometheus's text format, in which a metric's samples must stand together.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

#[derive(Default)]
pub(crate) struct Page(BTreeMap<&'static str, String>);

/// Something with labels, that has samples of several metrics.
pub(crate) struct Subject<'a> {
    page: &'a mut Page,
    labels: String,
}

impl Page {
    pub(crate) fn about(&mut self, labels: &[(&str, &str)]) -> Subject<'_> {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value)));
        Subject { labels: Vec::from_iter(labels).join(","), page: self }
    }
}

impl Subject<'_> {
    pub(crate) fn gauge(self, name: &'static str, help: &str, value: impl Into<u64>) -> Self {
        self.sample(("gauge", name, ""), help, value.into() as f64)
    }

    pub(crate) fn counter(self, name: &'static str, help: &str, value: impl Into<u64>) -> Self {
        self.sample(("counter", name, "_total"), help, value.into() as f64)
    }

    pub(crate) fn time(self, name: &'static str, help: &str, microseconds: u64) -> Self {
        self.sample(("gauge", name, "_seconds"), help, microseconds as f64 / 1e6)
    }

    fn sample(
        self,
        (kind, name, unit): (&str, &'static str, &str),
        help: &str,
        value: f64,
    ) -> Self {
        let head =
            || format!("# HELP weft_{name}{unit} {help}.\n# TYPE weft_{name}{unit} {kind}\n");
        let text = self.page.0.entry(name).or_insert_with(head);
        _ = writeln!(text, "weft_{name}{unit}{{{}}} {value}", self.labels);
        self
    }
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.values().try_for_each(|text| f.write_str(text))
    }
}
