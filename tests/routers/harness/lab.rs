use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{WEFT, eventually, outcome, project, succeed, until};

/// A lab file in the making.
pub(crate) struct Topology {
    folder: TempDir,
    nodes: Value,
    links: Vec<Value>,
}

pub(crate) struct Lab {
    name: &'static str,
    folder: TempDir,
}

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    lab: &'a Lab,
    name: &'a str,
    vrf: Option<&'a str>,
}

/// A program that ends when this is dropped.
pub(crate) struct Background(pub(crate) Child);

pub(crate) struct Capture {
    program: Background,
    file: PathBuf,
}

impl Topology {
    pub(crate) fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), nodes: json!({}), links: Vec::new() }
    }

    /// One of the project's labs, so that a test can change it.
    pub(crate) fn of(lab: &str) -> Self {
        let folder = project("labs").join(lab);
        let text = fs::read_to_string(folder.join("lab.yml")).unwrap();
        let mut topology = serde_saphyr::from_str::<Value>(&text).unwrap()["topology"].take();
        let mut nodes = topology["nodes"].take();
        for entry in nodes.as_object_mut().unwrap().values_mut() {
            let entry = entry.as_object_mut().unwrap();
            entry.entry("kind").or_insert_with(|| topology["defaults"]["kind"].clone());
            if let Some(file) = entry.get_mut("startup-config") {
                *file = json!(folder.join(file.as_str().unwrap()));
            }
        }
        Self { nodes, links: topology["links"].as_array().unwrap().clone(), ..Self::new() }
    }

    pub(crate) fn config_of(&self, node: &str) -> String {
        fs::read_to_string(self.nodes[node]["startup-config"].as_str().unwrap()).unwrap()
    }

    /// Its links go with it.
    pub(crate) fn without(mut self, node: &str) -> Self {
        self.nodes.as_object_mut().unwrap().remove(node).unwrap();
        self.links.retain(|link| !link["endpoints"].to_string().contains(&format!("\"{node}:")));
        self
    }

    pub(crate) fn node(mut self, name: &str, entry: Value) -> Self {
        self.nodes[name] = entry;
        self
    }

    pub(crate) fn file(&self, name: &str, text: &str) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        path
    }

    /// Besides a lab's own kinds there is `linux+frr`, a guest kernel that can forward MPLS.
    pub(crate) fn router(self, name: &str, kind: &str, config: &str) -> Self {
        let file = self.file(&format!("{name}/frr.conf"), config);
        if kind != "linux+frr" {
            return self.node(name, json!({"kind": kind, "startup-config": file}));
        }
        let (script, folder) = (project("tests/linux-router"), file.parent().unwrap());
        let start = format!("'{}' run '{}' /run/guest &", script.display(), folder.display());
        self.node(name, json!({"kind": "linux", "exec": [start]}))
    }

    pub(crate) fn weft(self, name: &str, config: &str) -> Self {
        self.router(name, "weft", config)
    }

    /// With these addresses on eth1, each with a default route through its gateway.
    pub(crate) fn host(self, name: &str, addresses: &[(&str, &str)]) -> Self {
        let lines = addresses.iter().flat_map(|(address, gateway)| {
            [
                format!("ip addr add {address} dev eth1"),
                format!("ip route add default via {gateway}"),
            ]
        });
        self.node(name, json!({"kind": "linux", "exec": Value::from_iter(lines)}))
    }

    pub(crate) fn link(self, near: &str, far: &str) -> Self {
        self.link_with_mtu(near, far, 1500)
    }

    pub(crate) fn link_with_mtu(mut self, near: &str, far: &str, mtu: u32) -> Self {
        self.links.push(json!({"endpoints": [near, far], "mtu": mtu}));
        self
    }

    pub(crate) fn try_up(self) -> Result<Lab, (String, Lab)> {
        let lab = json!({"name": "test", "topology": {"nodes": self.nodes, "links": self.links}});
        let file = self.file("lab.yml", &format!("{lab:#}"));
        let lab = Lab { name: "test", folder: self.folder };
        match outcome(lab.weft().args(["lab", "up"]).arg(file)) {
            Ok(_) => Ok(lab),
            Err(error) => Err((error, lab)),
        }
    }

    pub(crate) fn up(self) -> Lab {
        self.try_up().unwrap_or_else(|(error, _)| panic!("{error}"))
    }
}

impl Lab {
    /// A place for a lab that the test will start by itself.
    pub(crate) fn named(name: &'static str) -> Self {
        Self { name, folder: TempDir::new().unwrap() }
    }

    /// Starts `labs/NAME/lab.yml`.
    pub(crate) fn up(name: &'static str) -> Self {
        Self::of_file(name, &format!("labs/{name}/lab.yml"))
    }

    pub(crate) fn of_file(name: &'static str, file: &str) -> Self {
        let lab = Self::named(name);
        succeed(lab.weft().args(["lab", "up"]).arg(project(file)));
        lab
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn home(&self) -> PathBuf {
        self.folder().join("labs")
    }

    /// `weft`, with labs of this test's own. `TEST_LAB` marks every process that comes of it.
    pub(crate) fn weft(&self) -> Command {
        let mut weft = Command::new(WEFT);
        weft.env("WEFT_LABS", self.home()).env("TEST_LAB", self.folder()).stdin(Stdio::null());
        weft
    }

    pub(crate) fn command(&self, action: &str) -> Command {
        let mut weft = self.weft();
        weft.args(["lab", action, self.name]);
        weft
    }

    pub(crate) fn node<'a>(&'a self, name: &'a str) -> Node<'a> {
        Node { lab: self, name, vrf: None }
    }

    pub(crate) fn set_link(&self, port: &str, state: &str) {
        succeed(self.command("link").args([port, state]));
    }

    pub(crate) fn capture(&self, port: &str) -> Capture {
        self.record(self.command("capture").arg(port), port)
    }

    /// Runs a command that captures, until it says on what.
    pub(crate) fn record(&self, command: &mut Command, what: &str) -> Capture {
        let file = tempfile::NamedTempFile::new_in(self.folder()).unwrap().keep().unwrap().1;
        let mut program = Background::of(command.arg("-w").arg(&file).stderr(Stdio::piped()));
        let mut line = String::new();
        BufReader::new(program.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, format!("Capturing on {what}\n"));
        Capture { program, file }
    }

    fn print_state(&self) {
        let nodes = fs::read_dir(self.home().join(self.name).join("nodes"));
        for folder in nodes.into_iter().flatten().flatten().map(|entry| entry.path()) {
            let name = folder.file_name().unwrap().to_str().unwrap();
            for log in ["log", "guest/console.log"] {
                let log = fs::read_to_string(folder.join(log)).unwrap_or_default();
                let skipped = log.lines().count().saturating_sub(30);
                log.lines().skip(skipped).for_each(|line| eprintln!("{name}: {line}"));
            }
            let commands = [
                "ip route vrf all",
                "ipv6 route vrf all",
                "mpls table",
                "drops",
                "tunnels",
                "l2vpn bridge",
                "mpls ldp neighbor",
                "bgp vrf all summary",
            ];
            for command in commands.iter().filter(|_| folder.join("weft").exists()) {
                if let Ok(text) = self.node(name).try_shell(&format!("show {command}")) {
                    eprintln!("{name}# show {command}\n{text}");
                }
            }
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_state();
        }
        let _ = self.command("down").output();
    }
}

impl<'a> Node<'a> {
    /// The node's programs run in this VRF's host stack.
    pub(crate) fn vrf(self, vrf: &'a str) -> Self {
        Self { vrf: Some(vrf), ..self }
    }

    pub(crate) fn command(self, script: &str) -> Command {
        let mut command = self.lab.command("exec");
        command.arg(self.name).args(self.vrf.iter().flat_map(|vrf| ["--vrf", vrf]));
        command.args(["--", "sh", "-c", script]).env("WEFT", WEFT);
        command
    }

    pub(crate) fn try_run(self, script: &str) -> Result<String, String> {
        outcome(&mut self.command(script))
    }

    #[track_caller]
    pub(crate) fn run(self, script: &str) -> String {
        succeed(&mut self.command(script))
    }

    pub(crate) fn spawn(self, program: &str) -> Background {
        Background::of(self.command(&format!("exec {program}")).stdout(Stdio::null()))
    }

    pub(crate) fn try_shell(self, lines: &str) -> Result<String, String> {
        let commands = lines.lines().flat_map(|line| ["-c", line]);
        outcome(self.lab.command("shell").arg(self.name).args(commands))
    }

    #[track_caller]
    pub(crate) fn shell(self, lines: &str) -> String {
        self.try_shell(lines).unwrap_or_else(|error| panic!("{}# {lines}\n{error}", self.name))
    }

    #[track_caller]
    pub(crate) fn configure(self, lines: &str) {
        self.shell(&format!("configure terminal\n{lines}"));
    }

    #[track_caller]
    pub(crate) fn json(self, command: &str) -> Value {
        let text = self.shell(&format!("{command} json"));
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{command}: {error}\n{text}"))
    }

    #[track_caller]
    pub(crate) fn eventually_shows(self, command: &str, part: &str) -> String {
        let what = format!("{}# {command} shows {part:?}", self.name);
        until(&what, || self.try_shell(command).unwrap_or_default(), |text| text.contains(part))
    }

    #[track_caller]
    pub(crate) fn eventually_lacks(self, command: &str, part: &str) {
        let what = format!("{}# {command} lacks {part:?}", self.name);
        let lacks = |text: &Result<String, _>| text.as_ref().is_ok_and(|text| !text.contains(part));
        let _ = until(&what, || self.try_shell(command), lacks);
    }

    /// The selected route, or null.
    pub(crate) fn route(self, vrf: &str, prefix: &str) -> Value {
        let routes = self.json(&format!("show ip route vrf {vrf} {prefix}"));
        let mut routes = routes[prefix].as_array().into_iter().flatten();
        routes.find(|route| route["selected"] == true).cloned().unwrap_or_default()
    }

    pub(crate) fn drops(self, reason: &str) -> u64 {
        self.json("show drops")["totals"][reason].as_u64().unwrap_or(0)
    }

    /// One request, with any of ping's options.
    pub(crate) fn ping(self, target: &str) -> Result<String, String> {
        self.try_run(&format!("ping -n -c 1 -W 1 {target}"))
    }

    #[track_caller]
    pub(crate) fn eventually_reaches(self, target: &str) -> String {
        eventually(&format!("{} reaches {target}", self.name), || self.ping(target))
    }

    /// Each hop that stock traceroute shows, as its address and how many labels it tells of.
    fn traceroute(self, target: &str) -> Vec<String> {
        let text = self.run(&format!("traceroute -n -e -N 1 -q 1 -w 1 -m 8 {target}"));
        let hop = |line: &str| {
            let address = line.split_whitespace().nth(1).unwrap();
            format!("{address} {}", line.matches("L=").count())
        };
        text.lines().skip(1).map(hop).collect()
    }

    /// Waits for these hops. Where one is `?`, any will do.
    #[track_caller]
    pub(crate) fn eventually_traces(self, target: &str, expected: &[&str]) {
        let fits = |hops: &Vec<String>| {
            hops.len() == expected.len()
                && hops.iter().zip(expected).all(|(hop, own)| hop == own || *own == "?")
        };
        until(&format!("traceroute shows {expected:?}"), || self.traceroute(target), fits);
    }

    #[track_caller]
    pub(crate) fn assert_cannot_reach(self, target: &str) {
        let reply = self.ping(target);
        assert!(reply.is_err(), "{} reaches {target}: {reply:?}", self.name);
    }

    /// Runs a script in the guest of a `linux+frr` router, once that has started.
    #[track_caller]
    pub(crate) fn in_guest(self, script: &str) -> String {
        eventually("the guest starts", || self.try_run("ls /run/guest/ready"));
        let mut command = self.command(r#""$ROUTER" exec /run/guest "$SCRIPT""#);
        succeed(command.env("ROUTER", project("tests/linux-router")).env("SCRIPT", script))
    }

    /// An iperf3 server for one client, once it listens.
    pub(crate) fn serve_iperf(self, port: u16) -> Background {
        let server = self.spawn(&format!("iperf3 --server --one-off --port {port}"));
        until("iperf3 listens", || self.run("ss -ltn"), |all| all.contains(&format!(":{port}")));
        server
    }

    /// Sends 4 MiB over TCP to another node, and fetches as much.
    #[track_caller]
    pub(crate) fn exchanges_tcp_with(self, server: Node<'_>, address: &str) {
        for (port, way) in [(5201, ""), (5202, "--reverse")] {
            let _server = server.serve_iperf(port);
            self.run(&format!("timeout 100 iperf3 --client {address} --port {port} -n 4M {way}"));
        }
    }
}

impl Background {
    pub(crate) fn of(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        if self.0.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(self.0.id().cast_signed()), signal).unwrap();
        }
    }

    pub(crate) fn stop(&mut self, signal: Signal) -> std::process::ExitStatus {
        self.signal(signal);
        self.0.wait().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop(Signal::SIGTERM);
    }
}

impl Capture {
    /// Ends the capture. Each frame that tshark's filter matches gives a line of these fields.
    pub(crate) fn frames(&mut self, filter: &str, fields: &[&str]) -> Vec<String> {
        self.frames_with(&[], filter, fields)
    }

    /// What tshark finds wrong with the frames that match. Its version 4.0 cannot read LDP's typed
    /// wildcard (RFC 5918), and is excused one error for each. It warns of every targeted hello.
    pub(crate) fn faults(&mut self, filter: &str) -> Vec<String> {
        const TYPED_WILDCARDS: [&str; 2] = ["01000005050202", "01000005058002"];
        const ON_TARGETED_HELLOS: &str =
            "GTSM is not supported by the source, since basic discovery is not enabled";
        let wrong = "_ws.malformed || _ws.expert.severity == error \
                     || _ws.expert.group == Protocol && _ws.expert.severity >= warning";
        let fields = ["tcp.payload", "frame.number", "_ws.expert.message"];
        let mut frames = self.frames(&format!("({filter}) && ({wrong})"), &fields);
        frames.retain(|frame| {
            let excused: usize = TYPED_WILDCARDS.iter().map(|it| frame.matches(it).count()).sum();
            let errors = frame.matches("Error in FEC Element 1").count();
            let is_targeted_hello = frame.splitn(3, ' ').nth(2) == Some(ON_TARGETED_HELLOS);
            !is_targeted_hello && (errors == 0 || errors != excused || frame.contains("Malformed"))
        });
        frames
    }

    /// The same as `frames`, with more options for tshark.
    pub(crate) fn frames_with(
        &mut self,
        options: &[&str],
        filter: &str,
        fields: &[&str],
    ) -> Vec<String> {
        assert!(self.program.stop(Signal::SIGINT).success());
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-r"]);
        tshark.arg(&self.file).args(options).args(["-Y", filter]);
        if !fields.is_empty() {
            tshark.args(["-T", "fields", "-E", "separator=/s"]);
        }
        let lines = succeed(tshark.args(fields.iter().flat_map(|field| ["-e", field])));
        lines.lines().map(Into::into).collect()
    }
}
