//! Random designs in one lab, where each packet must do just what the verifier's model says.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;

use fastrand::Rng;
use ipnet::IpNet;
use serde_json::{Value, json};
use tonic::transport::Channel;
use weft_isolation::Model;
use weft_proto::v1::TraceRequest;
use weft_proto::v1::packet_path::Fate;
use weft_proto::v1::trace_request::{Frame, Kind, Packet};
use weft_proto::v1::tracer_client::TracerClient;
use weft_runtime::RunDir;

use super::compiled::{compile, start};
use crate::harness::{Lab, eventually, succeed};

const DESIGNS: usize = 10;
const ROUTERS: [&str; 2] = ["pe1", "pe2"];

/// Each way to compile, with the verifier's forwarding and source filter for it.
const MODES: [[&str; 3]; 4] = [
    ["none", "per-site", "none"],
    ["weak-filter", "per-site", "weak"],
    ["strong-filter", "per-site", "strong"],
    ["strong", "source-destination", "none"],
];

struct Class {
    site: String,
    name: String,
    router: usize,
    port: String,
    exposes: BTreeMap<String, Vec<IpNet>>,
}

/// Classes mostly have a block of their own, but every design has the same blocks.
fn random_design(random: &mut Rng, design: usize) -> Vec<Class> {
    let class = |n: usize| {
        let block = if random.u8(..6) == 0 { random.usize(..5) } else { n };
        let blocks = [format!("10.0.{block}.0/24"), format!("2001:db8:{block}::/48")];
        let mut exposes = BTreeMap::<_, Vec<_>>::new();
        for _ in 0..random.usize(2..7) {
            let mut prefix: IpNet = blocks[random.usize(..2)].parse().unwrap();
            for _ in 0..random.usize(..3) {
                prefix = prefix
                    .subnets(prefix.prefix_len() + 1)
                    .unwrap()
                    .nth(random.usize(..2))
                    .unwrap();
            }
            let prefixes = exposes.entry(format!("d{design}v{}", random.u8(..3))).or_default();
            prefixes.extend((!prefixes.contains(&prefix)).then_some(prefix));
        }
        let (site, router) =
            (format!("d{design}s{}", n.min(random.usize(1..6))), random.usize(..2));
        Class { site, name: format!("c{n}"), router, port: format!("d{design}e{n}"), exposes }
    };
    (0..4).map(class).collect()
}

/// The PEs are back to back, so a packet crosses two pipelines at most.
fn write<'a>(file: &Path, classes: impl IntoIterator<Item = &'a Class>) {
    let core = |n| json!({"core": {"core": format!("192.0.2.{n}/30")}});
    let mut design = json!({"provider": {"routers": {"pe1": core(1), "pe2": core(2)}}});
    for Class { site, name, router, port, exposes } in classes {
        let texts = |all: &[IpNet]| Value::from_iter(all.iter().map(IpNet::to_string));
        let exposes = Value::from_iter(exposes.iter().map(|(vpn, all)| (vpn, texts(all))));
        let attach = format!("{}:{port}", ROUTERS[*router]);
        design["sites"][site][name] = json!({"attach": attach, "exposes": exposes});
    }
    fs::write(file, design.to_string()).unwrap();
}

/// The compiler takes it, and does not warn that routers will depart from the model.
fn is_exact(folder: &Path, classes: &[Class]) -> bool {
    let file = folder.join("candidate.yml");
    write(&file, classes);
    let output = compile(&file, &folder.join("candidate"), &[]).output().unwrap();
    assert_ne!(output.status.code(), Some(2), "{output:?}");
    output.status.success() && output.stderr.is_empty()
}

/// An end of each range in which the same prefixes hold, those outside all prefixes among them.
fn addresses(classes: &[Class], random: &mut Rng) -> Vec<IpAddr> {
    let prefixes = Vec::from_iter(classes.iter().flat_map(|it| it.exposes.values().flatten()));
    let beside = |address, step: i8| match address {
        IpAddr::V4(it) => IpAddr::V4(it.to_bits().wrapping_add_signed(step.into()).into()),
        IpAddr::V6(it) => IpAddr::V6(it.to_bits().wrapping_add_signed(step.into()).into()),
    };
    let ends = |it: &&IpNet| [(it.network(), -1), (it.broadcast(), 1)];
    let mut all = Vec::from_iter(
        prefixes.iter().flat_map(ends).flat_map(|(end, step)| [end, beside(end, step)]),
    );
    random.shuffle(&mut all);
    let range = |address: &IpAddr| {
        (address.is_ipv4(), Vec::from_iter(prefixes.iter().map(|it| it.contains(address))))
    };
    BTreeMap::from_iter(all.into_iter().map(|it| (range(&it), it))).into_values().collect()
}

struct Pipelines(Vec<TracerClient<Channel>>);

impl Pipelines {
    /// The port by which a packet leaves the provider, unless that is the one it came by.
    async fn exit(&mut self, from: &Class, source: IpAddr, to: IpAddr) -> Option<String> {
        let mut kind = Kind::Packet(Packet {
            vrf: format!("{}-{}", from.site, from.name),
            interface: Some(from.port.clone()),
            source: source.to_string(),
            destination: to.to_string(),
            ..Packet::default()
        });
        for router in [from.router, 1 - from.router] {
            let path = self.0[router].trace(TraceRequest { kind: Some(kind) }).await.unwrap();
            let Some(Fate::Sent(sent)) = path.into_inner().fate else { return None };
            if sent.port != "core" {
                return Some(sent.port).filter(|port| *port != from.port);
            }
            kind = Kind::Frame(Frame { port: sent.port, bytes: sent.frame });
        }
        panic!("{source} -> {to} from {} goes back into the core", from.port)
    }

    /// How many packets arrived on the same PE, on the other, and nowhere; or the first that
    /// departs from the model.
    async fn compare(
        &mut self,
        model: &Model,
        classes: &[Class],
        addresses: &[IpAddr],
    ) -> Result<[usize; 3], String> {
        let pairs = addresses.iter().flat_map(|a| addresses.iter().map(move |b| (*a, *b)));
        let pairs = Vec::from_iter(pairs.filter(|(a, b)| a.is_ipv4() == b.is_ipv4()));
        let name = |class: &Class| format!("{}/{}", class.site, class.name);
        let mut counts = [0; 3];
        for from in classes {
            let expected = model.arrivals(&name(from), &pairs).unwrap();
            for (&(source, destination), expected) in pairs.iter().zip(expected) {
                let exit = self.exit(from, source, destination).await;
                let owner =
                    |port| classes.iter().find(|it| it.port == port).expect("no other design's");
                let to = exit.map(owner);
                if Vec::from_iter(to.map(name)) != expected {
                    let (from, to) = (name(from), to.map(name));
                    return Err(format!(
                        "{source} at {from} -> {destination}: {to:?}, not {expected:?}"
                    ));
                }
                counts[to.map_or(2, |to| usize::from(to.router != from.router))] += 1;
            }
        }
        Ok(counts)
    }
}

/// Gives the running PEs the enforcement that the compiler writes.
fn enforce(lab: &Lab, design: &Path, isolation: &str) {
    let folder = lab.folder().join(isolation);
    succeed(&mut compile(design, &folder, &["--isolation", isolation]));
    for router in ROUTERS {
        let config = fs::read_to_string(folder.join(router).join("weft.conf")).unwrap();
        let blocks = config.split("!\n").filter_map(|it| Some(&it[it.find("\nvrf ")? + 1..]));
        lab.node(router).configure(&String::from_iter(blocks));
    }
}

#[test]
fn each_packet_of_random_designs_does_what_the_verifier_says_in_every_mode() {
    let (lab, mut random) = (Lab::named("random"), Rng::with_seed(weft_testkit::seed()));
    let designs = Vec::from_iter((0..DESIGNS).map(|n| {
        let candidates = std::iter::repeat_with(|| random_design(&mut random, n));
        let classes = candidates.take(100).find(|it| is_exact(lab.folder(), it)).unwrap();
        (addresses(&classes, &mut random), classes)
    }));
    let file = lab.folder().join("random.yml");
    write(&file, designs.iter().flat_map(|(_, classes)| classes));
    start(&lab, &file, "none");

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let connect = |router| {
        let folder = RunDir::new(lab.home().join("random/nodes").join(router).join("weft"));
        TracerClient::new(runtime.block_on(folder.connect("fibd")).unwrap())
    };
    let mut pipelines = Pipelines(ROUTERS.map(connect).into());
    let mut dropped = Vec::new();
    for [isolation, forwarding, filter] in MODES {
        enforce(&lab, &file, isolation);
        let (model, mut totals) = (Model::read(&file, forwarding, filter).unwrap(), [0; 3]);
        for (addresses, classes) in &designs {
            let counts = eventually(&format!("{isolation} is as the verifier says"), || {
                runtime.block_on(pipelines.compare(&model, classes, addresses))
            });
            totals = [0, 1, 2].map(|n| totals[n] + counts[n]);
        }
        eprintln!("{isolation}: {totals:?} to the same PE, to the other, and nowhere");
        assert!(!totals.contains(&0));
        dropped.push(totals[2]);
    }
    // The designs are rich enough to tell the modes apart.
    assert!(dropped.is_sorted_by(|a, b| a < b), "{dropped:?}");
}
