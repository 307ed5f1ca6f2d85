//! `show bgp` for a table, one prefix, or one neighbour's routes.

use std::borrow::Cow;
use std::io::{self, Write};

use anyhow::Result;
use ipnet::IpNet;
use serde_json::{Value, json};
use weft_config::Args;
use weft_policy::AsPathList;
use weft_proto::v1::bgp_routes_request::Neighbor;
use weft_proto::v1::{BgpDestination, BgpInstance, BgpPath, BgpRoutesRequest};
use weft_runtime::Session;

use super::paths::{brief_json, detail_json, origin, peer, reasons, write_detail};
use super::{client, instances, router_id, text};
use crate::api::family_code;
use crate::packet::AfiSafi;

/// Without a family, a command is for that of the address that it names.
fn family(args: &Args) -> AfiSafi {
    let named = ["prefix", "address", "within"].into_iter().find_map(|name| args.text(name));
    let implied = named.filter(|it| it.contains(':')).map(|_| "ipv6");
    AfiSafi::named(args.text("afi").or(implied), args.text("safi"))
}

pub(crate) fn request(vrf: &str, args: &Args) -> BgpRoutesRequest {
    let side = match () {
        _ if args.has("advertised") => Neighbor::AdvertisedTo,
        _ if args.has("received") => Neighbor::OfferedBy,
        _ => Neighbor::ReceivedFrom,
    };
    BgpRoutesRequest {
        vrf: vrf.into(),
        family: family_code(family(args)),
        rd: text(args, "rd"),
        prefix: text(args, "prefix"),
        address: text(args, "address"),
        neighbor: text(args, "peer").map(side),
    }
}

pub(super) async fn show(session: &mut Session<'_>, args: &Args) -> Result<()> {
    args.text("regexp").map(AsPathList::of).transpose()?;
    let (mut all, code) = (instances(session, args).await?, family_code(family(args)));
    all.retain(|instance| !args.has("all") || instance.tables.iter().any(|it| it.family == code));
    // With `vrf all`, each VRF's answer goes under its name.
    let is_keyed = args.has("json") && args.has("all");
    let (mut client, mut out) = (client(session), io::BufWriter::new(session));
    for (position, instance) in all.iter().enumerate() {
        let mut chunks = client.get_routes(request(&instance.vrf, args)).await?.into_inner();
        if is_keyed {
            write!(out, "{}{}: ", if position == 0 { "{" } else { "," }, json!(instance.vrf))?;
        }
        let mut listing = Listing::new(instance, args);
        while let Some(chunk) = chunks.message().await? {
            chunk.destinations.iter().try_for_each(|it| listing.add(&mut out, it))?;
        }
        listing.finish(&mut out)?;
    }
    if is_keyed {
        writeln!(out, "{}", if all.is_empty() { "{}" } else { "}" })?;
    }
    Ok(out.flush()?)
}

/// One VRF's answer. It is written as it comes, so that a table of any size takes no memory.
pub(crate) struct Listing<'a> {
    instance: &'a BgpInstance,
    args: &'a Args,
    expression: Option<AsPathList>,
    /// Of one prefix.
    details: Value,
    rd: Option<String>,
    routes: usize,
    paths: usize,
}

impl<'a> Listing<'a> {
    pub(crate) fn new(instance: &'a BgpInstance, args: &'a Args) -> Self {
        let expression = args.text("regexp").and_then(|text| AsPathList::of(text).ok());
        Self { instance, args, expression, details: json!({}), rd: None, routes: 0, paths: 0 }
    }

    fn wants(&self, path: &BgpPath) -> bool {
        let has = |wanted: &str| {
            [&path.communities, &path.large_communities].iter().any(|all| {
                all.iter().any(|it| it.eq_ignore_ascii_case(wanted))
                    && (all.len() == 1 || !self.args.has("exact"))
            })
        };
        self.expression.as_ref().is_none_or(|it| it.permits(&path.as_path))
            && self.args.text("community").is_none_or(has)
    }

    fn is_detailed(&self) -> bool {
        self.args.has("prefix") || self.args.has("address")
    }

    pub(crate) fn add(
        &mut self,
        out: &mut impl Write,
        destination: &BgpDestination,
    ) -> io::Result<()> {
        let prefix = |text: &str| text.parse::<IpNet>().ok();
        let within = self.args.text("within").and_then(prefix);
        if within.is_some_and(|it| prefix(&destination.prefix).is_none_or(|own| !it.contains(&own)))
        {
            return Ok(());
        }
        let mut destination = Cow::Borrowed(destination);
        if !destination.paths.iter().all(|path| self.wants(path)) {
            destination.to_mut().paths.retain(|path| self.wants(path));
            if destination.paths.is_empty() {
                return Ok(());
            }
        }
        let destination = &*destination;
        self.routes += 1;
        self.paths += destination.paths.len();
        match (self.args.has("json"), self.is_detailed(), &destination.rd) {
            (true, true, Some(rd)) => self.details[rd] = detail_json(destination),
            (true, true, None) => self.details = detail_json(destination),
            (true, false, _) => self.write_json(out, destination)?,
            (false, true, _) => write_detail(out, &self.instance.vrf, destination)?,
            (false, false, _) => self.write_rows(out, destination)?,
        }
        Ok(())
    }

    /// A neighbour's routes have one path each, and no list.
    fn is_of_neighbor(&self) -> bool {
        self.args.has("advertised") || self.args.has("received")
    }

    /// What comes before the routes, and what closes it.
    fn json_frame(&self) -> (&'static str, &'static str) {
        match () {
            _ if self.args.has("advertised") => (r#"{"advertisedRoutes": {"#, "}"),
            _ if self.args.has("received") => (r#"{"receivedRoutes": {"#, "}"),
            _ if family(self.args).is_vpn() => (r#"{"routes": {"routeDistinguishers": {"#, "}}"),
            _ => (r#"{"routes": {"#, "}"),
        }
    }

    fn write_json(&mut self, out: &mut impl Write, destination: &BgpDestination) -> io::Result<()> {
        let BgpDestination { rd, prefix, paths, .. } = destination;
        let is_new_rd = self.rd != *rd;
        match self.routes {
            1 => writeln!(out, "{}", self.json_frame().0)?,
            _ => writeln!(out, "{},", if is_new_rd { "}" } else { "" })?,
        }
        if is_new_rd {
            self.rd.clone_from(rd);
            writeln!(out, "{}: {{", json!(rd))?;
        }
        let mut briefs = paths.iter().map(|path| brief_json(prefix, path));
        let value = if self.is_of_neighbor() {
            briefs.next().unwrap_or_default()
        } else {
            briefs.collect()
        };
        write!(out, "  {}: {value}", json!(prefix))
    }

    fn finish_json(&self, out: &mut impl Write) -> io::Result<()> {
        let ((opening, closing), instance) = (self.json_frame(), self.instance);
        let mut facts = json!({
            "vrfName": instance.vrf,
            "routerId": router_id(instance),
            "defaultLocPrf": instance.default_local_pref,
            "localAS": instance.asn,
            "totalRoutes": self.routes,
            "totalPaths": self.paths,
        });
        if self.is_of_neighbor() {
            facts["bgpLocalRouterId"] = router_id(instance).into();
            facts["totalPrefixCounter"] = self.routes.into();
        }
        let opening = if self.routes == 0 { opening } else { "" };
        let rd_closing = if self.rd.is_some() { "}" } else { "" };
        writeln!(
            out,
            "{opening}\n{rd_closing}{closing},{}",
            format!("{facts:#}").trim_start_matches('{')
        )
    }

    fn write_rows(&mut self, out: &mut impl Write, destination: &BgpDestination) -> io::Result<()> {
        if self.routes == 1 {
            let (vrf, id, asn) = (&self.instance.vrf, router_id(self.instance), self.instance.asn);
            writeln!(out, "BGP table of VRF {vrf}, local router ID is {id}, local AS {asn}")?;
            writeln!(
                out,
                "Status codes: * valid, s suppressed, S stale, > best, = multipath, i internal"
            )?;
            writeln!(out, "Origin codes: i - IGP, e - EGP, ? - incomplete\n")?;
            writeln!(out, "   Network            Next Hop            Metric LocPrf Weight Path")?;
        }
        if self.rd != destination.rd {
            self.rd.clone_from(&destination.rd);
            writeln!(out, "Route Distinguisher: {}", destination.rd())?;
        }
        let number = |value: Option<u32>| value.map(|value| value.to_string()).unwrap_or_default();
        for (index, path) in destination.paths.iter().enumerate() {
            let flag = |is_set, flag| if is_set { flag } else { ' ' };
            let is_internal = peer(path).is_some_and(|peer| !peer.external);
            writeln!(
                out,
                "{}{}{}{:18} {:15} {:>10} {:>6} {:>6} {}",
                if path.stale {
                    'S'
                } else {
                    flag(path.valid, if path.suppressed { 's' } else { '*' })
                },
                if path.best { '>' } else { flag(path.multipath, '=') },
                flag(is_internal, 'i'),
                if index == 0 { &destination.prefix } else { "" },
                path.next_hop,
                number(path.med),
                number(path.local_pref),
                path.weight,
                format!("{} {}", path.as_path, origin(path).1).trim_start(),
            )?;
            let label = path.label.map(|label| format!("label={label}"));
            let targets = (!path.extended_communities.is_empty())
                .then(|| format!("EC{{{}}}", path.extended_communities.join(" ")));
            let notes: Vec<_> = targets.into_iter().chain(label).chain(reasons(path)).collect();
            if !notes.is_empty() {
                writeln!(out, "     {}", notes.join(", "))?;
            }
        }
        Ok(())
    }

    fn keeps_refused(&self) -> bool {
        let code = family_code(family(self.args));
        let configs = self.instance.neighbors.iter().filter_map(|it| it.config.as_ref());
        configs.flat_map(|it| &it.terms).any(|it| it.family == code && it.soft_reconfiguration)
    }

    pub(crate) fn finish(self, out: &mut impl Write) -> io::Result<()> {
        let (vrf, routes, paths) = (&self.instance.vrf, self.routes, self.paths);
        if self.args.has("received") && !self.args.has("json") && !self.keeps_refused() {
            writeln!(out, "\n% Refused routes are kept only with `soft-reconfiguration inbound`")?;
        }
        match (self.args.has("json"), self.is_detailed(), routes) {
            (true, true, _) => writeln!(out, "{:#}", self.details),
            (true, false, _) => self.finish_json(out),
            (false, true, 0) => writeln!(out, "% Network not in table"),
            (false, true, _) => Ok(()),
            (false, false, 0) => writeln!(out, "No BGP prefixes in VRF {vrf}"),
            (false, false, _) => {
                writeln!(out, "\nDisplayed {routes} routes and {paths} total paths")
            }
        }
    }
}
