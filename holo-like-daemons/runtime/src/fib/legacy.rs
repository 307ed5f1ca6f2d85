//! What a process inherits from the one before it.

use ipnet::IpNet;
use tonic::{Status, Streaming};
use weft_proto::checked;
use weft_proto::v1::{self, notice::Kind};
use weft_types::{Binding, FarLabel, IfName, Label, Lsp, Signal};

/// The labels by which fibd still forwards. They are the heir's now, to use or to release.
#[derive(Debug, Default)]
pub struct Legacy {
    pub lsps: Vec<(Label, Lsp)>,
    pub bindings: Vec<(IpNet, Binding)>,
    pub pseudowires: Vec<(IfName, FarLabel)>,
}

impl Legacy {
    /// Reads the first notices of a stream, which end with the welcome.
    pub(super) async fn read(
        notices: &mut Streaming<v1::Notices>,
    ) -> Result<(Self, v1::Welcome), Status> {
        let mut legacy = Self::default();
        while let Some(batch) = notices.message().await? {
            for kind in batch.notices.into_iter().filter_map(|notice| notice.kind) {
                match kind {
                    Kind::KeptLsp(v1::LspUpdate { label, lsp: Some(lsp) }) => {
                        legacy.lsps.push((Label::from_bits(label), lsp.try_into()?));
                    }
                    Kind::KeptBindings(run) => {
                        run.read()?.try_for_each(|it| it.map(|it| legacy.bindings.push(it)))?;
                    }
                    Kind::KeptPseudowire(v1::PseudowireUpdate { name, signal: Some(signal) }) => {
                        let (name, signal) = (checked("name", &name)?, Signal::try_from(signal)?);
                        legacy.pseudowires.extend(signal.map(|far| (name, far)));
                    }
                    Kind::Welcome(welcome) => return Ok((legacy, welcome)),
                    _ => return Err(Status::unimplemented("it is of another version")),
                }
            }
        }
        Err(Status::unavailable("it has hung up"))
    }

    pub(super) fn labels(&self) -> impl Iterator<Item = Label> {
        let bound = self.bindings.iter().filter_map(|(_, binding)| binding.local);
        self.lsps.iter().map(|(label, _)| *label).chain(bound)
    }
}
