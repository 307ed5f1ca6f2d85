//! Certificates. One authority signs them all, and a name in each gives its holder's role.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, SigningKey,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, UnixTime};
use tonic::transport::{
    Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig,
};
use tonic::{Request, Status};
use webpki::{EndEntityCert, KeyUsage};

use crate::words::Name;

const LIFETIME: time::Duration = time::Duration::days(3650);
const TIME_TO_CONNECT: Duration = Duration::from_secs(5);
const MAX_FILE_BYTES: u64 = 1 << 16;
/// The name under which an agent is first called, before its own is known.
pub(crate) const ANY_AGENT: &str = "agent.weft";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Controller,
    Agent(Name),
    User(Name),
    /// A user, in one overlay's routers and nowhere else.
    Vpn {
        overlay: Name,
        owner: Name,
    },
}

impl Role {
    pub(crate) fn dns_name(&self) -> String {
        match self {
            Self::Controller => "controller.weft".into(),
            Self::Agent(name) => format!("{name}.{ANY_AGENT}"),
            Self::User(name) => format!("{name}.user.weft"),
            Self::Vpn { overlay, owner } => format!("{overlay}.{owner}.vpn.weft"),
        }
    }

    /// The certificate must have been verified.
    fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = EndEntityCert::try_from(certificate).ok()?;
        match certificate.valid_dns_names().next()?.split_once('.')? {
            ("controller", "weft") => Some(Self::Controller),
            (name, ANY_AGENT) => name.parse().ok().map(Self::Agent),
            (name, "user.weft") => name.parse().ok().map(Self::User),
            (overlay, rest) => {
                let owner = rest.strip_suffix(".vpn.weft")?.parse().ok()?;
                Some(Self::Vpn { overlay: overlay.parse().ok()?, owner })
            }
        }
    }

    pub(crate) fn of_caller<T>(request: &Request<T>) -> Result<Self, Status> {
        let role = request.peer_certs().and_then(|chain| Self::of(chain.first()?));
        role.ok_or_else(|| Status::unauthenticated("the certificate gives no role"))
    }
}

fn parameters(common_name: &str, dns_names: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(dns_names)?;
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // Clocks differ.
    parameters.not_before = time::OffsetDateTime::now_utc() - time::Duration::DAY;
    parameters.not_after = parameters.not_before + LIFETIME;
    Ok(parameters)
}

fn read_pem(path: &Path) -> Result<String> {
    let read = || {
        let file = fs::File::open(path)?;
        std::io::read_to_string(std::io::Read::take(file, MAX_FILE_BYTES))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The sections of a PEM file, each with its first and last lines.
fn sections(text: &str) -> Vec<String> {
    let bodies = text.split("-----BEGIN ").skip(1);
    bodies.map(|body| format!("-----BEGIN {}\n", body.trim_end())).collect()
}

pub(crate) struct Authority {
    key: KeyPair,
    certificate: String,
}

impl Authority {
    fn parameters() -> Result<CertificateParams> {
        let mut parameters = parameters("Weft overlays", Vec::new())?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(parameters)
    }

    pub(crate) fn generate() -> Result<Self> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok(Self { certificate: Self::parameters()?.self_signed(&key)?.pem(), key })
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        let [key, certificate] = &sections(&read_pem(path)?)[..] else {
            bail!("{} should have a key and a certificate", path.display());
        };
        let key =
            KeyPair::from_pem(key).with_context(|| format!("bad key in {}", path.display()))?;
        Ok(Self { key, certificate: certificate.clone() })
    }

    pub(crate) fn to_pem(&self) -> String {
        self.key.serialize_pem() + &self.certificate
    }

    pub(crate) fn issue(&self, role: &Role) -> Result<Credential> {
        let mut names = vec![role.dns_name()];
        names.extend(matches!(role, Role::Agent(_)).then(|| ANY_AGENT.into()));
        let mut parameters = parameters(&role.dns_name(), names)?;
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let (key, issuer) = (
            KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
            Issuer::new(Self::parameters()?, &self.key),
        );
        let certificate = parameters.signed_by(&key, &issuer)?;
        Credential::parse(&(key.serialize_pem() + &certificate.pem() + &self.certificate))
    }
}

/// A key, its certificate and the authority's, as PEM in that order.
#[derive(Clone)]
pub(crate) struct Credential {
    pub role: Role,
    pub certificate: CertificateDer<'static>,
    authority: CertificateDer<'static>,
    pems: [String; 3],
}

impl Credential {
    fn parse(text: &str) -> Result<Self> {
        let pems = <[String; 3]>::try_from(sections(text))
            .ok()
            .context("it should have a key and two certificates")?;
        let certificate = CertificateDer::from_pem_slice(pems[1].as_bytes())?;
        let authority = CertificateDer::from_pem_slice(pems[2].as_bytes())?;
        let role = Role::of(&certificate).context("its certificate is not one of Weft's")?;
        Ok(Self { role, certificate, authority, pems })
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        Self::parse(&read_pem(path)?)
            .with_context(|| format!("{} is no credential", path.display()))
    }

    pub(crate) fn to_pem(&self) -> String {
        self.pems.concat()
    }

    fn tls(&self) -> (Identity, Certificate) {
        let [key, certificate, authority] = &self.pems;
        (Identity::from_pem(certificate, key), Certificate::from_pem(authority))
    }

    /// It takes only clients that our authority has certified.
    pub(crate) fn server(&self) -> Result<Server> {
        let (identity, authority) = self.tls();
        let tls = ServerTlsConfig::new().identity(identity).client_ca_root(authority);
        let server = Server::builder().tls_config(tls.timeout(TIME_TO_CONNECT))?;
        Ok(server.http2_keepalive_interval(Some(Duration::from_secs(60))))
    }

    /// It connects when first used, and again after a failure.
    pub(crate) fn channel(&self, address: &str, server_name: &str) -> Result<Channel> {
        let (identity, authority) = self.tls();
        let tls = ClientTlsConfig::new().identity(identity).ca_certificate(authority);
        let endpoint = Endpoint::try_from(format!("https://{address}"))?;
        let endpoint =
            endpoint.tls_config(tls.domain_name(server_name).timeout(TIME_TO_CONNECT))?;
        let endpoint =
            endpoint.connect_timeout(TIME_TO_CONNECT).http2_keep_alive_interval(TIME_TO_CONNECT);
        Ok(endpoint.keep_alive_timeout(3 * TIME_TO_CONNECT).connect_lazy())
    }

    /// What only those who have this very credential know.
    pub(crate) fn secret(&self) -> Result<Vec<u8>> {
        Ok(KeyPair::from_pem(&self.pems[0])?.serialize_der())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(KeyPair::from_pem(&self.pems[0])?.sign(message)?)
    }

    /// Who has signed a message, if our authority has certified them.
    pub(crate) fn signer(
        &self,
        certificate: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Option<Role> {
        let (der, algorithm) = (CertificateDer::from(certificate), webpki::ring::ECDSA_P256_SHA256);
        let (anchor, certificate) = (
            webpki::anchor_from_trusted_cert(&self.authority).ok()?,
            EndEntityCert::try_from(&der).ok()?,
        );
        certificate
            .verify_for_usage(
                &[algorithm],
                &[anchor],
                &[],
                UnixTime::now(),
                KeyUsage::client_auth(),
                None,
                None,
            )
            .ok()?;
        certificate.verify_signature(algorithm, message, signature).ok()?;
        Role::of(&der)
    }
}

/// The innermost cause, which is the one that tells a person something.
pub(crate) fn explain(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |it| it.source());
    let last = causes.last();
    let is_cut = |error: &std::io::Error| error.kind() == std::io::ErrorKind::UnexpectedEof;
    match last.and_then(|it| it.downcast_ref()).is_some_and(is_cut) {
        true => "it has hung up".into(),
        false => last.map_or(status.message().into(), ToString::to_string),
    }
}
