//! The embedded store, and etcd.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::site::{PATIENT, Site, run};
use crate::controller::store::etcd::Etcd;
use crate::controller::store::{Embedded, Store};

#[test]
fn a_new_store_is_private_and_one_that_is_cut_short_is_not_taken_for_new() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    drop(Embedded::open(&path).unwrap());
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let whole = fs::read(&path).unwrap();
    for length in [0, 100, whole.len() / 2] {
        fs::write(&path, &whole[..length]).unwrap();
        assert!(Embedded::open(&path).is_err(), "{length}");
    }
}

#[test]
fn agents_obey_a_controller_whose_store_is_from_a_backup() {
    run(async {
        let site = Site::new(1);
        let restore = async |term: u64| {
            let header = format!(r#"{{"format":1,"id":1,"term":{term}}}"#);
            site.store.put("header", Some(header.into())).await.unwrap();
            site.controller(PATIENT).await
        };
        restore(7).await.apply("{name: a, topology: line, routers: 2}").await.unwrap();
        restore(1).await.destroy("a").await.unwrap();
        assert!(site.is_clean());
    });
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Another way to a server, as a second member of its cluster would be.
async fn relay(listener: TcpListener, to: SocketAddr) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        connections.spawn(async move {
            tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(to).await?).await
        });
    }
}

#[test]
#[ignore = "needs etcd"]
fn the_leader_outlasts_a_member_of_etcd_and_a_plan_that_is_too_large() {
    let (folder, [a, b]) = (tempfile::tempdir().unwrap(), crate::words::random().unwrap());
    let own = Ipv4Addr::new(127, a | 1, b, 200);
    let [clients, peers] = [22379, 22380].map(|port| format!("http://{own}:{port}"));
    let mut command = Command::new("etcd");
    command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
    command.args(["--listen-peer-urls", &peers]).current_dir(&folder).stderr(Stdio::null());
    let _server = Server(command.spawn().unwrap());
    run(async {
        let location = |members: String| format!("etcd://{members}").parse().unwrap();
        let campaign = async |members| {
            let location = location(members);
            let campaign = timeout(Duration::from_secs(60), Etcd::campaign(&location, b"secret"));
            campaign.await.unwrap().unwrap()
        };
        campaign(format!("{own}:22379/ready")).await;
        let listener = TcpListener::bind((own, 0)).await.unwrap();
        let members = format!("{},{own}:22379", listener.local_addr().unwrap());
        let first = tokio::spawn(relay(listener, (own, 22379).into()));
        let etcd = campaign(members).await;
        etcd.put("large", Some(vec![0; 1400 << 10])).await.unwrap();
        let error = etcd.put("larger", Some(vec![0; 1600 << 10])).await.unwrap_err();
        assert_eq!(error.to_string(), "larger is too large for etcd");

        first.abort();
        // For longer than a lease.
        timeout(Duration::from_secs(7), etcd.lead()).await.unwrap_err();
        etcd.put("large", None).await.unwrap();
        assert!(etcd.load().await.unwrap().is_empty());
    });
}
