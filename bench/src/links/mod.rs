//! What tunnels, encryption, filters and classes cost, each beside the same routers without them.

mod chain;
mod circle;

use anyhow::{Result, ensure};

use crate::forwarding::on_one_core;
use crate::median;
use chain::Chain;

pub(crate) fn run() -> Result<()> {
    let [plain, gre, few_rules, many_rules, few_classes, many_classes] =
        on_one_core(|| in_turn(9, &circle::WORK, |work| work.mpps()))?;
    let [plain_trip, gre_trip] = on_one_core(|| {
        in_turn(9, &[Chain::plain()?, Chain::gre()?], Chain::round_trip_microseconds)
    })?;
    let [plain_tcp, esp_tcp] = in_turn(3, &[Chain::plain()?, Chain::esp()?], Chain::tcp_gbits)?;

    let met = [
        compare("Round trip in µs, GRE and plain", gre_trip, plain_trip) <= 1.1,
        compare("Mpps, GRE and plain", gre, plain) >= 0.85,
        compare("TCP in Gbit/s, ESP and plain", esp_tcp, plain_tcp) >= 0.5,
        compare("Mpps, 1,000 rules and 10", many_rules, few_rules) >= 0.5,
        compare("Mpps, 1,000 classes and 10", many_classes, few_classes) >= 0.5,
    ];
    ensure!(met == [true; 5], "the goals are at most 1.1, and at least 0.85, 0.5, 0.5 and 0.5");
    Ok(())
}

/// Each subject's median, from rounds in which they take turns.
pub(crate) fn in_turn<T, const N: usize>(
    rounds: usize,
    subjects: &[T; N],
    measure: impl Fn(&T) -> Result<f64>,
) -> Result<[f64; N]> {
    let mut figures = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (subject, figures) in subjects.iter().zip(&mut figures) {
            figures.push(measure(subject)?);
        }
    }
    Ok(figures.map(median))
}

fn compare(what: &str, figure: f64, base: f64) -> f64 {
    println!("{what}: {figure:.3} and {base:.3}, a ratio of {:.2}", figure / base);
    figure / base
}
