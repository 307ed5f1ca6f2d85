//! Who has made a request.

use tonic::Request;
use tonic::transport::server::UdsConnectInfo;

/// Names the user for whom a request is relayed. Only a socket's owner can send it, since the API
/// on TCP sets its own.
pub const USER_HEADER: &str = "weft-user";

/// For the log.
pub fn author<T>(request: &Request<T>) -> String {
    if let Some(user) = request.metadata().get(USER_HEADER).and_then(|it| it.to_str().ok()) {
        return user.chars().take(200).collect();
    }
    let peer = request.extensions().get::<UdsConnectInfo>().and_then(|it| it.peer_cred);
    let Some(peer) = peer else { return "unknown".into() };
    // It tells who is behind sudo.
    let login =
        peer.pid().and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok());
    match login
        .and_then(|it| it.parse::<u32>().ok())
        .filter(|it| ![u32::MAX, peer.uid()].contains(it))
    {
        Some(login) => format!("uid {}, logged in as {login}", peer.uid()),
        None => format!("uid {}", peer.uid()),
    }
}

pub fn on_behalf_of<T>(author: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    if let Ok(user) = author.parse() {
        request.metadata_mut().insert(USER_HEADER, user);
    }
    request
}
