use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;
use weft_config::{Dialect, Document, Grammar, Source};

use super::*;
use crate::config::Config;

const A: &str = "0xa1a2a3a4a5a6a7a8a9aaabacadaeafa0a1a2a3a4";
const B: &str = "0xb1b2b3b4b5b6b7b8b9babbbcbdbebfb0b1b2b3b4";

fn load(text: &str) -> Result<(Document, Vec<String>), String> {
    let mut document = Document::new(Grammar::new([Dialect::of::<Config>("fibd")]));
    let warnings = document.load(Source::new("fibd.conf", text)).map_err(|it| it.to_string())?;
    document.check().map_err(|it| it.to_string())?;
    Ok((document, warnings))
}

fn profiles(text: &str) -> Profiles {
    load(text).unwrap().0.build::<Config>().unwrap().esp_profiles
}

fn sender(name: &str, spi: u32, key: &str) -> String {
    format!("esp-profile {name}\n cipher aes-128-gcm\n outbound spi {spi} key {key}\n")
}

#[track_caller]
fn assert_no_key(text: &str) {
    // None of these can be part of a pointer, or of a list of the grammar's indexes.
    let parts = ["a1a2a3a4", "a9aaabac", "b1b2b3b4", "175, 160", "191, 176"];
    assert!(!parts.iter().any(|it| text.contains(it)), "{text}");
}

/// Dropping one is a crash.
struct Router {
    esp: Esp,
    dataplane: Dataplane,
    profiles: Profiles,
}

impl Router {
    fn start(folder: &Path, text: &str) -> Result<Self, String> {
        let dataplane = Dataplane::start(|_| true, || ()).unwrap();
        let mut router =
            Self { esp: Esp::new(folder.into()), dataplane, profiles: Profiles::new() };
        router.configure(text).map(|()| router)
    }

    fn configure(&mut self, text: &str) -> Result<(), String> {
        self.esp.prepare(&profiles(text)).map_err(|error| format!("{error:#}"))?;
        self.profiles = profiles(text);
        self.esp.install(&self.profiles, &self.dataplane);
        Ok(())
    }

    /// Starts sending with key A as if it had used so many numbers, and all that were reserved.
    fn resume_at(&mut self, used: u64) {
        self.profiles = profiles(&sender("far", 256, A));
        let fingerprint = self.profiles["far"].sender().unwrap().outbound_fingerprint();
        let entry = self.esp.ledger.as_mut().unwrap().enter(fingerprint).unwrap();
        (entry.used, entry.limit) = (used, used);
        self.esp.install(&self.profiles, &self.dataplane);
    }

    fn sequence(&self) -> u64 {
        self.dataplane.esp_statuses()[0].sequence
    }

    fn trouble(&self) -> String {
        self.esp.trouble("far", &self.profiles, &self.dataplane).unwrap_or_default()
    }
}

#[test]
fn mistakes_are_refused_without_quoting_a_key() {
    let (front, back) = A.split_at(18);
    for (lines, reason) in [
        (format!("outbound spi 255 key {B}"), "SPI 255 is reserved"),
        (format!("outbound spi 256 key {B}ff"), "has 21 bytes, and aes-128-gcm takes 20"),
        (format!("no cipher\n outbound spi 256 key {B}ff"), "no cipher takes"),
        (format!("inbound spi 256 key {A}"), "also the outbound key of ESP profile far"),
        (sender("near", 257, A), "also the outbound key of ESP profile far"),
        (format!("esp-profile z\n inbound spi 999 key {A}"), "also the outbound key"),
        ([256, 257, 258].map(|spi| format!("inbound spi {spi} key {B}\n")).concat(), "at most two"),
        (
            format!("inbound spi 256 key {B}\nesp-profile z\n inbound spi 0x100 key {B}"),
            "0x100 too",
        ),
        (format!("no outbound spi 256 key {B}"), "has `outbound spi 0x100 key <hidden>`"),
        ("outbound spi 256 key <hidden>".into(), "with-keys"),
        (format!("outbund spi 256 key {A}"), "no command"),
        (format!("exit\noutbound spi 256 key {A}"), "no command"),
        (format!("outbound spi {A}"), "not an SPI"),
        (format!("outbound spi 256 {A}"), "expected `key`"),
        (format!("outbound spi 256 key={A}"), "expected `key`"),
        (format!("outbound spi 256 key {A} more"), "ends before"),
        (format!("outbound spi 256 key {front} {back}"), "too short"),
        (format!("outbound spi 256 key {}", &A[2..]), "not a key"),
        ("outbound spi 256 key a1a2:a3a4".into(), "not a key"),
        (format!("outbound spi 256 key {A}{}", "0".repeat(20_000)), "longer than"),
        (A.into(), "no command"),
    ] {
        let error = load(&(sender("far", 256, A) + &lines)).expect_err(&lines);
        assert!(error.contains(reason), "{lines}\n{error}");
        assert_no_key(&error);
    }
}

#[test]
fn config_shows_its_keys_only_when_asked_to() {
    let text = sender("far", 256, A) + &format!(" no inbound spi 300 key {B}");
    let (document, warnings) = load(&text).unwrap();
    assert_eq!(warnings, ["nothing to remove: no inbound spi 300 key <hidden>"]);
    assert_no_key(&format!("{document} {document:?} {:?}", document.build::<Config>()));
    assert_eq!(profiles(&document.with_keys()), profiles(&text));
    assert_eq!(profiles(&document.part_for("fibd")), profiles(&text));
}

#[test]
fn a_key_is_removed_without_being_typed() {
    for removal in ["no outbound", "no outbound spi 0x100"] {
        let lines = format!("inbound spi 300 key {B}\n no inbound spi 0x12c\n {removal}");
        let left = profiles(&(sender("far", 256, A) + &lines));
        assert_eq!(left, profiles("esp-profile far\n cipher aes-128-gcm"));
    }
}

#[test]
fn a_file_that_gets_keys_is_closed_to_other_users() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    for (text, mode) in [("esp-profile far".into(), 0o644), (sender("far", 256, A), 0o600)] {
        weft_config::write_file(file.path(), &text).unwrap();
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, mode);
    }
}

#[test]
fn a_key_goes_on_above_its_reservation_after_a_crash_wherever_it_has_moved() {
    let folder = TempDir::new().unwrap();
    let start = |text: &str| Router::start(folder.path(), text).unwrap();
    assert_eq!(start(&sender("far", 256, A)).sequence(), 0);
    assert_eq!(start(&sender("far", 256, B)).sequence(), 0);
    let mut router = start(&sender("near", 300, A));
    assert_eq!(router.sequence(), LEAST_LEAD);
    router.configure("").unwrap();
    router.configure(&sender("far", 256, A)).unwrap();
    assert_eq!(router.sequence(), LEAST_LEAD);
    router.esp.stop(&router.dataplane);
    drop(router);
    assert_eq!(start(&sender("far", 256, A)).sequence(), LEAST_LEAD, "a clean stop wastes none");
    assert_no_key(&fs::read_to_string(folder.path().join("esp.state")).unwrap());
}

#[test]
fn numbers_are_granted_only_once_they_are_on_disk() {
    let folder = TempDir::new().unwrap();
    let mut router = Router::start(folder.path(), &sender("far", 256, B)).unwrap();
    let obstacle = folder.path().join("esp.state.new");
    fs::create_dir(&obstacle).unwrap();
    assert!(router.configure(&sender("far", 256, A)).unwrap_err().contains("cannot write"));
    router.resume_at(1000);
    assert!(router.trouble().contains("no sequence numbers: cannot write"));
    fs::remove_dir(&obstacle).unwrap();
    router.esp.renew(&router.profiles, &router.dataplane);
    assert_eq!(router.trouble(), "");
    drop(router);
    let router = Router::start(folder.path(), &sender("far", 256, A)).unwrap();
    assert_eq!(router.sequence(), 1000 + LEAST_LEAD);
}

#[test]
fn a_state_file_that_cannot_be_trusted_is_an_error() {
    let folder = TempDir::new().unwrap();
    let start = || Router::start(folder.path(), &sender("far", 256, A));
    let first = start().unwrap();
    assert!(start().err().unwrap().contains("another fibd"));
    drop(first);
    let file = folder.path().join("esp.state");
    let good = fs::read_to_string(&file).unwrap();
    for (text, reason) in [
        (String::new(), "corrupt"),
        (good[..good.len() - 38].into(), "corrupt"),
        (good.replace(" 4194304", " 1194304"), "corrupt"),
        (good.replace("state 1", "state 2"), "format 2"),
    ] {
        fs::write(&file, text).unwrap();
        assert!(start().err().unwrap().contains(reason));
    }
}

#[test]
fn a_profile_says_why_it_cannot_send_and_needs_no_folder_without_keys() {
    let folder = TempDir::new().unwrap();
    let state = folder.path().join("state");
    let mut router = Router::start(&state, "esp-profile near").unwrap();
    assert_eq!(router.trouble(), "there is no ESP profile far");
    let old = router.esp.ids["near"];
    router.configure("esp-profile far").unwrap();
    assert_ne!(router.esp.ids["far"], old);
    assert_eq!(router.trouble(), "ESP profile far has no cipher");
    router.configure("esp-profile far\n cipher aes-128-gmac").unwrap();
    assert_eq!(router.trouble(), "ESP profile far has no outbound key");
    assert!(!state.exists());
    router.configure(&sender("far", 256, B)).unwrap();
    router.resume_at(u32::MAX.into());
    assert!(router.trouble().contains("used all sequence numbers"));
}

#[test]
fn the_sample_of_format_1_loads_whole() {
    let sample = include_str!("../../../tests/baseline/stored/esp-1.state");
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("esp.state"), sample).unwrap();
    let ledger = super::ledger::Ledger::open(folder.path()).unwrap();
    let key = weft_dataplane::esp::Fingerprint(0x26af0b9cc7a2cc5e38158c47370a162b);
    let entry = ledger.get(key).unwrap();
    assert_eq!((entry.mask, entry.used), (0x1a5bcfef1ae9eb78, 4_194_304));
}
