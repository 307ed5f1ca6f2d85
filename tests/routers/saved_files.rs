//! Files mean the same however people have saved them.

use std::fs;
use std::process::Command;

use weft_config::{Document, Source};
use weft_testkit::as_people_save;

use crate::frr_commands::grammar;
use crate::harness::{WEFT, outcome, project};

fn printed(bytes: &[u8]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let mut document = Document::new(grammar());
    let loaded = document.load(Source::read(file.path()).unwrap()).and_then(|_| document.check());
    loaded.unwrap_or_else(|problems| panic!("{problems}"));
    document.to_string()
}

#[test]
fn config() {
    let text = fs::read_to_string(project("labs/demo/pe1.conf")).unwrap()
        + "interface lo\n description café\n";
    let expected = printed(text.as_bytes());
    assert!(expected.contains("café") && expected.contains("rd vpn export"));
    for (way, bytes) in as_people_save(&text) {
        assert_eq!(printed(&bytes), expected, "{way}");
    }
    let pasted = format!("Building configuration...\n\nCurrent configuration:\n!\n{text}end\n");
    assert_eq!(printed(pasted.as_bytes()), expected);
}

#[test]
fn keywords_in_capitals() {
    let text = "ROUTER BGP 1\nNEIGHBOR 10.0.0.1 REMOTE-AS EXTERNAL\nADDRESS-FAMILY IPV4 UNICAST
        NO NEIGHBOR 10.0.0.1 ACTIVATE\nLABEL VPN EXPORT AUTO\nEXIT-ADDRESS-FAMILY
        IP ROUTE 10.0.0.0/8 NULL0\nROUTER OSPF\nAREA 1 STUB NO-SUMMARY";
    assert_eq!(printed(text.as_bytes()), printed(text.to_lowercase().as_bytes()));
    // These words are printed as they were typed.
    printed(
        b"ROUTE-MAP M PERMIT 1\nSET COMMUNITY NO-EXPORT ADDITIVE\nSET LARGE-COMMUNITY NONE
        BGP EXTCOMMUNITY-LIST STANDARD L PERMIT RT 1:1
        KEY CHAIN K\nKEY 1\nKEY-STRING S\nSEND-LIFETIME 00:00:00 JAN 1 2020 INFINITE",
    );
}

#[test]
fn design() {
    let text = fs::read_to_string(project("labs/designs/figure-2.yml")).unwrap();
    let file = tempfile::Builder::new().suffix(".yml").tempfile().unwrap();
    let verdict = |bytes: &[u8]| {
        fs::write(&file, bytes).unwrap();
        outcome(Command::new(WEFT).arg("verify").arg(file.path())).unwrap_err()
    };
    let expected = verdict(text.as_bytes());
    assert!(expected.contains("the design lacks STRONG ISOLATION"), "{expected}");
    for (way, bytes) in as_people_save(&text) {
        assert_eq!(verdict(&bytes), expected, "{way}");
    }
}
