//! A design: which addresses each interface class of each site exposes to which VPNs.
//!
//! | | |
//! |---|---|
//! | `yaml` | text into a tree that knows its lines, within limits |
//! | `checker` | values out of that tree, and what is wrong with them |
//! | `file` | the sites, classes and exposures |
//! | `deployment` | the keys that say how a design is to be built |
//! | `provider` | those of them that describe the backbone |

mod checker;
pub(crate) mod deployment;
mod file;
pub(crate) mod provider;
mod yaml;

#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Index;
use std::path::Path;
use std::str::FromStr;

use ipnet::IpNet;
use weft_config::{Problems, Source};
use weft_types::{Invalid, RouteTarget};

use deployment::Access;
use provider::Provider;

/// Everything is in the order of the file.
#[derive(Debug, Default)]
pub(crate) struct Design {
    pub(crate) file: String,
    pub(crate) sites: Vec<Site>,
    pub(crate) classes: Vec<Class>,
    pub(crate) vpns: Vec<Vpn>,
    pub(crate) provider: Provider,
}

#[derive(Debug)]
pub(crate) struct Site {
    pub(crate) name: Name,
    pub(crate) classes: Vec<ClassId>,
}

/// A site's interfaces that are all treated alike: the paper's abstract interface.
#[derive(Debug)]
pub(crate) struct Class {
    pub(crate) site: SiteId,
    pub(crate) name: Name,
    pub(crate) line: u32,
    /// One for each VPN that it belongs to.
    pub(crate) exposures: Vec<Exposure>,
    pub(crate) access: Access,
}

#[derive(Debug)]
pub(crate) struct Exposure {
    pub(crate) vpn: VpnId,
    pub(crate) line: u32,
    /// They may nest, and a member may have none.
    pub(crate) prefixes: Vec<Exposed>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Exposed {
    pub(crate) prefix: IpNet,
    pub(crate) line: u32,
}

#[derive(Debug)]
pub(crate) struct Vpn {
    pub(crate) name: Name,
    pub(crate) members: Vec<ClassId>,
    /// If the design pins it.
    pub(crate) target: Option<RouteTarget>,
}

impl Design {
    pub(crate) fn read(path: &Path) -> Result<Self, Problems> {
        Self::parse(&Source::read(path)?)
    }

    pub(crate) fn parse(source: &Source) -> Result<Self, Problems> {
        file::parse(source)
    }

    /// As `site/class`.
    pub(crate) fn class_name(&self, class: ClassId) -> String {
        format!("{}/{}", self[self[class].site].name, self[class].name)
    }
}

macro_rules! id {
    ($id:ident, $item:ident, $list:ident, $all:ident) => {
        /// A place in the design's list.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $id(u32);

        impl $id {
            pub(crate) fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl Index<$id> for Design {
            type Output = $item;

            fn index(&self, id: $id) -> &$item {
                &self.$list[id.index()]
            }
        }

        impl Design {
            pub(crate) fn $all(&self) -> impl Iterator<Item = $id> + Clone + use<> {
                (0..self.$list.len() as u32).map($id)
            }
        }
    };
}

id!(SiteId, Site, sites, site_ids);
id!(ClassId, Class, classes, class_ids);
id!(VpnId, Vpn, vpns, vpn_ids);

/// Of a site, class, VPN or router. It is safe as a file's name and as a word of config.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Box<str>);

impl Name {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let starts_well = text.starts_with(|first: char| first.is_ascii_alphanumeric());
        if text.len() <= 63 && starts_well && text.bytes().all(allowed) {
            return Ok(Self(text.into()));
        }
        let hint = "use a letter or digit, then up to 62 letters, digits, `-`, `_` and `.`";
        Err(Invalid::new(format!("`{text}` is not a name"), hint))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
