//! Other routers' PDUs decode to the values that tshark shows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use ipnet::IpNet;
use weft_testkit::{Layer, captures, dissect};

use crate::packet::read::Pdu;
use crate::packet::{Attributes, Fec, Kind, Message, PwFec};

/// What we read of a message, under tshark's names.
#[derive(Default)]
struct Reading(BTreeMap<&'static str, Vec<String>>);

impl Reading {
    fn put<T: Display>(&mut self, name: &'static str, values: impl IntoIterator<Item = T>) {
        self.0.insert(name, values.into_iter().map(|value| value.to_string()).collect());
    }

    fn prefixes(&mut self, prefixes: &[IpNet]) {
        self.put("fec.pfval", prefixes.iter().map(IpNet::addr));
        self.put("fec.len", prefixes.iter().map(IpNet::prefix_len));
    }

    fn pseudowire(&mut self, fec: PwFec) {
        self.put("fec.pw.controlword", [u8::from(fec.has_control_word)]);
        self.put("fec.pw.pwtype", [format!("{:#06x}", fec.kind)]);
        self.put("fec.pw.groupid", [fec.group]);
        self.put("fec.pw.pwid", fec.id);
    }

    fn fec(&mut self, fec: &Fec) {
        self.prefixes(if let Fec::Prefixes(list) = fec { list } else { &[] });
        if let Fec::Pseudowire(fec) = fec {
            self.pseudowire(*fec);
        }
    }

    fn attributes(&mut self, attributes: &Attributes) {
        self.put("hc.value", attributes.hops);
        self.put("pv.lsrid", &attributes.path);
    }

    fn message(&mut self, message: &Message) {
        match message {
            Message::Notification(notification) => {
                self.put("status.data", [format!("{:#010x}", notification.status.0)]);
                self.put("status.ebit", [u8::from(notification.is_fatal)]);
                self.put("status.msg.id", [format!("{:#010x}", notification.about.id)]);
                self.put("status.msg.type", [format!("{:#06x}", notification.about.kind)]);
            }
            Message::Hello(hello) => {
                self.put("hello.hold", [hello.holdtime]);
                self.put("hello.targeted", [u8::from(hello.is_targeted)]);
                self.put("hello.requested", [u8::from(hello.wants_targeted)]);
                self.put("hello.gtsm", [u8::from(hello.gtsm)]);
                self.put("hello.cnf_seqno", hello.config_sequence);
                self.put("ipv4.taddr", hello.transport);
                self.put("ipv6.taddr", hello.ipv6_transport);
            }
            Message::Init(init) => {
                self.put("sess.ver", [init.version]);
                self.put("sess.ka", [init.keepalive_time]);
                self.put("sess.advbit", [u8::from(init.on_demand)]);
                self.put("sess.ldetbit", [u8::from(init.loop_detection)]);
                self.put("sess.pvlim", [init.path_vector_limit]);
                self.put("sess.mxpdu", [init.max_pdu]);
                self.put("sess.rxlsr", [init.receiver.lsr]);
                self.put("sess.rxls", [init.receiver.space]);
            }
            Message::Keepalive => self.put("type", None::<u16>),
            Message::Address(list) | Message::AddressWithdraw(list) => self.put("addrl.addr", list),
            Message::Mapping { prefixes, label, attributes, .. } => {
                self.attributes(attributes);
                self.prefixes(prefixes);
                self.put("generic.label", [label.get()]);
            }
            Message::Withdraw(selection) | Message::Release(selection) => {
                self.fec(&selection.fec);
                self.put("generic.label", selection.label.map(|label| label.get()));
            }
            Message::Request(fec, attributes) => {
                self.fec(fec);
                self.attributes(attributes);
            }
            Message::Abort { prefix, .. } => self.prefixes(&[*prefix]),
            Message::PwMapping(mapping) => {
                self.pseudowire(mapping.fec);
                self.put("generic.label", [mapping.label.get()]);
                self.put("fec.vc.intparam.mtu", mapping.mtu);
                self.put("fec.vc.intparam.vccv.cctype_cw", mapping.vccv.map(|it| it.channels & 1));
                self.put("pwstatus.code", mapping.faults.map(|it| format!("{:#010x}", it.0)));
            }
            Message::PwStatus(fec, faults) => {
                self.pseudowire(*fec);
                self.put("pwstatus.code", [format!("{:#010x}", faults.0)]);
            }
            Message::MacWithdraw(fec, _) => self.pseudowire(*fec),
            Message::EndOfLib(_) => self.put("status.data", ["0x0000002f"]),
            Message::Capability { .. } => panic!("nothing is compared of {message:?}"),
        }
    }
}

/// tshark's fields, a message at a time.
fn messages(layer: &Layer) -> Vec<Layer> {
    let parts = layer.fields.split(|(name, _)| name == "ldp.msg.ubit").skip(1);
    parts
        .map(|part| Layer { frame: layer.frame, bytes: Vec::new(), fields: part.to_vec() })
        .collect()
}

#[test]
#[ignore = "needs tshark and WEFT_OUTSIDE"]
fn pdus_of_other_routers_decode_as_tshark_shows_them() {
    let (mut kinds, mut pseudowires) = (BTreeSet::new(), 0);
    for capture in captures("ldp") {
        for layer in dissect(&capture, "ldp") {
            let place = format!("{}, frame {}", capture.display(), layer.frame);
            let pdu = Pdu::new(layer.bytes.clone().into()).expect(&place);
            assert_eq!(layer.all("ldp.hdr.ldpid.lsr"), [pdu.sender.lsr.to_string()], "{place}");
            assert_eq!(layer.all("ldp.hdr.ldpid.lsid"), [pdu.sender.space.to_string()], "{place}");
            let (ours, theirs) = (Vec::from_iter(pdu), messages(&layer));
            assert_eq!(ours.len(), theirs.len(), "{place}");
            for ((about, message), shown) in ours.into_iter().zip(theirs) {
                assert_eq!(shown.all("ldp.msg.id"), [format!("{:#010x}", about.id)], "{place}");
                assert_eq!(shown.all("ldp.msg.type"), [format!("{:#06x}", about.kind)], "{place}");

                let (message, mut reading) = (message.expect(&place).unwrap(), Reading::default());
                reading.message(&message);
                kinds.insert(message.kind());
                pseudowires += usize::from(matches!(message, Message::PwMapping(_)));
                for (name, values) in reading.0 {
                    assert_eq!(
                        shown.all(&format!("ldp.msg.tlv.{name}")),
                        values,
                        "{place}: {name}"
                    );
                }
            }
        }
    }
    let absent = Vec::from_iter(Kind::ALL.into_iter().filter(|kind| !kinds.contains(kind)));
    assert_eq!(absent, [Kind::Capability, Kind::AddressWithdraw, Kind::Request, Kind::Abort]);
    assert_ne!(pseudowires, 0);
}
