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
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::transport::{
    Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig,
};
use tonic::{Extensions, Status};
use webpki::{EndEntityCert, KeyUsage};
use weft_config::Draft;

const LIFETIME: time::Duration = time::Duration::days(3650);
const TIME_TO_CONNECT: Duration = Duration::from_secs(5);
const MAX_FILE_BYTES: u64 = 1 << 16;

/// What a certificate makes its holder.
pub trait Role: Sized + PartialEq {
    /// The names in its certificate. The first gives the role.
    fn names(&self) -> Vec<String>;
    fn of_name(name: &str) -> Option<Self>;
}

/// The certificate must have been verified.
fn role_of<R: Role>(certificate: &CertificateDer<'_>) -> Option<R> {
    R::of_name(EndEntityCert::try_from(certificate).ok()?.valid_dns_names().next()?)
}

/// From a request's extensions.
pub fn role_of_caller<R: Role>(request: &Extensions) -> Result<R, Status> {
    let chain = request.get::<TlsConnectInfo<TcpConnectInfo>>().and_then(|it| it.peer_certs());
    let role = chain.and_then(|chain| role_of(chain.first()?));
    role.ok_or_else(|| Status::unauthenticated("the certificate gives no role"))
}

/// It is private even if it takes the place of a file that was not.
pub fn write_secret(path: &Path, text: &str) -> Result<()> {
    let written = Draft::private(path, text).and_then(Draft::commit);
    written.with_context(|| format!("cannot write {}", path.display()))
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

pub struct Authority {
    key: KeyPair,
    certificate: String,
}

impl Authority {
    fn parameters() -> Result<CertificateParams> {
        let mut parameters = parameters("Weft", Vec::new())?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(parameters)
    }

    pub fn generate() -> Result<Self> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok(Self { certificate: Self::parameters()?.self_signed(&key)?.pem(), key })
    }

    pub fn read(path: &Path) -> Result<Self> {
        let [key, certificate] = &sections(&read_pem(path)?)[..] else {
            bail!("{} should have a key and a certificate", path.display());
        };
        let key =
            KeyPair::from_pem(key).with_context(|| format!("bad key in {}", path.display()))?;
        Ok(Self { key, certificate: certificate.clone() })
    }

    pub fn to_pem(&self) -> String {
        self.key.serialize_pem() + &self.certificate
    }

    pub fn issue<R: Role>(&self, role: &R) -> Result<Credential<R>> {
        let names = role.names();
        let mut parameters = parameters(&names.first().cloned().unwrap_or_default(), names)?;
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let (key, issuer) = (
            KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
            Issuer::new(Self::parameters()?, &self.key),
        );
        let certificate = parameters.signed_by(&key, &issuer)?;
        let issued =
            Credential::parse(&(key.serialize_pem() + &certificate.pem() + &self.certificate));
        issued.ok().filter(|it| it.role == *role).context("a certificate cannot carry that name")
    }
}

/// A key, its certificate and the authority's, as PEM in that order.
#[derive(Clone)]
pub struct Credential<R> {
    pub role: R,
    pub certificate: CertificateDer<'static>,
    authority: CertificateDer<'static>,
    pems: [String; 3],
}

impl<R: Role> Credential<R> {
    fn parse(text: &str) -> Result<Self> {
        let pems = <[String; 3]>::try_from(sections(text))
            .ok()
            .context("it should have a key and two certificates")?;
        let certificate = CertificateDer::from_pem_slice(pems[1].as_bytes())?;
        let authority = CertificateDer::from_pem_slice(pems[2].as_bytes())?;
        let role = role_of(&certificate).context("its certificate is for something else")?;
        Ok(Self { role, certificate, authority, pems })
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&read_pem(path)?)
            .with_context(|| format!("{} is no credential", path.display()))
    }

    pub fn to_pem(&self) -> String {
        self.pems.concat()
    }

    fn tls(&self) -> (Identity, Certificate) {
        let [key, certificate, authority] = &self.pems;
        (Identity::from_pem(certificate, key), Certificate::from_pem(authority))
    }

    /// It takes only clients that our authority has certified.
    pub fn server(&self) -> Result<Server> {
        let (identity, authority) = self.tls();
        let tls = ServerTlsConfig::new().identity(identity).client_ca_root(authority);
        let server = Server::builder().tls_config(tls.timeout(TIME_TO_CONNECT))?;
        Ok(server.http2_keepalive_interval(Some(Duration::from_secs(60))))
    }

    /// It connects when first used, and again after a failure.
    pub fn channel(&self, address: &str, server_name: &str) -> Result<Channel> {
        Ok(self.endpoint(address, server_name)?.connect_lazy())
    }

    pub(crate) fn endpoint(&self, address: &str, server_name: &str) -> Result<Endpoint> {
        let (identity, authority) = self.tls();
        let tls = ClientTlsConfig::new().identity(identity).ca_certificate(authority);
        let endpoint = Endpoint::try_from(format!("https://{address}"))?;
        let endpoint =
            endpoint.tls_config(tls.domain_name(server_name).timeout(TIME_TO_CONNECT))?;
        let endpoint =
            endpoint.connect_timeout(TIME_TO_CONNECT).http2_keep_alive_interval(TIME_TO_CONNECT);
        Ok(endpoint.keep_alive_timeout(3 * TIME_TO_CONNECT))
    }

    /// What only those who have this very credential know.
    pub fn secret(&self) -> Result<Vec<u8>> {
        Ok(KeyPair::from_pem(&self.pems[0])?.serialize_der())
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(KeyPair::from_pem(&self.pems[0])?.sign(message)?)
    }

    /// Who has signed a message, if our authority has certified them.
    pub fn signer(&self, certificate: &[u8], message: &[u8], signature: &[u8]) -> Option<R> {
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
        role_of(&der)
    }
}
