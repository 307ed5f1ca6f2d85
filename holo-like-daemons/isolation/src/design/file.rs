//! The sites, classes and exposures of a design file.

use foldhash::HashMap;
use weft_config::{Problems, Source};

use super::checker::{Checker, Seen};
use super::deployment::{self, Ports};
use super::yaml::{self, Entry, Malformed, Node};
use super::{Class, ClassId, Design, Exposed, Exposure, Name, Site, SiteId, Vpn, VpnId};

pub(super) fn parse(source: &Source) -> Result<Design, Problems> {
    let source = &source.indented_with_spaces();
    let mut reader = Reader {
        check: Checker::new(source),
        design: Design { file: source.name().into(), ..Design::default() },
        vpns: HashMap::default(),
        ports: Ports::default(),
    };
    match yaml::parse(source.text()) {
        Ok(root) => reader.root(&root),
        Err(Malformed { at, message, hint }) => _ = reader.check.refuse::<()>(at, &message, hint),
    }
    reader.check.or(reader.design)
}

struct Reader<'a> {
    check: Checker<'a>,
    design: Design,
    vpns: HashMap<Name, VpnId>,
    ports: Ports,
}

impl Reader<'_> {
    fn root(&mut self, root: &Node) {
        let mut fields = self.check.fields(root, "`sites:`, and the sites under it");
        let sites = fields.take("sites").map(|it| self.check.map(it, "`SITE: {CLASS: ...}`"));
        if sites.as_ref().is_none_or(Vec::is_empty) {
            self.check.refuse::<()>(root.at, "the design has no sites", "put them under `sites:`");
        }
        for site in sites.unwrap_or_default() {
            self.site(site);
        }
        deployment::read(
            &mut self.check,
            &mut fields,
            &mut self.design,
            &self.vpns,
            &mut self.ports,
        );
        self.check.finish(fields);
    }

    fn site(&mut self, entry: &Entry) -> Option<()> {
        let (site, name) = (SiteId(self.design.sites.len() as u32), self.check.key(entry)?);
        let shape = "`uplink: {exposes: ...}` under it";
        let classes = self.check.map(&entry.value, shape);
        if classes.is_empty() || classes.iter().any(|class| &*class.key == "exposes") {
            let message = format!("site {name} needs an interface class");
            return self.check.refuse(entry.at, &message, &format!("write {shape}"));
        }
        let classes = classes.into_iter().filter_map(|class| self.class(site, class)).collect();
        self.design.sites.push(Site { name, classes });
        Some(())
    }

    fn class(&mut self, site: SiteId, entry: &Entry) -> Option<ClassId> {
        let (class, name) = (ClassId(self.design.classes.len() as u32), self.check.key(entry)?);
        let mut fields = self.check.fields(&entry.value, "`exposes: {VPN: [PREFIX]}`");
        let exposures = fields.take("exposes").map(|it| self.check.map(it, "`VPN: [PREFIX]`"));
        let exposures =
            exposures.into_iter().flatten().filter_map(|it| self.exposure(class, it)).collect();
        let access = deployment::access(&mut self.check, &mut fields, &mut self.ports);
        self.check.finish(fields);
        self.design.classes.push(Class { site, name, line: entry.at.line, exposures, access });
        Some(class)
    }

    fn exposure(&mut self, class: ClassId, entry: &Entry) -> Option<Exposure> {
        let vpns = &mut self.design.vpns;
        let vpn = *self.vpns.entry(self.check.key(entry)?).or_insert_with_key(|name| {
            vpns.push(Vpn { name: name.clone(), members: Vec::new(), target: None });
            VpnId(vpns.len() as u32 - 1)
        });
        vpns[vpn.index()].members.push(class);
        let mut seen = Seen::default();
        let exposed = |node: &Node| {
            let prefix = self.check.prefix(node)?;
            (self.check.is_first(&mut seen, prefix, node.at, || format!("prefix {prefix}")))
                .then_some(Exposed { prefix, line: node.at.line })
        };
        let prefixes = entry.value.items().iter().filter_map(exposed).collect();
        Some(Exposure { vpn, line: entry.at.line, prefixes })
    }
}
