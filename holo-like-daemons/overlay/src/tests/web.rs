//! The page's server, without a browser.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use clap::Parser;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use super::site::{PATIENT, Running, Site, run};
use crate::spec::MAX_FILE_BYTES;
use crate::web::{Options, Web};

const RING: &str = r#"{"name": "apple", "topology": "ring", "routers": 3}"#;
const HOST: &str = "Host: localhost:8772";

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

fn check(flags: &str, folder: &Path) -> anyhow::Result<Option<Web>> {
    Flags::try_parse_from(format!("weft {flags}").split_whitespace())?.options.check(folder)
}

fn refusal(flags: &str, folder: &Path) -> String {
    format!("{:#}", check(flags, folder).err().unwrap())
}

struct Page {
    running: Running,
    address: SocketAddr,
    /// The header with the right token.
    login: String,
}

impl Page {
    async fn of(site: &Site, flags: &str) -> Self {
        let (running, folder) = (site.controller(PATIENT).await, site.folder.path());
        let web = check(&format!("--web 127.0.0.1:0 {flags}"), folder).unwrap().unwrap();
        let (address, serving) = web.listen(running.controller.clone()).await.unwrap();
        tokio::spawn(serving);
        let token = fs::read_to_string(folder.join("web.token")).unwrap();
        Self { running, address, login: format!("Authorization: Bearer {}", token.trim()) }
    }

    async fn ask(&self, what: &str, headers: &[&str], body: &str) -> String {
        exchange(TcpStream::connect(self.address).await.unwrap(), what, headers, body).await
    }
}

async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    what: &str,
    headers: &[&str],
    body: &str,
) -> String {
    let (headers, length, mut answer) = (headers.join("\r\n"), body.len(), Vec::new());
    let request = format!("{what} HTTP/1.1\r\n{headers}\r\nContent-Length: {length}\r\n\r\n{body}");
    // The server may hang up on a request before it has read all of it.
    _ = stream.write_all(request.as_bytes()).await;
    _ = stream.read_to_end(&mut answer).await;
    String::from_utf8_lossy(&answer).into()
}

#[track_caller]
fn assert_answer(answer: &str, status: u16, part: &str) {
    let has_status = answer.starts_with(&format!("HTTP/1.1 {status} "));
    assert!(has_status && answer.contains(part), "not {status} with {part:?}:\n{answer}");
}

#[test]
fn the_page_obeys_only_its_own_origin_with_the_token() {
    run(async {
        let site = Site::new(2);
        let page = Page::of(&site, "").await;
        let login = page.login.as_str();
        let own = [HOST, login, "Origin: http://localhost:8772", "Sec-Fetch-Site: same-origin"];
        assert_answer(&page.ask("POST /api/overlays", &own, RING).await, 200, "deploying");
        let before = site.configs();

        let (short, long) = (&login[..login.len() - 1], format!("{login}0"));
        let wrong = format!("{short}x");
        let refusals: [(&[&str], u16, &str); 12] = [
            (&[HOST], 401, "token"),
            (&[HOST, "Authorization: Bearer "], 401, "token"),
            (&[HOST, short], 401, "token"),
            (&[HOST, &long], 401, "token"),
            (&[HOST, &wrong], 401, "token"),
            (&[HOST, login, "Origin: http://other.example"], 403, "origin"),
            (&[HOST, login, "Origin: http://localhost:8773"], 403, "origin"),
            (&[HOST, login, "Origin: null"], 403, "origin"),
            (&[HOST, login, "Sec-Fetch-Site: same-site"], 403, "origin"),
            (&["Host: other.example", login, "Origin: http://other.example"], 403, "localhost"),
            (&["Host: localhost.example:8772", login], 403, "localhost"),
            (&[login], 403, "localhost"),
        ];
        for what in [
            "GET /api/machines",
            "GET /api/overlays",
            "GET /api/overlays/apple",
            "GET /api/overlays/apple/r1/routes",
            "POST /api/preview",
            "POST /api/overlays",
            "DELETE /api/overlays/apple",
        ] {
            for (headers, status, part) in refusals {
                let answer = page.ask(what, headers, &RING.replace("apple", "pear")).await;
                assert_answer(&answer, status, part);
            }
        }
        assert_eq!(site.configs(), before);

        for host in [HOST, "Host: 127.0.0.1:9000", "Host: [::1]"] {
            assert_answer(&page.ask("GET /", &[host], "").await, 200, "default-src 'none'");
        }
        assert_answer(&page.ask("GET /", &["Host: other.example"], "").await, 403, "localhost");
        assert_answer(&page.ask("DELETE /api/overlays/apple", &own, "").await, 200, "removing");
        assert!(site.is_clean());
    });
}

#[test]
fn a_bad_request_from_the_page_is_told_why_and_changes_nothing() {
    run(async {
        let site = Site::new(1);
        let page = Page::of(&site, "").await;
        for (what, body, status, part) in [
            ("POST /api/overlays", RING.replace("apple", "<b>"), 400, "text/plain"),
            ("POST /api/overlays", RING.replace('3', "101"), 200, r#"{"error":"#),
            ("POST /api/overlays", " ".repeat(MAX_FILE_BYTES + 1), 413, "over 1 MiB"),
            ("POST /api/preview", RING.replace('3', "5000"), 400, "the most is 4096"),
            ("POST /api/preview", RING.into(), 200, r#"{"between":["r1","r3"]}"#),
            ("GET /api/overlays/%3Cb%3E", String::new(), 400, "is not a name"),
            ("GET /api/overlays/apple", String::new(), 404, "no overlay called apple"),
            ("GET /api/overlays/apple/x1/routes", String::new(), 400, "is not a node"),
            ("GET /../web.token", String::new(), 404, "nosniff"),
        ] {
            assert_answer(&page.ask(what, &[HOST, &page.login], &body).await, status, part);
        }
        assert!(site.is_clean() && page.running.controller.list().overlays.is_empty());
    });
}

#[test]
fn the_page_leaves_loopback_only_with_tls() {
    run(async {
        let site = Site::new(1);
        let folder = site.folder.path();
        for address in ["0.0.0.0:8772", "[::]:8772", "192.0.2.1:8772"] {
            assert!(refusal(&format!("--web {address}"), folder).contains("--web-certificate"));
        }
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let (chain, key) = (folder.join("chain"), folder.join("key"));
        let flags = format!("--web-certificate {} --web-key {}", chain.display(), key.display());
        fs::write(&chain, made.cert.pem()).unwrap();
        assert!(refusal(&flags, folder).contains("cannot read a key"));
        fs::write(&key, rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
        assert!(refusal(&flags, folder).contains("cannot use"));
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        assert!(check(&format!("--web 192.0.2.1:8772 {flags}"), folder).unwrap().is_some());

        let page = Page::of(&site, &flags).await;
        assert!(!page.ask("GET /", &[HOST], "").await.contains("HTTP"));
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but gRPC uses it too")]
        let provider = crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let client = TlsConnector::from(Arc::new(config));
        for (scheme, status, part) in [("https", 200, "overlays"), ("http", 403, "origin")] {
            let stream = TcpStream::connect(page.address).await.unwrap();
            let stream = client.connect("localhost".try_into().unwrap(), stream).await.unwrap();
            let headers = [HOST, &page.login, &format!("Origin: {scheme}://localhost:8772")];
            assert_answer(&exchange(stream, "GET /api/overlays", &headers, "").await, status, part);
        }
    });
}

#[test]
fn the_token_is_made_once_and_must_be_private_and_long() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, file) = (folder.path(), folder.path().join("web.token"));
    assert!(check("--no-web", folder).unwrap().is_none() && !file.exists());
    let start = || check("", folder).map(|_| fs::read_to_string(&file).unwrap()).unwrap();
    let first = start();
    assert_eq!(start(), first);
    fs::set_permissions(&file, PermissionsExt::from_mode(0o640)).unwrap();
    assert!(refusal("", folder).contains("not private"));
    fs::remove_file(&file).unwrap();
    assert_ne!(start(), first);
    fs::write(&file, "\n").unwrap();
    assert!(refusal("", folder).contains("32 to 256"));
}
