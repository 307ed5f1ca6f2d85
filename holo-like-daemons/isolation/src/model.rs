//! The verifier's answer for single packets, against which real routers can be held.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Error, Result};
use clap::ValueEnum;

use crate::design::Design;
use crate::verify::{Mode, Network};

/// A design, forwarded in one of the ways that `weft verify` knows.
pub struct Model {
    design: Design,
    mode: Mode,
}

impl Model {
    /// The words are those of `--forwarding` and `--source-filter`.
    pub fn read(design: &Path, forwarding: &str, filter: &str) -> Result<Self> {
        let mode = Mode {
            forwarding: ValueEnum::from_str(forwarding, false).map_err(Error::msg)?,
            filter: ValueEnum::from_str(filter, false).map_err(Error::msg)?,
        };
        Ok(Self { design: Design::read(design)?, mode })
    }

    /// For each source and destination, where a packet from `site/class` may arrive.
    pub fn arrivals(&self, from: &str, packets: &[(IpAddr, IpAddr)]) -> Result<Vec<Vec<String>>> {
        let (design, network) = (&self.design, Network::new(&self.design)?);
        let class = design.class_ids().find(|class| design.class_name(*class) == from);
        let class = class.with_context(|| format!("the design has no class {from}"))?;
        let arrivals = |&(source, destination): &_| {
            let classes = network.arrivals(self.mode, class, source, destination);
            classes.into_iter().map(|class| design.class_name(class)).collect()
        };
        Ok(packets.iter().map(arrivals).collect())
    }
}
