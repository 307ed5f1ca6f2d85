//! The commands that make external routes.

use weft_config::{Command, Context, Line, Problem};

use super::area::aggregate;
use super::{Config, pick};
use crate::settings::{DefaultRoute, Redistribute};
use crate::version::Version;

macro_rules! with_options {
    ($start:literal) => {
        concat!($start, "metric (0-16777214)$metric|metric-type (1-2)$type|route-map NAME$map}")
    };
}

fn options(config: &mut Config, line: &Line<'_>) -> Result<Redistribute, Problem> {
    Ok(Redistribute {
        metric: line.optional("metric")?,
        type2: line.text("type").map(|kind| kind == "2"),
        route_map: config.policy.route_map(line, "map")?,
        filter: None,
    })
}

pub(super) fn commands<V: Version>(context: Context) -> Vec<Command<Config>> {
    vec![
        Command::set(
            context,
            pick::<V, _>(
                with_options!("redistribute <connected|static|rip|bgp>@source {"),
                with_options!("redistribute <connected|static|ripng|bgp>@source {"),
            ),
            "Advertise these routes as external routes (the default metric, type 2)",
            |config, line| {
                let how = options(config, line)?;
                config.instance::<V>(line)?.redistribute.insert(line.get("source")?, how);
                Ok(())
            },
        ),
        Command::kernel_routes(context),
        Command::set(
            context,
            pick::<V, _>(
                "distribute-list NAME$list out <kernel|connected|static|rip|bgp>@source",
                "distribute-list NAME$list out <kernel|connected|static|ripng|bgp>@source",
            ),
            "Of this source's routes, redistribute only those that the access list permits",
            |config, line| {
                let filter = config.policy.access_list(line, "list", V::AFI);
                let sources = &mut config.instance::<V>(line)?.redistribute;
                if let Some(how) = line.get("source").ok().and_then(|it| sources.get_mut(&it)) {
                    how.filter = filter;
                }
                Ok(())
            },
        ),
        setting!(
            context,
            Config::instance::<V> => default_metric,
            "default-metric (0-16777214)$value",
            "The metric of redistributed routes that are given none (20)"
        ),
        Command::set(
            context,
            with_options!("default-information originate {always$always|"),
            "Advertise another protocol's default route (metric 10), or always one (metric 1)",
            |config, line| {
                let default =
                    DefaultRoute { always: line.has("always"), how: options(config, line)? };
                config.instance::<V>(line).map(|instance| instance.default_route = Some(default))
            },
        ),
        Command::set(
            context,
            pick::<V, _>(
                "summary-address A.B.C.D/M@prefix \
                 {no-advertise$hidden|metric (0-16777214)$cost|tag (1-4294967295)$tag}",
                "summary-address X:X::X:X/M@prefix \
                 {no-advertise$hidden|metric (0-16777214)$cost|tag (1-4294967295)$tag}",
            ),
            "Advertise this in place of the redistributed routes within it (their highest metric)",
            |config, line| {
                let prefix: ipnet::IpNet = line.get("prefix")?;
                if prefix.prefix_len() == 0 {
                    let hint = "use `default-information originate`";
                    return Err(line.error("prefix", "this is the default route", hint));
                }
                config.instance::<V>(line)?.summary_addresses.0.insert(prefix, aggregate(line)?);
                Ok(())
            },
        ),
    ]
}
