//! What a daemon is told before all else: the labels that the one before it has left.

use std::collections::VecDeque;
use std::iter::once;

use weft_proto::v1::{self, notice::Kind};
use weft_types::Protocol;

use crate::daemon::Fibd;

impl Fibd {
    /// The blocks that have labels in use pass to the heir.
    pub(crate) fn bequeath(&mut self, protocol: Protocol) -> VecDeque<Kind> {
        let lsps = self.rib.lsps_of(protocol).map(|(label, lsp)| {
            Kind::KeptLsp(v1::LspUpdate { label: label.get(), lsp: Some((&lsp).into()) })
        });
        let mut notices: VecDeque<_> = lsps.collect();
        if protocol == Protocol::Ldp {
            let bindings = self.rib.ldp_bindings().map(|it| v1::BindingsUpdate::new(once(it)));
            notices.extend(bindings.map(Kind::KeptBindings));
            notices.extend(self.bridges.far_labels().map(|(name, far)| {
                let (name, signal) = (name.to_string(), Some(Ok(far).into()));
                Kind::KeptPseudowire(v1::PseudowireUpdate { name, signal })
            }));
        }
        let labels =
            self.labels.pass_on(protocol, |range| self.rib.last_used_label(range).is_some());
        notices.push_back(Kind::Welcome(v1::Welcome {
            inherits: true,
            labels,
            host_stacks_lost: false,
        }));
        notices
    }
}
