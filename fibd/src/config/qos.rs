//! An interface's tree of classes.

use std::cmp::Reverse;
use std::fmt;
use std::time::Duration;

use weft_config::{Command, INTERFACE, Line, Problem};
use weft_dataplane::{ClassSpec, Matcher};
use weft_types::{IfName, L2vpnName, VrfName};

use super::Config;
use super::matcher::{self, matching, narrow};
use super::policy::{Place, Policy, policy};

pub(crate) const MOST_CLASSES: usize = 4096;
const DEPTH: usize = 8;
const RATE_UNITS: [(&str, u64); 3] =
    [("gbit", 1_000_000_000), ("mbit", 1_000_000), ("kbit", 1_000)];
const DELAY_UNITS: [(&str, u64); 3] = [("ms", 1_000), ("us", 1), ("µs", 1)];

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Qos {
    /// In bit/s.
    pub(crate) bandwidth: u64,
    /// A parent comes before its children.
    pub(crate) classes: Vec<Class>,
}

/// With what it inherits.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Class {
    pub(crate) name: String,
    pub(crate) spec: ClassSpec,
    /// Otherwise it only groups its children.
    pub(crate) takes_packets: bool,
    pub(crate) customer: Option<Customer>,
    pub(crate) tunnel: Option<IfName>,
    pub(crate) matcher: Matcher,
    pub(crate) mark: Option<u8>,
    /// A VPN's program has added it. These come after all of the owner's.
    pub(crate) is_share: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Customer {
    Vrf(VrfName),
    L2vpn(L2vpnName),
}

impl fmt::Display for Customer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vrf(name) => write!(f, "vrf {name}"),
            Self::L2vpn(name) => write!(f, "l2vpn {name}"),
        }
    }
}

impl Class {
    /// A word and its value for each field that it matches.
    pub(crate) fn words(&self) -> Vec<String> {
        let customer = self.customer.map(|it| it.to_string());
        let tunnel = self.tunnel.map(|it| format!("tunnel {it}"));
        customer.into_iter().chain(tunnel).chain(matcher::words(&self.matcher)).collect()
    }
}

impl Qos {
    pub(crate) fn specs(&self) -> Vec<ClassSpec> {
        self.classes.iter().map(|class| class.spec).collect()
    }

    /// The classes in the order in which a packet tries them: children before their parent, and
    /// the more particular of two siblings first.
    pub(crate) fn precedence(&self) -> Vec<usize> {
        let mut keys: Vec<Vec<(Reverse<usize>, usize)>> = Vec::new();
        for (index, class) in self.classes.iter().enumerate() {
            let fields = class.words().len();
            let above = class.spec.parent.map_or(&[][..], |parent| &keys[parent]);
            keys.push([above, &[(Reverse(fields), index)]].concat());
        }
        keys.iter_mut().for_each(|key| key.push((Reverse(0), usize::MAX)));
        let mut order: Vec<_> =
            (0..keys.len()).filter(|it| self.classes[*it].takes_packets).collect();
        order.sort_by_key(|index| &keys[*index]);
        order
    }
}

/// Bit/s, as config writes them.
pub(crate) struct Rate(pub(crate) u64);

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) = *RATE_UNITS.iter().find(|it| it.1 <= self.0).unwrap_or(&RATE_UNITS[2]);
        f.pad(&format!("{}{unit}", self.0 as f64 / size as f64))
    }
}

pub(super) fn commands() -> Vec<Command<Config>> {
    vec![
        Command::set(
            INTERFACE,
            "qos bandwidth WORD$rate",
            "Send no faster than this, as in 20mbit, and share it among the classes",
            |config, line| {
                let own = config.interfaces.get(&line.get("interface")?);
                if own.is_some_and(|it| it.carrier.is_some()) {
                    let problem = Problem::new("a VPN-ID link has no queue of its own");
                    return Err(problem.hint("give its carrier a class with `match vrf`"));
                }
                let bandwidth = rate(line, "rate")?.unwrap_or_default();
                shaped(config, line)?.qos = Some(Qos { bandwidth, classes: Vec::new() });
                Ok(())
            },
        ),
        Command::set(
            INTERFACE,
            matching!(
                "qos class NAME@class rate WORD$rate \
                 {ceiling WORD$ceiling|delay WORD$delay|mark WORD$mark} [match$match {<vrf VRF$of_vrf|l2vpn NAME$of_l2vpn>|\
                 tunnel IFNAME$of_tunnel|",
                "}]"
            ),
            "Guarantee a rate to some packets; PARENT/NAME is a share of another class",
            add_class,
        ),
        Command::sweep(INTERFACE, "qos class NAME@class", "Remove a class"),
    ]
}

fn shaped<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Policy, Problem> {
    match line.get("interface")? {
        IfName::HOST => Ok(config.policies.entry(Place::Interface(IfName::HOST)).or_default()),
        _ => policy(config, line),
    }
}

/// A number with a unit, in the least of the units' measure.
fn quantity(word: &str, units: &[(&str, u64)]) -> Option<u64> {
    let word = word.to_ascii_lowercase();
    let (number, size) =
        units.iter().find_map(|(unit, size)| Some((word.strip_suffix(unit)?, size)))?;
    let is_plain = number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    number.parse::<f64>().ok().filter(|_| is_plain).map(|it| (it * *size as f64).round() as u64)
}

fn rate(line: &Line<'_>, name: &str) -> Result<Option<u64>, Problem> {
    let Some(word) = line.text(name) else { return Ok(None) };
    let rate = quantity(word, &RATE_UNITS).filter(|it| (1_000..=1_000_000_000_000).contains(it));
    let hint = "use 1kbit to 1000gbit, as in 1.5mbit";
    rate.map(Some).ok_or_else(|| line.error(name, format!("`{word}` is not a rate"), hint))
}

fn delay(line: &Line<'_>) -> Result<Option<Duration>, Problem> {
    let Some(word) = line.text("delay") else { return Ok(None) };
    let micros = quantity(word, &DELAY_UNITS).filter(|it| (1..=10_000_000).contains(it));
    let refusal = || line.error("delay", format!("`{word}` is not a delay"), "use 1us to 10000ms");
    micros.map(|it| Some(Duration::from_micros(it))).ok_or_else(refusal)
}

fn parent_of(qos: &Qos, line: &Line<'_>, name: &str) -> Result<Option<usize>, Problem> {
    let is_sound = |part: &str| part.parse::<VrfName>().is_ok();
    if !name.split('/').all(is_sound) || name.split('/').count() > DEPTH {
        let hint = "use letters and digits, with `/` between at most eight levels";
        return Err(line.error("class", format!("`{name}` cannot name a class"), hint));
    }
    let Some((parent, _)) = name.rsplit_once('/') else { return Ok(None) };
    let missing = || {
        line.error("class", format!("there is no class {parent}"), "add it, or remove its children")
    };
    qos.classes.iter().rposition(|it| it.name == parent).map(Some).ok_or_else(missing)
}

fn add_class(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let lacking =
        || Problem::new("classes need a `qos bandwidth`").hint("give one, or remove the classes");
    let (qos, name) =
        (shaped(config, line)?.qos.as_mut().ok_or_else(lacking)?, line.get::<String>("class")?);
    if qos.classes.len() == MOST_CLASSES {
        return Err(line.error("class", "too many classes", "an interface holds 4096"));
    }
    let spec = ClassSpec {
        parent: parent_of(qos, line, &name)?,
        rate: rate(line, "rate")?.unwrap_or_default(),
        ceiling: rate(line, "ceiling")?,
        delay: delay(line)?,
    };
    if spec.ceiling.is_some_and(|ceiling| ceiling < spec.rate) {
        return Err(line.error("ceiling", "the ceiling is below the rate", "raise it"));
    }
    let (parent, anything) = (spec.parent.map(|index| &qos.classes[index]), Matcher::default());
    let (argument, customer) = match line.optional("of_l2vpn")? {
        Some(name) => ("of_l2vpn", Some(Customer::L2vpn(name))),
        None => ("of_vrf", line.optional("of_vrf")?.map(Customer::Vrf)),
    };
    let matcher = matcher::read(line, parent.map_or(&anything, |it| &it.matcher))?;
    let (own_tunnel, inherited) = (line.optional("of_tunnel")?, parent.and_then(|it| it.tunnel));
    let tunnel = narrow(line, "of_tunnel", own_tunnel, &inherited, IfName::eq)?;
    let own_mark = matcher::dscp(line, "mark")?.or(matcher::dscp(line, "dscp")?);
    let class = Class {
        name,
        spec,
        takes_packets: line.has("match"),
        customer: narrow(
            line,
            argument,
            customer,
            &parent.and_then(|it| it.customer),
            Customer::eq,
        )?,
        tunnel,
        matcher,
        mark: own_mark.or(parent.and_then(|it| it.mark)),
        is_share: false,
    };
    let bears_on_delays = spec.delay.or(parent.and_then(|it| it.spec.delay)).is_some();
    qos.classes.push(class);
    check_sum(qos, line, spec.parent)?;
    match bears_on_delays.then(|| ClassSpec::check_delays(qos.bandwidth, &qos.specs())) {
        Some(Err(error)) => {
            Err(line.error("delay", error.to_string(), "allow more delay, or less rate"))
        }
        _ => Ok(()),
    }
}

fn check_sum(qos: &Qos, line: &Line<'_>, parent: Option<usize>) -> Result<(), Problem> {
    let siblings = qos.classes.iter().filter(|it| it.spec.parent == parent);
    let sum = siblings.map(|it| it.spec.rate).sum();
    let (whose, most) = match parent.map(|index| &qos.classes[index]) {
        Some(class) => (class.name.as_str(), class.spec.rate),
        None => ("the interface", qos.bandwidth),
    };
    if sum <= most {
        return Ok(());
    }
    let message = format!("the guarantees come to {}, and {whose} has {}", Rate(sum), Rate(most));
    Err(line.error("rate", message, "lower a rate"))
}
