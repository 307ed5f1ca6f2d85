//! Who is let in, and what a browser may do with the answers.
//!
//! The token travels in a header. A cookie would also go to every other port of the machine.

use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use crate::words::random;
use weft_access::write_secret;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

pub(super) struct Guard {
    token: String,
    pub scheme: &'static str,
    /// It listens on loopback.
    is_local: bool,
}

fn token(path: &Path) -> Result<String> {
    if !path.exists() {
        write_secret(path, &(random::<32>()?.map(|byte| format!("{byte:02x}")).concat() + "\n"))?;
    }
    let (mut text, name) = (String::new(), path.display());
    let mode = File::open(path).and_then(|file| {
        (&file).take(1024).read_to_string(&mut text)?;
        Ok(file.metadata()?.mode())
    });
    let mode = mode.with_context(|| format!("cannot read {name}"))?;
    ensure!(mode & 0o077 == 0, "{name} is not private: remove it, and a new one is made");
    let token = text.trim();
    ensure!(
        (32..=256).contains(&token.len()) && token.bytes().all(|it| it.is_ascii_graphic()),
        "{name} is not one word of 32 to 256 characters: remove it, and a new one is made"
    );
    Ok(token.into())
}

/// With any port, since SSH may forward another.
fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|it| {
        let address = it.host().trim_matches(['[', ']']).parse::<IpAddr>();
        it.host().eq_ignore_ascii_case("localhost") || address.is_ok_and(|it| it.is_loopback())
    })
}

impl Guard {
    pub(super) fn new(token_file: &Path, scheme: &'static str, is_local: bool) -> Result<Self> {
        Ok(Self { token: token(token_file)?, scheme, is_local })
    }

    pub(super) fn around(self, router: Router) -> Router {
        router.layer(from_fn_with_state(Arc::new(self), screen))
    }

    fn admit(&self, request: &Request) -> Result<(), (StatusCode, &'static str)> {
        let header = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or_default());
        let host = header("host").unwrap_or_default();
        // A stranger's name may resolve to loopback, and would be its own origin.
        if self.is_local && !is_loopback(host) {
            return Err((StatusCode::FORBIDDEN, "call it localhost, or by its address"));
        }
        // A link from elsewhere may lead to the page itself, which holds nothing.
        let is_api = request.uri().path().starts_with("/api/");
        if header("origin").is_some_and(|it| it != format!("{}://{host}", self.scheme))
            || is_api && header("sec-fetch-site").is_some_and(|it| it != "same-origin")
        {
            return Err((StatusCode::FORBIDDEN, "the request comes from another origin"));
        }
        let given = header("authorization").and_then(|it| it.strip_prefix("Bearer "));
        let is_right = given.unwrap_or_default().as_bytes().ct_eq(self.token.as_bytes());
        if is_api && !bool::from(is_right) {
            return Err((StatusCode::UNAUTHORIZED, "the token is missing or wrong"));
        }
        Ok(())
    }
}

async fn screen(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.admit(&request) {
        Ok(()) => next.run(request).await,
        // RFC 9110 §15.5.2
        Err((status @ StatusCode::UNAUTHORIZED, reason)) => {
            (status, [("www-authenticate", "Bearer")], reason).into_response()
        }
        Err(refusal) => refusal.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
