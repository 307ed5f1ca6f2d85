//! `graceful-restart`

use weft_config::{Command, Context, Line, Problem};

use super::{Config, pick};
use crate::settings::Graceful;
use crate::version::Version;

pub(super) fn commands<V: Version>(context: Context) -> Vec<Command<Config>> {
    vec![
        Command::toggle(
            context,
            "graceful-restart [grace-period (1-1800)$seconds]",
            "Go on forwarding while ospfd restarts, for at most so many seconds (on, 120)",
            |config, line| {
                let period = line.optional("seconds")?.unwrap_or(Graceful::PERIOD);
                graceful::<V>(config, line).map(|it| it.period = line.is_on().then_some(period))
            },
        ),
        Command::toggle(
            context,
            "graceful-restart helper enable",
            "Help any neighbour to restart gracefully (on, unless some are named)",
            |config, line| graceful::<V>(config, line).map(|it| it.helper = Some(line.is_on())),
        ),
        Command::set(
            context,
            "graceful-restart helper enable A.B.C.D@id",
            "Help the neighbour with this router id",
            |config, line| {
                graceful::<V>(config, line)?.helped.insert(line.get("id")?);
                Ok(())
            },
        ),
        pick::<V, _>(
            Command::toggle(
                context,
                "graceful-restart helper strict-lsa-checking",
                "Stop helping when the topology changes (on)",
                |config, line| graceful::<V>(config, line).map(|it| it.strict = line.is_on()),
            ),
            Command::set(
                context,
                "graceful-restart helper lsa-check-disable",
                "Go on helping when the topology changes",
                |config, line| graceful::<V>(config, line).map(|it| it.strict = false),
            ),
        ),
        Command::set(
            context,
            "graceful-restart helper planned-only",
            "Help only with restarts that were prepared",
            |config, line| graceful::<V>(config, line).map(|it| it.planned_only = true),
        ),
        Command::set(
            context,
            "graceful-restart helper supported-grace-time (10-1800)$seconds",
            "Help for at most so many seconds (1800)",
            |config, line| {
                graceful::<V>(config, line)?.longest_help = line.get("seconds")?;
                Ok(())
            },
        ),
    ]
}

fn graceful<'a, V: Version>(
    config: &'a mut Config,
    line: &Line<'_>,
) -> Result<&'a mut Graceful, Problem> {
    Ok(&mut config.instance::<V>(line)?.graceful)
}
