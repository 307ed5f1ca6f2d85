//! The `esp-profile` block.

use std::collections::BTreeMap;

use weft_config::{Command, Context, Line, Problem, ROOT};
use weft_dataplane::esp::{Cipher, Key, Parameters};
use weft_types::ProfileName;

use super::Config;

const PROFILE: Context = Context { title: "esp-profile", prompt: "config-esp", closer: "exit" };

/// The old key and the new, while the far end changes over.
const MOST_INBOUND: usize = 2;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Profile {
    pub(crate) cipher: Option<Cipher>,
    pub(crate) is_extended: bool,
    pub(crate) outbound: Option<(u32, Key)>,
    pub(crate) inbound: BTreeMap<u32, Key>,
}

impl Profile {
    /// Without a cipher, a profile has no associations.
    pub(crate) fn sender(&self) -> Option<Parameters<'_>> {
        self.outbound.as_ref().and_then(|(spi, key)| self.parameters(*spi, key))
    }

    pub(crate) fn receivers(&self) -> impl Iterator<Item = Parameters<'_>> {
        self.inbound.iter().filter_map(|(spi, key)| self.parameters(*spi, key))
    }

    fn parameters<'a>(&self, spi: u32, key: &'a Key) -> Option<Parameters<'a>> {
        Some(Parameters { spi, cipher: self.cipher?, key, is_extended: self.is_extended })
    }
}

/// The profile of each key and inbound SPI, to find one that is given twice.
#[derive(Debug, Default)]
pub(super) struct Owners {
    spis: BTreeMap<u32, String>,
    keys: BTreeMap<Key, Vec<Use>>,
}

#[derive(Debug)]
struct Use {
    profile: String,
    spi: u32,
    is_outbound: bool,
}

impl Use {
    /// RFC 4106 §10: two senders with one key could use the same nonce.
    fn clashes_with(&self, other: &Self) -> bool {
        match (self.is_outbound, other.is_outbound) {
            (true, true) => true,
            (false, false) => false,
            // Unless this router has both ends of the association.
            _ => self.profile == other.profile || self.spi != other.spi,
        }
    }
}

pub(super) fn commands() -> Vec<Command<Config>> {
    vec![
        Command::block(
            ROOT,
            "esp-profile NAME@name",
            "A cipher and keys, with which tunnels are protected",
            PROFILE,
            |config, line| {
                line.get::<ProfileName>("name")?;
                profile(config, line).map(drop)
            },
        ),
        Command::set(
            PROFILE,
            "cipher <aes-128-gcm|aes-256-gcm|chacha20-poly1305|aes-128-gmac>$cipher",
            "The algorithm; aes-128-gmac authenticates and does not encrypt",
            |config, line| {
                let is_named = |cipher: &Cipher| Some(cipher.name()) == line.text("cipher");
                profile(config, line)?.cipher = Cipher::ALL.into_iter().find(is_named);
                Ok(())
            },
        ),
        Command::set(
            PROFILE,
            "extended-sequence",
            "Count packets in 64 bits; the far end must too",
            |config, line| {
                profile(config, line)?.is_extended = true;
                Ok(())
            },
        ),
        // The keywords have names so that a `no` form may end before them.
        Command::set(
            PROFILE,
            "outbound spi$has_spi SPI$spi key$has_key KEY$key",
            "The association to send with; the key ends in four bytes of salt",
            |config, line| {
                let outbound = (spi(line)?, claim_key(config, line, true)?);
                profile(config, line)?.outbound = Some(outbound);
                Ok(())
            },
        ),
        Command::set(
            PROFILE,
            "inbound spi SPI@spi key$has_key KEY$key",
            "An association to receive with; there may be two",
            add_inbound,
        ),
    ]
}

fn profile<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Profile, Problem> {
    Ok(config.esp_profiles.entry(line.get("name")?).or_default())
}

fn spi(line: &Line<'_>) -> Result<u32, Problem> {
    let digits = line.text("spi").and_then(|spi| spi.strip_prefix("0x"));
    let spi = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
    spi.ok_or_else(|| Problem::new("the SPI is missing"))
}

fn add_inbound(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let (spi, key) = (spi(line)?, claim_key(config, line, false)?);
    if let Some(other) = config.esp_owners.spis.insert(spi, line.get("name")?) {
        let message = format!("ESP profile {other} has inbound SPI {spi:#x} too");
        return Err(line.error("spi", message, "use another: the SPI alone picks the key"));
    }
    let inbound = &mut profile(config, line)?.inbound;
    if inbound.len() == MOST_INBOUND {
        let hint = "remove one first, with `no inbound spi`";
        return Err(line.error("spi", "a profile has at most two inbound SPIs", hint));
    }
    inbound.insert(spi, key);
    Ok(())
}

fn claim_key(config: &mut Config, line: &Line<'_>, is_outbound: bool) -> Result<Key, Problem> {
    let key: Key = line.get("key")?;
    let (size, cipher) = (key.size(), profile(config, line)?.cipher);
    if let Some(cipher) = cipher.filter(|cipher| cipher.key_size() != size) {
        let (name, wanted) = (cipher.name(), cipher.key_size());
        let message = format!("the key has {size} bytes, and {name} takes {wanted}");
        let hint = format!("give {} digits, of which the last 8 are the salt", wanted * 2);
        return Err(line.error("key", message, &hint));
    }
    if !Cipher::ALL.iter().any(|cipher| cipher.key_size() == size) {
        let hint = "give 40 or 72 digits, of which the last 8 are the salt";
        return Err(line.error("key", format!("no cipher takes a key of {size} bytes"), hint));
    }
    let own = Use { profile: line.get("name")?, spi: spi(line)?, is_outbound };
    let uses = config.esp_owners.keys.entry(key.clone()).or_default();
    if let Some(other) = uses.iter().find(|other| own.clashes_with(other)) {
        let direction = if other.is_outbound { "outbound" } else { "inbound" };
        let message = format!("this is also the {direction} key of ESP profile {}", other.profile);
        return Err(line.error("key", message, "give each direction of each profile its own"));
    }
    uses.push(own);
    Ok(key)
}
