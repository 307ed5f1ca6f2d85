//! An overlay's DNS.

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use weft_proto::v1::{OverlayPart, overlay_part};

use crate::agent::names::respond;

#[test]
fn nodes_are_found_by_name_and_by_any_address_and_nothing_else_is() {
    let addresses = vec!["10.0.0.7".into(), "10.0.128.1".into()];
    let names = vec![overlay_part::Name { node: "r7".into(), addresses }];
    let part = OverlayPart { name: "apple".into(), names, ..OverlayPart::default() };
    for (name, kind, expected) in [
        ("R7.Apple.internal.", RecordType::A, Some("10.0.0.7")),
        ("r7.apple.internal.", RecordType::AAAA, Some("")),
        ("1.128.0.10.in-addr.arpa.", RecordType::PTR, Some("r7.apple.internal.")),
        ("r8.apple.internal.", RecordType::A, None),
        ("r7.pear.internal.", RecordType::A, None),
        ("8.0.0.10.in-addr.arpa.", RecordType::PTR, None),
        ("apple.internal.", RecordType::A, Some("")),
        ("pear.internal.", RecordType::A, None),
    ] {
        let mut request = Message::query();
        request.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
        let bytes = request.to_vec().unwrap();
        let answer = respond(&part, &bytes).unwrap();
        let reply = Message::from_vec(&answer).unwrap();
        let found: String = reply.answers.iter().map(|it| it.data.to_string()).collect();
        let exists = reply.metadata.response_code == ResponseCode::NoError;
        assert_eq!(
            (reply.metadata.id, exists.then_some(&*found)),
            (request.metadata.id, expected),
            "{name}"
        );
        assert_eq!(
            (respond(&part, &answer), respond(&part, &bytes[..bytes.len() - 1])),
            (None, None)
        );
    }
}
