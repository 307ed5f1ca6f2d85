//! Reads the files that people edit.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::problem::Problem;

const MAX_FILE_BYTES: u64 = 64 << 20;
const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];
/// A web page's space of no width, and the byte-order mark of a file that was joined to another.
const INVISIBLE: [char; 2] = ['\u{200b}', '\u{feff}'];

/// Text with plain newlines and spaces, and the name by which errors refer to it.
pub struct Source {
    name: String,
    text: String,
}

impl Source {
    /// Text that was typed has no name.
    pub fn new(name: impl Into<String>, text: &str) -> Self {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        Self { name: name.into(), text: text.replace(NO_BREAK_SPACES, " ").replace(INVISIBLE, "") }
    }

    pub fn read(path: &Path) -> Result<Self, Problem> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| Problem::new(format!("cannot read {name}: {error}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(Problem::new(format!("{name} is larger than 64 MiB")));
        }
        // A byte-order mark overrides the guess.
        Ok(Self::new(name, &guess_encoding(&bytes).decode(&bytes).0))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

/// Without the text, which may hold keys.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Only descriptions and comments go beyond ASCII, so a wrong code page cannot affect routing.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}
