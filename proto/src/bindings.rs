//! Runs of bindings. They are packed, since a session's first hundred thousand come at once.

use std::net::IpAddr;

use ipnet::IpNet;
use tonic::Status;
use weft_types::{Binding, Gateway, Label};

use crate::common::{invalid, label};
use crate::v1::{BindingsUpdate, bindings_update};
use crate::{checked, optional_text};

impl BindingsUpdate {
    /// All have the family and the gateways of the first.
    pub fn new(run: impl Iterator<Item = (IpNet, Binding)>) -> Self {
        let (mut update, mut prefixes) = (Self::default(), Vec::new());
        for (prefix, Binding { local, remote }) in run {
            if prefixes.is_empty() {
                let gateways = remote.iter().map(|(it, _)| bindings_update::Gateway {
                    address: it.address.to_string(),
                    interface: optional_text(it.link),
                });
                (update.gateways, update.ipv6) = (gateways.collect(), prefix.addr().is_ipv6());
            }
            match prefix.addr() {
                IpAddr::V4(address) => prefixes.extend(address.octets()),
                IpAddr::V6(address) => prefixes.extend(address.octets()),
            }
            prefixes.push(prefix.prefix_len());
            update.labels.push(local.map_or(0, Label::get));
            update.labels.extend(remote.iter().map(|(_, label)| label.get()));
        }
        Self { prefixes: prefixes.into(), ..update }
    }

    pub fn read(&self) -> Result<impl Iterator<Item = Result<(IpNet, Binding), Status>>, Status> {
        let gateway = |it: &bindings_update::Gateway| {
            let link = it.interface.as_deref().map(|it| checked("interface", it)).transpose()?;
            Ok::<_, Status>(Gateway { address: checked("address", &it.address)?, link })
        };
        let gateways: Vec<_> = self.gateways.iter().map(gateway).collect::<Result<_, _>>()?;
        let prefixes = self.prefixes.chunks(if self.ipv6 { 17 } else { 5 });
        if self.labels.len() != prefixes.len() * (1 + gateways.len()) {
            return Err(invalid("labels"));
        }
        Ok(prefixes.zip(self.labels.chunks(1 + gateways.len())).map(move |(bytes, labels)| {
            let local = labels.first().filter(|it| **it != 0).map(|it| label(*it)).transpose()?;
            let mut remote = Vec::with_capacity(gateways.len());
            for (gateway, number) in gateways.iter().zip(labels.iter().skip(1)) {
                remote.push((*gateway, label(*number)?));
            }
            Ok((self.prefix(bytes).ok_or_else(|| invalid("prefixes"))?, Binding { local, remote }))
        }))
    }

    fn prefix(&self, bytes: &[u8]) -> Option<IpNet> {
        let (length, address) = bytes.split_last()?;
        let address = match self.ipv6 {
            true => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
            false => IpAddr::from(<[u8; 4]>::try_from(address).ok()?),
        };
        IpNet::new(address, *length).ok()
    }
}
