//! What is written reads back the same, and no bytes cause a panic.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use proptest::collection::{btree_map, btree_set, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use weft_policy::Origin;
use weft_testkit::seeded;
use weft_types::{Afi, Asn, Label, Rd};

use super::attributes::Unknown;
use super::*;

pub(crate) const NEW: Dialect = Dialect { four_octet_as: true, ..OLD };
pub(crate) const OLD: Dialect = Dialect {
    four_octet_as: false,
    external: false,
    in_confederation: false,
    has_extended_next_hops: false,
    has_extended_messages: false,
    add_path: Families::NONE,
    link_local: None,
};

pub(crate) fn announce(
    out: &mut BytesMut,
    family: AfiSafi,
    attributes: &Attributes,
    routes: &[Nlri],
    dialect: Dialect,
) -> Option<usize> {
    Some(Encoded::new(family, attributes, dialect)?.announce(out, family, routes, dialect))
}

pub(crate) fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

pub(crate) fn written<T>(write: impl FnOnce(&mut BytesMut) -> T) -> Vec<u8> {
    let mut out = BytesMut::new();
    write(&mut out);
    out.into()
}

pub(crate) fn framed(kind: Kind, body: &[u8]) -> Vec<u8> {
    written(|out| put_message(out, kind, |out| out.put_slice(body)))
}

/// An update with these attributes and IPv4 prefixes, in hex.
pub(crate) fn raw_update(attributes: &str, prefixes: &str) -> Vec<u8> {
    let len = hex(attributes).len();
    framed(Kind::Update, &hex(&format!("0000 {len:04x} {attributes} {prefixes}")))
}

pub(crate) fn read(mut stream: &[u8], dialect: Dialect) -> Result<Vec<Message>, Notification> {
    let mut messages = Vec::new();
    while let Some(frame) = Frame::first_of(stream, dialect)? {
        messages.push(frame.decode(dialect)?);
        stream = &stream[frame.bytes.len()..];
    }
    Ok(messages)
}

pub(crate) fn updates(stream: &[u8], dialect: Dialect) -> Vec<Update> {
    let update = |message| if let Message::Update(it) = message { Some(it) } else { None };
    read(stream, dialect).unwrap().into_iter().filter_map(update).collect()
}

pub(crate) fn path(members: &[u32]) -> AsPath {
    members.iter().rfold(AsPath::default(), |path, asn| path.prepended(Asn(*asn)))
}

fn asn() -> impl Strategy<Value = Asn> {
    prop_oneof![1..23456u32, 65536..=u32::MAX].prop_map(Asn)
}

fn address() -> impl Strategy<Value = Ipv4Addr> {
    any::<u32>().prop_map(Ipv4Addr::from)
}

fn family() -> impl Strategy<Value = AfiSafi> {
    select(&AfiSafi::ALL[..])
}

fn families() -> impl Strategy<Value = Families> {
    btree_set(family(), 0..=7).prop_map(Families::from_iter)
}

fn dialect() -> impl Strategy<Value = Dialect> {
    (any::<(bool, bool)>(), families()).prop_map(
        |((four_octet_as, has_extended_messages), add_path)| Dialect {
            four_octet_as,
            has_extended_messages,
            add_path,
            ..OLD
        },
    )
}

fn as_path() -> impl Strategy<Value = AsPath> {
    vec((1..=2u8, vec(asn(), 1..40)), 0..4).prop_map(|segments| {
        let bytes = segments.into_iter().flat_map(|(kind, members)| {
            let head = [kind, members.len() as u8];
            head.into_iter().chain(members.into_iter().flat_map(|asn| asn.0.to_be_bytes()))
        });
        AsPath::decode(&bytes.collect::<Vec<_>>(), true).unwrap()
    })
}

prop_compose! {
    fn attributes()(
        origin in select(&[Origin::Igp, Origin::Egp, Origin::Incomplete][..]),
        as_path in as_path(),
        next_hop in address(),
        (med, local_pref, atomic_aggregate) in any::<(Option<u32>, Option<u32>, bool)>(),
        aggregator in option::of((asn(), address())),
        communities in vec(any::<u32>(), 0..80),
        originator_id in option::of(address()),
        cluster_list in vec(address(), 0..3),
        extended in vec(any::<u64>(), 0..5),
        unknown in btree_map(36..=255u8, vec(any::<u8>(), 0..300), 0..3),
        large in btree_set(any::<[u32; 3]>(), 0..3),
        is_partial: bool,
    ) -> Attributes {
        let unknown = unknown.into_iter().map(|(code, value)| Unknown { code, value: value.into() });
        Attributes {
            partial: u64::from(is_partial && !communities.is_empty()) << 8,
            origin, as_path, med, local_pref, atomic_aggregate, aggregator, originator_id,
            next_hop: next_hop.into(),
            communities: communities.into(),
            cluster_list: cluster_list.into(),
            extended_communities: extended.into(),
            large_communities: large.into_iter().collect(),
            unknown: unknown.collect(),
        }
    }
}

fn routes(most: usize) -> impl Strategy<Value = (AfiSafi, Vec<Nlri>, Dialect)> {
    let parts = vec(any::<([u8; 16], u8, u64, u32)>(), 1..most);
    (family(), parts, dialect()).prop_map(|(family, all, dialect)| {
        let nlri = |(bytes, len, rd, number): ([u8; 16], u8, u64, u32)| {
            let (address, len) = match (family, family.afi()) {
                (AfiSafi::Constraint, _) => (IpAddr::from(bytes), 32 + len % 65),
                (_, Afi::Ipv4) => (IpAddr::from(*bytes.first_chunk::<4>().unwrap()), len % 33),
                (_, Afi::Ipv6) => (IpAddr::from(bytes), len % 129),
            };
            let prefix = IpNet::new(address, len).unwrap().trunc();
            let key = Key { rd: Rd(if family.is_vpn() { rd } else { 0 }), prefix };
            let id = if dialect.add_path.contains(family) { number } else { 0 };
            let nlri = Nlri::new(key, id, Label::from_bits(number));
            if family.has_labels() { nlri } else { nlri.unlabelled() }
        };
        (family, all.into_iter().map(nlri).collect(), dialect)
    })
}

prop_compose! {
    fn restart()(is_restarting: bool, seconds in 0..4096u16, families in families(), some in families()) -> Restart {
        Restart { is_restarting, seconds, families, preserved: families & some }
    }
}

prop_compose! {
    fn open()(
        asn in asn(),
        (hold_time, route_refresh, is_new, extended_messages) in any::<(u16, bool, bool, bool)>(),
        router_id in address(),
        (mut families, sends_paths, receives_paths) in (families(), families(), families()),
        restart in option::of(restart()),
        (extended_next_hops, role) in (any::<bool>(), option::of(0..5usize)),
    ) -> Open {
        let four_octet_as = is_new || asn.0 > 65535;
        families.set(AfiSafi::Ipv6Vpn, true);
        Open {
            asn, hold_time, router_id, families, route_refresh, four_octet_as, extended_messages,
            sends_paths, receives_paths, restart, extended_next_hops,
            role: role.map(|code| super::Relation::ALL[code].0),
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn opens_read_back(open in open()) {
        prop_assert_eq!(read(&written(|out| open.encode(out)), NEW), Ok(vec![Message::Open(open)]));
    }

    #[test]
    fn short_messages_read_back(code: (u8, u8), data in vec(any::<u8>(), 0..5000), family in family()) {
        let notification = Code(code.0, code.1).with(&data);
        prop_assert!(!notification.to_string().is_empty());
        let bytes = written(|out| {
            keepalive(out);
            route_refresh(out, family);
            notification.encode(out);
        });
        let refresh = Message::RouteRefresh { family: Some(family), subtype: 0 };
        let all = vec![Message::Keepalive, refresh, Message::Notification(notification)];
        prop_assert_eq!(read(&bytes, NEW), Ok(all));
    }

    #[test]
    fn announcements_read_back_from_new_and_old_speakers(
        attributes in attributes(),
        (family, routes, dialect) in routes(1000),
    ) {
        let mut bytes = BytesMut::new();
        let count = announce(&mut bytes, family, &attributes, &routes, dialect);
        let updates = updates(&bytes, dialect);
        prop_assert_eq!(count, Some(updates.len()));
        prop_assert!(updates.iter().all(|update| update.fault.is_none()));
        let mut heard = Vec::new();
        for part in updates.into_iter().flat_map(|update| update.announced) {
            prop_assert_eq!((part.family, &part.attributes), (family, &attributes));
            heard.extend(part.routes);
        }
        prop_assert_eq!(heard, routes);
    }

    #[test]
    fn withdrawals_read_back((family, routes, dialect) in routes(1500)) {
        let updates = updates(&written(|out| withdraw(out, family, &routes, dialect)), dialect);
        let parts = updates.into_iter().flat_map(|update| update.withdrawn);
        let heard: Vec<_> = parts.filter(|part| part.0 == family).flat_map(|part| part.1).collect();
        prop_assert_eq!(heard, routes.into_iter().map(Nlri::unlabelled).collect::<Vec<_>>());
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn what_is_taken_from_a_damaged_update_can_be_passed_on(
        attributes in attributes(),
        (family, routes, dialect) in routes(5),
        damage in vec(any::<(Index, u8)>(), 1..4),
    ) {
        let mut bytes = written(|out| announce(out, family, &attributes, &routes, dialect));
        // Most of the structure is near the start.
        let len = bytes.len().min(120);
        damage.into_iter().for_each(|(at, byte)| bytes[16 + at.index(len - 16)] = byte);
        for message in read(&bytes, dialect).unwrap_or_default() {
            let Message::Update(update) = message else { continue };
            let new = Dialect { four_octet_as: true, ..dialect };
            for it in update.announced.into_iter().filter(|it| it.routes.iter().all(|it| it.inner.is_empty())) {
                let again = written(|out| announce(out, it.family, &it.attributes, &it.routes, new));
                prop_assert_eq!(&updates(&again, new)[0].announced, &[it]);
            }
        }
    }

    #[test]
    fn any_body_is_read_or_refused_with_its_own_kind_of_error(
        kind in select(&Kind::ALL[..]),
        body in vec(prop_oneof![0..6u8, any::<u8>()], 0..60),
    ) {
        match read(&framed(kind, &body), OLD) {
            Ok(messages) => prop_assert_eq!(messages.len(), 1),
            Err(error) => prop_assert!(error.code == Code::BAD_LENGTH || error.code.0 == kind as u8 + 1),
        }
    }
}

fn vpn_route(label: Label) -> Nlri {
    Nlri::new(
        Key { rd: "100:1".parse().unwrap(), prefix: "10.1.0.0/16".parse().unwrap() },
        0,
        label,
    )
}

#[test]
fn vpn_withdrawal_has_label_0x800000_and_any_other_is_ignored() {
    let withdrawal =
        |label| raw_update(&format!("900f0011 000180 68 {label} 0000006400000001 0a01"), "");
    let sent =
        written(|out| withdraw(out, AfiSafi::Ipv4Vpn, &[vpn_route(Label::from_bits(99))], NEW));
    assert_eq!(sent, withdrawal("800000"));
    for label in ["800000", "000000", "000631", "ffffff"] {
        let expected = [(AfiSafi::Ipv4Vpn, vec![vpn_route(Label::IMPLICIT_NULL)])];
        assert_eq!(updates(&withdrawal(label), NEW)[0].withdrawn, expected);
    }
}

#[test]
fn vpn_announcement_has_its_routes_first_and_one_label_at_the_bottom_of_the_stack() {
    let attributes = Attributes { next_hop: [1, 1, 1, 1].into(), ..Attributes::default() };
    let route = [vpn_route(Label::from_bits(99))];
    let reach = "900e001f 000180 0c 0000000000000000 01010101 00 68 000631 0000006400000001 0a01";
    assert_eq!(
        written(|out| announce(out, AfiSafi::Ipv4Vpn, &attributes, &route, NEW)),
        raw_update(&format!("{reach} 40010100 400200"), "")
    );
}

#[test]
fn end_of_rib_is_an_empty_withdrawal() {
    assert_eq!(written(|out| end_of_rib(out, AfiSafi::Ipv4Unicast)), raw_update("", ""));
    assert_eq!(written(|out| end_of_rib(out, AfiSafi::Ipv4Vpn)), raw_update("900f0003 000180", ""));
    for family in AfiSafi::ALL {
        assert_eq!(
            updates(&written(|out| end_of_rib(out, family)), NEW)[0].end_of_rib,
            Some(family)
        );
    }
}

#[test]
fn old_speakers_path_is_mended_as_rfc_6793_says() {
    // 7 23456 23456, and 70000 80000
    let (old, new) = ("400208 0203 0007 5ba0 5ba0", "c0110a 0202 00011170 00013880");
    for (more, expected) in [
        (new.into(), "7 70000 80000"),
        (format!("{new} c00706 5ba0 01010101 c01208 00011170 01010101"), "7 70000 80000"),
        (format!("{new} c00706 0007 01010101 c01208 00011170 01010101"), "7 23456 23456"),
        ("c01112 0204 00000001 00000002 00000003 00000004".into(), "7 23456 23456"),
        ("c0110c 0301 00000009 0101 00011170".into(), "7 23456 {70000}"),
    ] {
        let bytes = raw_update(&format!("40010100 {old} 40030401010101 {more}"), "00");
        assert_eq!(updates(&bytes, OLD)[0].announced[0].attributes.as_path.to_string(), expected);
    }
}

#[test]
fn long_path_goes_on_in_a_new_segment() {
    let long = path(&[7; 300]);
    assert_eq!((long.length(), long.as_bytes().len()), (300, 2 * 2 + 300 * 4));
    assert_eq!(AsPath::decode(long.as_bytes(), true), Some(long));
}

#[test]
fn ipv6_vpn_route_has_an_ipv4_next_hop_as_a_mapped_address() {
    let attributes = Attributes { next_hop: [1, 2, 3, 4].into(), ..Attributes::default() };
    let key = Key { rd: "100:1".parse().unwrap(), prefix: "2001:db8::/32".parse().unwrap() };
    let route = [Nlri::new(key, 0, Label::from_bits(99))];
    let hop = "18 0000000000000000 00000000000000000000ffff 01020304";
    let reach = format!("900e002d 000280 {hop} 00 78 000631 0000006400000001 20010db8");
    let bytes = written(|out| announce(out, AfiSafi::Ipv6Vpn, &attributes, &route, NEW));
    assert_eq!(bytes, raw_update(&format!("{reach} 40010100 400200"), ""));
}

#[test]
fn open_with_extended_parameters_is_read() {
    let body = hex("04 0064 00b4 01010101 ff ff 0005 02 0002 0200");
    let messages = read(&framed(Kind::Open, &body), NEW).unwrap();
    assert!(matches!(messages[..], [Message::Open(Open { route_refresh: true, .. })]));
}

#[test]
fn shutdown_message_is_cut_at_a_character_and_shown_as_harmless_text() {
    assert_eq!(Code::SHUTDOWN.saying(&"é".repeat(200)).data.len(), 255);
    let shown = Code::SHUTDOWN.saying("back\x1b[2J soon").to_string();
    assert_eq!(shown, r#"Cease/Administrative Shutdown "back\u{1b}[2J soon""#);
}

#[test]
fn aggregate_path_keeps_the_common_start_and_puts_the_rest_in_a_set() {
    let paths = [path(&[1, 2, 3]), path(&[1, 2, 5, 4]), path(&[1, 2])];
    assert_eq!(AsPath::aggregate(paths.iter()).to_string(), "1 2 {3,4,5}");
}
