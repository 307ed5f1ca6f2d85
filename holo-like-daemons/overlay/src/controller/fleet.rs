//! The controller's calls to agents, and what each of them last said.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};
use weft_proto::v1::agent_client::AgentClient;
use weft_proto::v1::overlay_invitation::Body;
use weft_proto::v1::{self, AgentAuthority, AgentOffer, OverlayPart};

use crate::agent::MAX_MESSAGE_BYTES;
use crate::invitation::invite;
use crate::pki::{ANY_AGENT, Credential, Role};
use crate::plan::{Machine, Machines};
use crate::words::{Name, Table};
use weft_runtime::explain;

const TIME_TO_ANSWER: Duration = Duration::from_secs(5);
/// For one that is known to be silent, and would hold up every request.
const TIME_TO_RETURN: Duration = Duration::from_millis(500);
const TIME_TO_WORK: Duration = Duration::from_secs(60);

type Client = AgentClient<Channel>;
/// The reason, for a person.
pub(crate) type Outcome<T> = Result<T, String>;

/// Where agents are sought.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Search {
    /// Invite agents by multicast, from the interface with this address; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    pub invite_from: Vec<Ipv4Addr>,
    /// Ask the agent at this address, with or without a port; may be repeated
    #[arg(long = "agent", value_name = "ADDRESS", value_parser = agent_address)]
    pub agents: Vec<SocketAddr>,
}

fn agent_address(text: &str) -> Result<SocketAddr, std::net::AddrParseError> {
    text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, crate::invitation::PORT)))
}

pub(crate) struct Fleet {
    pub credential: Credential,
    pub authority: AgentAuthority,
    search: Search,
    contacts: Mutex<BTreeMap<Name, Contact>>,
}

#[derive(Clone)]
pub(crate) struct Contact {
    pub address: SocketAddr,
    /// Or when we began to call.
    heard: Instant,
    /// The outcome of the last greeting.
    pub offer: Outcome<AgentOffer>,
    client: Client,
}

async fn call<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let late = || Status::deadline_exceeded("it does not answer");
    Ok(timeout(limit, call).await.map_err(|_| late())??.into_inner())
}

impl Contact {
    /// What the plans need to know of it.
    pub(crate) fn machine(&self) -> Option<Machine> {
        let offer = self.offer.as_ref().ok()?;
        Some(Machine {
            agent: self.address,
            tunnel_address: offer.tunnel_address.parse().ok()?,
            incarnation: offer.incarnation,
        })
    }
}

impl Fleet {
    pub(crate) fn new(
        credential: Credential,
        authority: AgentAuthority,
        search: Search,
        known: &Machines,
    ) -> Outcome<Self> {
        let fleet = Self { credential, authority, search, contacts: Mutex::default() };
        for (name, machine) in known {
            let contact = fleet.new_contact(name, machine.agent)?;
            fleet.contacts.lock().insert(name.clone(), contact);
        }
        Ok(fleet)
    }

    fn client(&self, address: SocketAddr, server_name: &str) -> Outcome<Client> {
        let channel = self.credential.channel(&address.to_string(), server_name);
        let client = AgentClient::new(channel.map_err(|error| format!("{error:#}"))?);
        Ok(client.max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    fn new_contact(&self, name: &Name, address: SocketAddr) -> Outcome<Contact> {
        let client = self.client(address, &Role::Agent(name.clone()).dns_name())?;
        Ok(Contact {
            address,
            heard: Instant::now(),
            offer: Err("it has not answered yet".into()),
            client,
        })
    }

    pub(crate) fn contacts(&self) -> BTreeMap<Name, Contact> {
        self.contacts.lock().clone()
    }

    pub(crate) fn silent_for(&self, time: Duration) -> BTreeSet<Name> {
        let contacts = self.contacts.lock();
        let silent =
            contacts.iter().filter(|(_, it)| it.offer.is_err() && it.heard.elapsed() >= time);
        silent.map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn invites(&self) -> bool {
        !self.search.invite_from.is_empty()
    }

    pub(crate) fn forget(&self, name: &Name) {
        self.contacts.lock().remove(name);
    }

    fn client_of(&self, name: &Name) -> Outcome<Client> {
        Ok(self.contacts.lock().get(name).ok_or("it is not known")?.client.clone())
    }

    async fn greet_by(
        &self,
        mut client: Client,
        requester: Option<&Name>,
    ) -> Result<AgentOffer, Status> {
        let greeting = v1::AgentGreeting {
            authority: Some(self.authority),
            requester: requester.map(Name::to_string),
        };
        call(TIME_TO_ANSWER, client.greet(greeting)).await
    }

    /// It renews the machine's leases too.
    pub(crate) async fn greet(&self, name: &Name, requester: Option<&Name>) -> Outcome<AgentOffer> {
        let answer = self.greet_by(self.client_of(name)?, requester).await;
        let is_about_requester =
            answer.as_ref().is_err_and(|it| it.code() == Code::PermissionDenied);
        let outcome = answer.map_err(|status| explain(&status));
        if let Some(contact) = self.contacts.lock().get_mut(name).filter(|_| !is_about_requester) {
            contact.heard = if outcome.is_ok() { Instant::now() } else { contact.heard };
            contact.offer = outcome.clone();
        }
        outcome
    }

    /// A name is believed only from a certificate that has it, and stays with a machine that answers.
    async fn meet(&self, address: SocketAddr, requester: &Name) -> Outcome<()> {
        let greet =
            async |client| self.greet_by(client, Some(requester)).await.map_err(|it| explain(&it));
        let name = greet(self.client(address, ANY_AGENT)?).await?.name.parse()?;
        let mut contact = self.new_contact(&name, address)?;
        contact.offer = Ok(greet(contact.client.clone()).await?);
        let mut contacts = self.contacts.lock();
        if let Some(twin) =
            contacts.get(&name).filter(|it| it.offer.is_ok() && it.address != address)
        {
            return Err(format!("it has the credential of {name}, which is at {}", twin.address));
        }
        contacts.insert(name, contact);
        Ok(())
    }

    /// The offers of the machines that will serve a requester, and why others will not.
    pub(crate) async fn seek(
        &self,
        requester: &Name,
        invitation: Body,
        enough: usize,
    ) -> (BTreeMap<Name, AgentOffer>, Vec<String>) {
        let (mut answers, mut troubles) = (BTreeSet::new(), Vec::new());
        let invitations = self
            .search
            .invite_from
            .iter()
            .map(|from| invite(&self.credential, *from, invitation.clone(), enough));
        for outcome in join_all(invitations).await {
            match outcome {
                Ok(found) => answers.extend(found),
                Err(error) => troubles.push(format!("{error:#}")),
            }
        }
        let mut strangers: BTreeMap<_, _> =
            self.search.agents.iter().chain(&answers).map(|it| (*it, 2 * TIME_TO_ANSWER)).collect();
        for Contact { address, offer, .. } in self.contacts().into_values() {
            if offer.is_ok() {
                strangers.remove(&address);
            } else if !answers.contains(&address) {
                strangers.entry(address).and_modify(|limit| *limit = TIME_TO_RETURN);
            }
        }
        let meetings = strangers.into_iter().map(async |(address, limit)| {
            let outcome = timeout(limit, self.meet(address, requester)).await.ok()?;
            outcome.err().map(|reason| format!("{address}: {reason}"))
        });
        troubles.extend(join_all(meetings).await.into_iter().flatten());

        let greetings =
            self.contacts().into_iter().map(async |(name, contact)| match contact.offer {
                // Those that are silent would hold up every request.
                Err(reason) => (Err(reason), name),
                Ok(_) => (self.greet(&name, Some(requester)).await, name),
            });
        let mut offers = BTreeMap::new();
        for (outcome, name) in join_all(greetings).await {
            match outcome {
                Ok(offer) => _ = offers.insert(name, offer),
                Err(reason) => troubles.push(format!("{name}: {reason}")),
            }
        }
        (offers, troubles)
    }

    fn subject(&self, overlay: &str, table: Option<Table>) -> v1::AgentSubject {
        v1::AgentSubject {
            authority: Some(self.authority),
            overlay: overlay.into(),
            table: table.map(Into::into),
        }
    }

    pub(crate) async fn apply(&self, machine: &Name, part: OverlayPart) -> Outcome<()> {
        let assignment = v1::AgentAssignment { authority: Some(self.authority), part: Some(part) };
        call(TIME_TO_WORK, self.client_of(machine)?.apply(assignment))
            .await
            .map(drop)
            .map_err(|it| explain(&it))
    }

    pub(crate) async fn remove(&self, machine: &Name, overlay: &str) -> Outcome<()> {
        let subject = self.subject(overlay, None);
        call(TIME_TO_WORK, self.client_of(machine)?.remove(subject))
            .await
            .map(drop)
            .map_err(|it| explain(&it))
    }

    pub(crate) async fn inspect(
        &self,
        machine: &Name,
        overlay: &Name,
    ) -> Outcome<v1::AgentTunnels> {
        let subject = self.subject(overlay.as_str(), None);
        call(2 * TIME_TO_ANSWER, self.client_of(machine)?.inspect(subject))
            .await
            .map_err(|it| explain(&it))
    }

    pub(crate) async fn routes(
        &self,
        machine: &Name,
        overlay: &Name,
        table: Table,
    ) -> Outcome<v1::FibRoutes> {
        let subject = self.subject(overlay.as_str(), Some(table));
        call(TIME_TO_ANSWER, self.client_of(machine)?.list_routes(subject))
            .await
            .map_err(|it| explain(&it))
    }
}
