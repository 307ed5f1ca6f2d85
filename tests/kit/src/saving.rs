//! One text, as editors and other systems save it.

/// Each way's name, and the file. The text must keep to Latin-1.
pub fn as_people_save(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let tabs = |width: usize| {
        let line = |line: &str| {
            let spaces = line.len() - line.trim_start_matches(' ').len();
            "\t".repeat(spaces / width) + &line[spaces / width * width..]
        };
        String::from_iter(text.split_inclusive('\n').map(line)).into()
    };
    vec![
        ("a byte-order mark", marked.clone().into()),
        ("UTF-16", utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes)),
        ("UTF-16, big-endian", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 with no mark", utf16(text, u16::to_le_bytes)),
        ("Windows-1252", text.replace(' ', "\u{a0}").chars().map(|it| it as u8).collect()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("tabs of two", tabs(2)),
        ("tabs of four", tabs(4)),
        ("tabs of eight", tabs(8)),
        (
            "tabs after colons and at the ends",
            text.replace(": ", ":\t").replace('\n', "\t\n").into(),
        ),
        ("non-breaking spaces", text.replace(' ', "\u{a0}").into()),
        ("no last newline", text.trim_end().into()),
    ]
}
