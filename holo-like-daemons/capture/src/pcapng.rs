//! The blocks of a pcapng file with one Ethernet interface, in little-endian order.

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const STATISTICS: u32 = 5;
const PACKET: u32 = 6;

const BYTE_ORDER: u32 = 0x1a2b_3c4d;
const VERSION_1_0: u32 = 1;
const ETHERNET: u32 = 1;
/// tcpdump's own default. fibd cuts frames shorter.
const SNAP_LENGTH: u32 = 256 << 10;

const END_OF_OPTIONS: u16 = 0;
const COMMENT: u16 = 1;
const INTERFACE_NAME: u16 = 2;
const PACKET_FLAGS: u16 = 2;
const STATISTICS_DROPS: u16 = 5;

pub(crate) enum Note<'a> {
    Inbound,
    Outbound,
    Comment(&'a str),
}

pub(crate) fn start(out: &mut Vec<u8>, name: &str) {
    // The section's length is not known.
    block(out, SECTION, &[BYTE_ORDER, VERSION_1_0, u32::MAX, u32::MAX], &[], None);
    block(out, INTERFACE, &[ETHERNET, SNAP_LENGTH], &[], Some((INTERFACE_NAME, name.as_bytes())));
}

pub(crate) fn packet(out: &mut Vec<u8>, microseconds: u64, frame: &[u8], length: u32, note: Note) {
    let option: (u16, &[u8]) = match note {
        Note::Inbound => (PACKET_FLAGS, &[1, 0, 0, 0]),
        Note::Outbound => (PACKET_FLAGS, &[2, 0, 0, 0]),
        Note::Comment(text) => (COMMENT, text.as_bytes()),
    };
    let [high, low] = halves(microseconds);
    block(out, PACKET, &[0, high, low, frame.len() as u32, length], frame, Some(option));
}

pub(crate) fn end(out: &mut Vec<u8>, microseconds: u64, lost: u64) {
    let [high, low] = halves(microseconds);
    block(out, STATISTICS, &[0, high, low], &[], Some((STATISTICS_DROPS, &lost.to_le_bytes())));
}

fn halves(time: u64) -> [u32; 2] {
    [(time >> 32) as u32, time as u32]
}

fn block(out: &mut Vec<u8>, kind: u32, words: &[u32], data: &[u8], option: Option<(u16, &[u8])>) {
    let start = out.len();
    let pad = |out: &mut Vec<u8>| out.resize(start + (out.len() - start).next_multiple_of(4), 0);
    out.extend([kind, 0].iter().chain(words).flat_map(|word| word.to_le_bytes()));
    out.extend_from_slice(data);
    pad(out);
    for (code, value) in option.into_iter().flat_map(|it| [it, (END_OF_OPTIONS, &[][..])]) {
        out.extend([code, value.len() as u16].map(u16::to_le_bytes).as_flattened());
        out.extend_from_slice(value);
        pad(out);
    }
    let length = ((out.len() - start + 4) as u32).to_le_bytes();
    out[start + 4..start + 8].copy_from_slice(&length);
    out.extend(length);
}
