//! What the VPNs' own control programs have set up. Each is held to one VRF.
//!
//! | | |
//! |---|---|
//! | `api` | the service `Vpn` |
//! | `routes`, `packets`, `shares` | the three things that a program may do |

mod api;
mod packets;
mod routes;
mod shares;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::mpsc;
use tonic::Status;
use weft_dataplane::Service;
use weft_proto::checked;
use weft_proto::v1::VpnPacket;
use weft_types::{IfName, VrfName};

pub(crate) use api::VpnService;
use shares::{Reservation, Share};

use crate::daemon::Fibd;

/// A scheduler is shared with other VPNs, so it is rebuilt no oftener than this.
const UPKEEP: Duration = Duration::from_secs(1);
const USUAL_SECONDS: u32 = 60;
const MOST_SECONDS: u32 = 86_400;

#[derive(Default)]
pub(crate) struct Programs {
    by_vrf: BTreeMap<VrfName, Program>,
    /// The interfaces whose shares have changed.
    redivided: BTreeSet<IfName>,
    pub(crate) deadline: Option<Instant>,
}

#[derive(Default)]
struct Program {
    routes: Option<(BTreeSet<IpNet>, Instant)>,
    shares: BTreeMap<Reservation, (Vec<Share>, Instant)>,
    listeners: HashMap<Service, mpsc::Sender<Result<VpnPacket, Status>>>,
}

impl Programs {
    fn of(&mut self, vrf: VrfName) -> &mut Program {
        self.deadline.get_or_insert_with(|| Instant::now() + UPKEEP);
        self.by_vrf.entry(vrf).or_default()
    }
}

fn invalid(message: impl Into<String>) -> Status {
    Status::invalid_argument(message)
}

fn expiry(seconds: u32) -> Result<Instant, Status> {
    match seconds {
        0 => expiry(USUAL_SECONDS),
        1..=MOST_SECONDS => Ok(Instant::now() + Duration::from_secs(seconds.into())),
        _ => Err(invalid(format!("seconds: the most is {MOST_SECONDS}"))),
    }
}

impl Fibd {
    fn router(&self, name: &str) -> Result<VrfName, Status> {
        match checked::<VrfName>("router", name)? {
            vrf if vrf.is_default() => Err(invalid("router: the default VRF is no VPN's")),
            vrf => self.existing(vrf),
        }
    }

    /// Another VRF's interface gets the same answer as one that does not exist.
    fn own_interface(&self, vrf: VrfName, name: &str) -> Result<IfName, Status> {
        let name = checked("interface", name)?;
        let own = self.interfaces.by_name.get(&name).filter(|it| it.state.vrf == vrf);
        own.map(|_| name).ok_or_else(|| Status::not_found(format!("{vrf} has no interface {name}")))
    }

    /// Drops what has lapsed, and installs the shares that have changed.
    pub(crate) fn keep_programs(&mut self) {
        let now = Instant::now();
        for vrf in Vec::from_iter(self.programs.by_vrf.keys().copied()) {
            self.retire_program(vrf, |until| until <= now, mpsc::Sender::is_closed);
        }
        for name in std::mem::take(&mut self.programs.redivided) {
            self.redivide(name);
        }
        self.programs.deadline = (!self.programs.by_vrf.is_empty()).then_some(now + UPKEEP);
    }

    /// The next VRF of this name may be another customer's.
    pub(crate) fn end_program(&mut self, vrf: VrfName) {
        self.retire_program(vrf, |_| true, |_| true);
    }

    fn retire_program(
        &mut self,
        vrf: VrfName,
        has_lapsed: impl Fn(Instant) -> bool,
        has_left: impl Fn(&mpsc::Sender<Result<VpnPacket, Status>>) -> bool,
    ) {
        let Some(program) = self.programs.by_vrf.get_mut(&vrf) else { return };
        let routes = program.routes.take_if(|(_, until)| has_lapsed(*until));
        let shares = program.shares.extract_if(.., |_, (_, until)| has_lapsed(*until));
        self.programs.redivided.extend(shares.map(|(reservation, _)| reservation.place));
        let unheard = Vec::from_iter(program.listeners.extract_if(|_, it| has_left(it)));
        if program.routes.is_none() && program.shares.is_empty() && program.listeners.is_empty() {
            self.programs.by_vrf.remove(&vrf);
        }
        self.withdraw_program_routes(vrf, routes.into_iter().flat_map(|(prefixes, _)| prefixes));
        unheard.into_iter().for_each(|(service, _)| self.want_for_program(vrf, service, false));
    }
}
