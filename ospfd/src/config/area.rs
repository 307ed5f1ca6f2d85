//! `area`: types and ranges.

use weft_config::{Command, Context, Line, Problem};
use weft_types::Afi;

use super::{Config, pick};
use crate::packet::BACKBONE;
use crate::settings::{Aggregate, AreaSettings, AreaType, ExternalMetric, TranslatorRole};
use crate::version::Version;

impl Config {
    fn area<V: Version>(&mut self, line: &Line<'_>) -> Result<&mut AreaSettings, Problem> {
        Ok(self.instance::<V>(line)?.areas.entry(line.get("area")?).or_insert(AreaSettings::PLAIN))
    }

    fn stubby_area<V: Version>(
        &mut self,
        line: &Line<'_>,
        area_type: AreaType,
    ) -> Result<&mut AreaSettings, Problem> {
        if BACKBONE == line.get::<crate::packet::AreaId>("area")? {
            let message = "the backbone cannot be a stub area or an NSSA";
            return Err(line.error("area", message, "choose another area"));
        }
        let area = self.area::<V>(line)?;
        if ![AreaType::Normal, area_type].contains(&area.area_type) {
            let message = "an area cannot be both a stub area and an NSSA";
            return Err(line.error("area", message, "remove one of the two"));
        }
        area.area_type = area_type;
        area.no_summary |= line.has("no_summary");
        Ok(area)
    }
}

pub(super) fn aggregate(line: &Line<'_>) -> Result<Aggregate, Problem> {
    let (cost, tag) = (line.optional("cost")?, line.optional("tag")?);
    Ok(Aggregate { advertise: !line.has("hidden"), cost, tag })
}

/// As in FRR, `no area 1 stub no-summary` leaves a stub area.
fn keep_stub(line: &Line<'_>) -> Option<Vec<String>> {
    let area = line.text("area")?;
    (!line.is_on() && line.has("no_summary")).then(|| vec![format!("area {area} stub")])
}

fn nssa<V: Version>(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let area = config.stubby_area::<V>(line, AreaType::Nssa)?;
    area.translator = match line.text("role") {
        Some("translate-never") => TranslatorRole::Never,
        Some("translate-always") => TranslatorRole::Always,
        _ => TranslatorRole::Candidate,
    };
    area.suppress_forward = line.has("suppress");
    let (type2, value) = (line.text("type") != Some("1"), line.optional("metric")?.unwrap_or(1));
    area.nssa_default = line.has("default").then_some(ExternalMetric { type2, value });
    Ok(())
}

fn filter<V: Version>(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let list = config.policy.prefix_list(line, "prefix_list", V::AFI);
    let list = list.or_else(|| config.policy.access_list(line, "access_list", V::AFI));
    let area = config.area::<V>(line)?;
    match line.text("way") {
        Some("in" | "import-list") => area.inward.extend(list),
        _ => area.outward.extend(list),
    }
    Ok(())
}

pub(super) fn commands<V: Version>(context: Context) -> Vec<Command<Config>> {
    macro_rules! range {
        ($start:literal) => {
            pick::<V, _>(range!($start, "A.B.C.D/M"), range!($start, "X:X::X:X/M"))
        };
        ($start:literal, $prefix:literal) => {
            concat!(
                $start,
                $prefix,
                "@prefix [<not-advertise$hidden|advertise$shown>] [cost (0-16777214)$cost]"
            )
        };
    }
    let mut commands = vec![
        Command::<Config>::set(
            context,
            "area AREA@area stub [no-summary$no_summary]",
            "Give the area a default route in place of external routes, or of all others too",
            |config, line| config.stubby_area::<V>(line, AreaType::Stub).map(drop),
        )
        .rewritten(keep_stub),
        Command::set(
            context,
            "area AREA@area nssa {<translate-candidate|translate-never|translate-always>$role|\
             default-information-originate$default \
             {metric (0-16777214)$metric|metric-type (1-2)$type}|\
             no-summary$no_summary|suppress-fa$suppress}",
            "As a stub area, but its own routers may redistribute",
            nssa::<V>,
        )
        .cumulative(),
        Command::set(
            context,
            "area AREA@area default-cost (0-16777214)$cost",
            "The cost of the default route that a stub area or NSSA gets (1)",
            |config, line| {
                config.area::<V>(line)?.default_cost = line.get("cost")?;
                Ok(())
            },
        ),
        Command::set(
            context,
            range!("area AREA@area range "),
            "Tell other areas of this in place of the networks within it (at their highest cost)",
            |config, line| {
                config.area::<V>(line)?.ranges.0.insert(line.get("prefix")?, aggregate(line)?);
                Ok(())
            },
        ),
        Command::set(
            context,
            range!("area AREA@area nssa range "),
            "Translate this in place of the NSSA's external routes within it",
            |config, line| {
                let area = config.stubby_area::<V>(line, AreaType::Nssa)?;
                area.nssa_ranges.0.insert(line.get("prefix")?, aggregate(line)?);
                Ok(())
            },
        ),
        Command::set(
            context,
            "area AREA@area filter-list prefix NAME$prefix_list <in|out>@way",
            "Summarize into the area, or out of it, only what the prefix list permits",
            filter::<V>,
        ),
        Command::set(
            context,
            "area AREA@area <import-list|export-list>@way NAME$access_list",
            "The same by an access list",
            filter::<V>,
        ),
    ];
    commands.extend((V::AFI == Afi::Ipv4).then(|| {
        Command::<Config>::set(
            context,
            "area AREA@area authentication$scheme [<message-digest$digest|key-chain NAME$chain>]",
            "Authenticate the area's packets, by password unless it says otherwise",
            |config, line| {
                let (area, scheme) = (line.get("area")?, config.scheme(line));
                config.instance::<V>(line)?.area_schemes.extend(scheme.map(|it| (area, it)));
                Ok(())
            },
        )
    }));
    commands
}
