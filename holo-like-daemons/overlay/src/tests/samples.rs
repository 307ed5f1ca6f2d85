//! Files that earlier releases have written.

use std::fs;
use std::path::Path;

use super::site::{name, run, underlay};
use crate::agent::holdings::Holdings;
use crate::controller::store::{Embedded, Store};

#[test]
fn the_samples_of_format_1_load_whole() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/baseline/stored");
    let holdings = Holdings::load(&samples.join("agent-1.state"), &underlay(0)).unwrap();
    let [held] = Vec::from_iter(holdings.by_name.values())[..] else { panic!("it has one part") };
    assert_eq!(
        (&*held.part.name, held.summary.nodes, held.summary.bandwidth),
        ("pear", 1, 2_000_000)
    );
    assert!(held.rendering.layers[0].contains("cipher aes-256-gcm") && held.part.program.is_some());

    let folder = tempfile::tempdir().unwrap();
    let unpacked = std::process::Command::new("zcat").arg(samples.join("store-1.redb.gz")).output();
    fs::write(folder.path().join("store"), unpacked.unwrap().stdout).unwrap();
    let store: Box<dyn Store> = Box::new(Embedded::open(&folder.path().join("store")).unwrap());
    run(async {
        let (authority, plans, machines) = store.take_over().await.unwrap();
        assert_eq!(authority.store, held.authority.store);
        // Down to the keys, or an upgrade would cut every link.
        let parts = crate::plan::parts(&plans[&name("pear")], &plans, &machines, held.part.lease);
        assert_eq!(parts.unwrap()[&name("m1")], held.part);
    });
}
