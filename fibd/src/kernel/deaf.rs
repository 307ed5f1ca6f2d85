//! Keeps the kernel deaf on a port, or a customer could reach the machine itself through it.

use std::{fmt, fs, io};

use futures_util::StreamExt;
use rtnetlink::Handle;
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::LinkAttribute;
use rtnetlink::packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};
use tracing::warn;
use weft_netns::io_error;
use weft_types::IfName;

/// On a port without addresses these refuse every packet but a broadcast from 0.0.0.0. The filter
/// below takes that too, on kernels that have it.
const SETTINGS: [(&str, &str, &str); 4] = [
    ("ipv6", "disable_ipv6", "1"),
    ("ipv4", "rp_filter", "1"),
    ("ipv4", "arp_ignore", "8"),
    ("ipv4", "forwarding", "0"),
];

/// What must be put back.
pub(super) struct Original {
    /// In the order of `SETTINGS`, and `None` where the kernel has none.
    settings: [Option<i32>; SETTINGS.len()],
    has_qdisc: bool,
}

fn paths(name: &str) -> [String; SETTINGS.len()] {
    SETTINGS.map(|(family, key, _)| format!("/proc/sys/net/{family}/conf/{name}/{key}"))
}

impl Original {
    pub(super) fn of(name: IfName) -> Self {
        let read = |path| fs::read_to_string(path).ok()?.trim().parse().ok();
        // Whether it has one shows when we add it.
        Self { settings: paths(name.as_str()).map(read), has_qdisc: true }
    }

    /// The inverse of `Display`.
    pub(super) fn parse(words: &[&str]) -> Option<Self> {
        let (has_qdisc, settings) = words.split_first()?;
        let settings = <[&str; SETTINGS.len()]>::try_from(settings).ok()?;
        Some(Self {
            settings: settings.map(|it| it.parse().ok()),
            has_qdisc: has_qdisc.parse().ok()?,
        })
    }

    /// It does no harm to a port that is deaf already.
    pub(super) async fn deafen(
        &mut self,
        netlink: &Handle,
        name: IfName,
        index: u32,
    ) -> io::Result<()> {
        for (path, (.., value)) in paths(name.as_str()).into_iter().zip(SETTINGS) {
            match fs::write(&path, value) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(io::Error::new(
                        error.kind(),
                        format!("cannot set {path}: {error}"),
                    ));
                }
                _ => {}
            }
        }
        self.has_qdisc &=
            netlink.qdisc().add(index.cast_signed()).ingress().execute().await.is_err();
        let filter = RouteNetlinkMessage::NewTrafficFilter(drop_all(index));
        if let Err(error) = request(netlink, filter, NLM_F_CREATE | NLM_F_REPLACE).await {
            warn!(
                "{name}: the kernel still hears broadcasts from 0.0.0.0, for want of cls_bpf: {error}"
            );
        }
        Ok(())
    }

    /// Errors are of no interest: the port may be gone.
    pub(super) async fn restore(self, netlink: &Handle, index: u32) {
        let _ = request(netlink, RouteNetlinkMessage::DelTrafficFilter(drop_all(index)), 0).await;
        if !self.has_qdisc {
            let mut removal = netlink.qdisc().del(index.cast_signed());
            removal.message_mut().header.parent = TcHandle::INGRESS;
            let _ = removal.execute().await;
        }
        // It may have been renamed, and another may have its name.
        let Some(Ok(link)) = netlink.link().get().match_index(index).execute().next().await else {
            return;
        };
        for attribute in link.attributes {
            let LinkAttribute::IfName(name) = attribute else { continue };
            for (path, old) in paths(&name).into_iter().zip(self.settings).rev() {
                let _ = old.map(|old| fs::write(path, old.to_string()));
            }
        }
    }
}

impl fmt::Display for Original {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.has_qdisc)?;
        self.settings.iter().try_for_each(|setting| match setting {
            Some(value) => write!(f, " {value}"),
            None => write!(f, " -"),
        })
    }
}

/// An ingress filter that drops everything. Packet sockets get their copy before it runs. It is
/// classic BPF, which needs no privilege beyond the network namespace.
fn drop_all(index: u32) -> TcMessage {
    const TCA_BPF_OPS_LEN: u16 = 4;
    const TCA_BPF_OPS: u16 = 5;
    const BPF_RET: u16 = 6;
    const TC_ACT_SHOT: u32 = 2;
    const ETH_P_ALL: u16 = 3;
    const PRIORITY: u32 = 0x7765;

    let program = [&BPF_RET.to_ne_bytes()[..], &[0, 0], &TC_ACT_SHOT.to_ne_bytes()].concat();
    let options = [
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS_LEN, 1u16.to_ne_bytes().into())),
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS, program)),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut message = TcMessage::with_index(index.cast_signed());
    message.header.handle = 1.into();
    message.header.parent = TcHandle { major: 0xffff, minor: TcHandle::MIN_INGRESS };
    message.header.info = PRIORITY << 16 | u32::from(ETH_P_ALL.to_be());
    message.attributes = vec![
        TcAttribute::Kind("bpf".into()),
        TcAttribute::Options(options.map(TcOption::Bpf).into()),
    ];
    message
}

async fn request(netlink: &Handle, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    let mut message = NetlinkMessage::from(message);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    let mut replies = netlink.clone().request(message).map_err(io_error)?;
    while let Some(reply) = replies.next().await {
        if let NetlinkPayload::Error(
            error @ rtnetlink::packet_core::ErrorMessage { code: Some(_), .. },
        ) = reply.payload
        {
            return Err(error.to_io());
        }
    }
    Ok(())
}
