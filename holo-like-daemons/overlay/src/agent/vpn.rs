//! Which routers a caller of the service `Vpn` may name.

use std::sync::Arc;

use tonic::transport::Channel;
use tonic::{Extensions, Status};
use weft_access::{Tenancy, Turns, role_of_caller};
use weft_types::VrfName;

use super::keeper::Keeper;
use crate::pki::Role;
use crate::words::Name;

#[derive(Clone, PartialEq)]
pub(super) struct Tenure {
    pub overlay: Name,
    /// A name that is free again may pass to another user.
    pub owner: Name,
    /// A program has the router that it runs in, and no other.
    pub only: Option<VrfName>,
}

pub(super) struct Gate {
    pub keeper: Arc<Keeper>,
    /// That of a program's own socket. Otherwise the caller's certificate gives it.
    pub tenure: Option<Tenure>,
}

#[tonic::async_trait]
impl Tenancy for Gate {
    type Tenant = Tenure;

    fn tenant(&self, request: &Extensions) -> Result<Tenure, Status> {
        if let Some(tenure) = &self.tenure {
            return Ok(tenure.clone());
        }
        match role_of_caller(request)? {
            Role::Vpn { overlay, owner } => Ok(Tenure { overlay, owner, only: None }),
            _ => Err(Status::permission_denied("this needs the credential of a VPN")),
        }
    }

    fn turns(&self, tenure: &Tenure) -> Turns {
        let holdings = self.keeper.holdings();
        let held = holdings.by_name.get(tenure.overlay.as_str());
        let own = held.filter(|it| it.part.requester == tenure.owner.as_str());
        own.map_or(&self.keeper.strangers, |it| &it.turns).clone()
    }

    fn covers(&self, tenure: &Tenure, router: VrfName) -> bool {
        self.keeper.holdings().by_name.get(tenure.overlay.as_str()).is_some_and(|held| {
            held.part.requester == tenure.owner.as_str()
                && held.rendering.vrfs.contains(&router)
                && tenure.only.is_none_or(|own| own == router)
        })
    }

    async fn fibd(&self) -> anyhow::Result<Channel> {
        self.keeper.daemons.fibd().await
    }
}
