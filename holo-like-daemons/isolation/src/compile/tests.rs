use std::fs;
use std::path::Path;

use weft_config::Source;

use super::*;

const WEFT: Options = Options { lab: false, target: Target::Weft, isolation: None };
const LAB: Options = Options { lab: true, ..WEFT };
const FRR: Options = Options { target: Target::Frr, ..WEFT };

const FACTORY: &str = "factory: {uplink: {attach: pe1:eth1, exposes: \
                       {intranet: [10.1.0.0/16], suppliers: [10.1.9.0/24]}}}";

/// Each site is a line, from the second on. One that starts with `^` is a key of the top level.
fn compiled(lines: &[&str], options: Options) -> Result<(Files, Vec<String>), String> {
    let indent = |line: &&str| line.strip_prefix('^').map_or(format!(" {line}"), String::from);
    let text = format!("sites:\n{}", Vec::from_iter(lines.iter().map(indent)).join("\n"));
    let design = Design::parse(&Source::new("design.yml", &text));
    design.and_then(|it| options.compile(&it)).map_err(|problems| problems.to_string())
}

fn files(lines: &[&str], options: Options) -> Files {
    compiled(lines, options).unwrap().0
}

fn warnings(lines: &[&str], options: Options) -> String {
    compiled(lines, options).unwrap().1.join("\n")
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

/// The values are `sha256sum`'s, put through the formulas of the manual.
#[test]
fn derived_numbers_are_those_of_the_manual() {
    let expected = [
        "ip address 100.90.164.74/32",
        "interface eth1 vrf factory-uplink",
        "ip address 100.122.170.197/30",
        "rt vpn import 65117:3115179478 65202:879643286",
        "rd vpn export 64872:7619087",
        "set extcommunity soo 64804:3742312014",
    ];
    assert_has(&files(&[FACTORY], WEFT)["pe1/weft.conf"], &expected);
}

#[test]
fn other_sites_and_their_order_change_no_line() {
    let site = |n: u64| {
        let routing = ["static", "ospf", "rip", "bgp"][n as usize % 4];
        let attach = format!("[pe{}:eth{}.{}, pe{}:eth{}]", n % 5, n % 2, n + 1, n % 3, n + 2);
        let exposes =
            format!("v{}: [10.{n}.0.0/16], w{}: [fd00:{n}::/32, 10.{n}.1.0/24]", n % 7, n % 2);
        format!("s{n}: {{up: {{attach: {attach}, routing: {routing}, exposes: {{{exposes}}}}}}}")
    };
    let all = Vec::from_iter((0..24).map(site));
    let mut random = fastrand::Rng::with_seed(6);
    for options in [LAB, FRR] {
        let mut sites = Vec::from_iter(all.iter().map(String::as_str));
        let whole = files(&sites, options);
        random.shuffle(&mut sites);
        assert_eq!(files(&sites, options), whole);
        for count in [23, 12, 2, 1] {
            for (path, text) in files(&sites[..count], options) {
                // A port gets its switch with its second VLAN.
                let mut kept = text.lines().filter(|line| !line.contains("endpoints"));
                let mut lines = whole[&path].lines();
                assert_eq!(kept.find(|line| !lines.any(|it| it == *line)), None, "in {path}");
            }
        }
    }
}

#[test]
fn a_prefix_has_the_targets_of_all_that_cover_it_and_inner_ones_come_first() {
    let lines = [
        "s: {c: {attach: r:e, exposes: {a: [10.0.0.0/8, 11.0.0.1/32], b: [10.0.0.0/24], \
         c: [10.0.0.0/16, 10.9.0.0/16], d: []}}}",
        "^vpns: {a: {target: '1:1'}, b: {target: '1:2'}, c: {target: '1:3'}, d: {target: '1:4'}}",
    ];
    let config = &files(&lines, WEFT)["r/weft.conf"];
    let wanted = |line: &&str| line.starts_with("ip prefix-list") || line.contains(" rt ");
    let expected = [
        "ip prefix-list s-c.export.ipv4.1 permit 10.0.0.0/24 le 32",
        " set extcommunity rt 1:1 1:2 1:3",
        "ip prefix-list s-c.export.ipv4.2 permit 10.0.0.0/16 le 32",
        "ip prefix-list s-c.export.ipv4.2 permit 10.9.0.0/16 le 32",
        " set extcommunity rt 1:1 1:3",
        "ip prefix-list s-c.export.ipv4.3 permit 10.0.0.0/8 le 32",
        "ip prefix-list s-c.export.ipv4.3 permit 11.0.0.1/32",
        " set extcommunity rt 1:1",
        "  rt vpn import 1:1 1:2 1:3 1:4",
        "  rt vpn import 1:1 1:2 1:3 1:4",
    ];
    assert_eq!(Vec::from_iter(config.lines().filter(wanted)), expected);
}

#[test]
fn pins_take_the_place_of_all_that_is_derived() {
    let lines = [
        "s: {c: {attach: {port: r:e, address: [10.1.0.9/24, 'fd01::/127'], peer: 10.1.0.7}, \
         routing: bgp, as: 7, vrf: red, origin: '1:2', rd: {r: '1:3'}, \
         exposes: {v: [10.1.0.0/16, 'fd02::/32']}}}",
        "t: {c: {attach: q:e, routing: ospf, area: 5}}",
        "^vpns: {v: {target: '1:1'}}",
        "^provider: {as: 3.10, reflectors: 192.0.2.1, routers: \
         {r: {loopback: 192.0.2.1, core: {up: 192.0.2.130/25}}, q: {loopback: 192.0.2.2}}}",
    ];
    let files = files(&lines, WEFT);
    let expected = [
        "interface up\n ip address 192.0.2.130/25\n ip ospf area 0\nexit",
        "router bgp 196618 vrf red\n bgp router-id 192.0.2.1",
        "neighbor 192.0.2.2 route-reflector-client",
        "neighbor 10.1.0.7 remote-as 7",
        "neighbor fd01::1 remote-as 7",
        "set extcommunity rt 1:1\n set extcommunity soo 1:2",
        "rd vpn export 1:3",
    ];
    assert_has(&files["r/weft.conf"], &expected);
    assert!(!files["r/weft.conf"].contains("100."));
    assert_has(&files["q/weft.conf"], &["ipv6 ospf6 area 0.0.0.5", "neighbor 192.0.2.1 activate"]);
    assert!(!files["q/weft.conf"].contains("client"));
}

#[test]
fn names_that_would_run_together_or_not_fit_stay_distinct() {
    let long = "x".repeat(62);
    let pairs = [
        ("a-b", "c"),
        ("a", "b-c"),
        ("a.b", "1"),
        ("a_b", "1"),
        (&*long, "1"),
        (&format!("{long}y"), "1"),
    ];
    let site = |((site, class), n)| format!("{site}: {{{class}: {{attach: r:eth{n}}}}}");
    let lines = Vec::from_iter(pairs.into_iter().zip(1..).map(site));
    let lines = Vec::from_iter(lines.iter().map(String::as_str));
    for (options, file, longest) in [(LAB, "r/weft.conf", 32), (FRR, "r/frr.conf", 15)] {
        let config = &files(&lines, options)[file];
        let mut names = Vec::from_iter(config.lines().filter_map(|line| line.strip_prefix("vrf ")));
        names.dedup();
        assert_eq!(names.len(), pairs.len());
        assert!(names.iter().all(|name| name.len() <= longest && !name.contains('.')), "{names:?}");
    }
}

#[test]
fn a_link_gives_way_to_a_prefix_that_its_site_is_sent_and_to_no_other() {
    let other =
        |vpn| format!("b: {{c: {{attach: pe2:e, exposes: {{{vpn}: [100.122.170.0/24]}}}}}}");
    let (files, warnings) = compiled(&[FACTORY, &other("suppliers")], WEFT).unwrap();
    assert_has(&warnings.concat(), &["design.yml:2: factory/uplink", "line 3", "address: ..."]);
    assert_has(&files["pe1/weft.conf"], &["ip address 198.1"]);
    let (files, warnings) = compiled(&[FACTORY, &other("other")], WEFT).unwrap();
    assert_has(&files["pe1/weft.conf"], &["ip address 100.122.170.197/30"]);
    assert_eq!(warnings, [""; 0]);
}

#[test]
fn a_host_has_an_address_in_each_prefix_outside_its_inner_ones() {
    let lines = ["s: {c: {attach: r:e, exposes: {v: [10.0.0.0/16, 10.0.0.0/24, 10.0.1.1/32, \
                  0.0.0.0/0, '::/0'], w: [10.0.0.0/31]}}}"];
    let lab = &files(&lines, LAB)["lab.yml"];
    let hosts =
        ["10.0.0.1/32", "10.0.0.3/32", "10.0.1.1/32", "10.0.1.3/32", "1.0.0.1/32", "100::1/128"];
    assert_has(lab, &hosts);
    assert_has(lab, &["src 10.0.0.1"]);
}

#[test]
fn what_cannot_be_built_is_refused_with_the_key_to_change() {
    let refuses = |lines: &[&str], options, parts: &[&str]| {
        let lines = [&[FACTORY], lines].concat();
        assert_has(&compiled(&lines, options).map(drop).unwrap_err(), parts);
    };
    for (class, part) in [
        ("exposes: {v: []}", "design.yml:3: b/c is attached nowhere"),
        ("attach: pe1:eth1", "duplicate port pe1:eth1"),
        ("attach: pe1:core0", "a port of the core"),
        ("attach: pe1:lo3", "Ethernet port"),
        ("attach: pe1:eth1.4095", "1 to 4094"),
        ("attach: pe1:eth1.1.2", "one tag"),
        ("attach: 'pe1:e;reboot'", "cannot name an interface"),
        ("attach: '../pe1:e'", "not a name"),
        ("attach: pe1:e, vrf: \"a\\n shutdown\"", "cannot name a VRF"),
        ("attach: pe1:e, vrf: default", "cannot name a site's VRF"),
        ("attach: pe1:e, vrf: eth1", "a port's name for its VRF"),
        ("attach: pe1:e, vrf: factory-uplink", "with `vrf`"),
        ("attach: pe1:e, origin: '64804:3742312014'", "with `origin`"),
        ("attach: pe1:e, rd: {pe1: '64872:7619087'}", "with `rd`"),
        ("attach: pe1:e, rd: {pe2: '1:1'}", "not attached to pe2"),
        ("attach: pe1:e, routing: isis", "use static, ospf, rip or bgp"),
        ("attach: pe1:e, as: 7", "add `routing: bgp`"),
        ("attach: pe1:e, routing: bgp, as: 65000", "the provider's own AS"),
        ("attach: {address: 10.0.0.1/30}", "no port"),
        ("attach: {port: pe1:e, address: 10.0.0.0/30}", "not an address on a link"),
        ("attach: {port: pe1:e, address: 10.0.0.1/30, peer: 10.0.0.5}", "not on the link"),
        (
            "attach: {port: pe1:e, address: 10.1.0.1/30}, exposes: {intranet: []}",
            "line 2 has 10.1.0.0/16",
        ),
        (
            "attach: [{port: r:e, address: 10.0.0.1/30}, {port: q:e, address: 10.0.0.1/24}]",
            "as q:e does",
        ),
        ("attach: r:e, exposes: {v: [0.0.0.0/1, 128.0.0.0/1]}", "pin its addresses"),
    ] {
        refuses(&[&format!("b: {{c: {{{class}}}}}")], WEFT, &[part]);
    }
    refuses(&["^vpns: {suppliers: {target: '65202:879643286'}}"], WEFT, &["{intranet: {target"]);
    refuses(&["^provider: {routers: {q: {loopback: 100.90.164.74}}}"], WEFT, &["{loopback: ...}"]);
    refuses(
        &["^provider: {routers: {pe1: {core: {eth1: 10.0.0.1/30}}}}"],
        WEFT,
        &["duplicate port"],
    );
    refuses(&["b: {c: {attach: r:e, vrf: sixteen-letters1}}"], FRR, &["too long for Linux"]);
    let vpns: String = (0..701).map(|n| format!("v{n}: [], ")).collect();
    refuses(
        &[&format!("b: {{c: {{attach: r:e, exposes: {{{vpns}}}}}}}")],
        WEFT,
        &["than 700 VPNs"],
    );
    refuses(&["b: {c: {attach: b-c:e}}"], LAB, &["would be named b-c"]);
    let island = "^provider: {routers: {a: {core: {e: 10.0.0.1/30}}, b: {core: {e: 10.0.0.2/30}}}}";
    refuses(&[island], LAB, &["no core ports lead from a to pe1"]);
}

#[test]
fn overlapping_classes_draw_a_warning_only_if_one_table_sees_both() {
    let site = "s: {a: {attach: r:a, exposes: {v: [10.0.0.0/8]}}, \
                b: {attach: r:b, exposes: {w: [10.1.0.0/16], v: []}}}";
    let in_one = "t: {c: {attach: r:c, exposes: {v: []}}}";
    let in_both = "u: {c: {attach: r:d, exposes: {v: [], w: []}}}";
    assert_eq!(warnings(&[site, in_one], WEFT), "");
    let expected = "10.1.0.0/16 of s/b overlaps 10.0.0.0/8 of s/a (line 2) in the table of u/c";
    assert_has(&warnings(&[site, in_one, in_both], WEFT), &[expected]);
    let filter = Options { isolation: Some(Isolation::StrongFilter), ..WEFT };
    assert_has(&warnings(&[site, in_one], filter), &["design.yml:2: s/b exposes nothing to v"]);
}

fn listing(folder: &Path) -> Vec<String> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.file_type().unwrap().is_dir() {
            all.extend(listing(&entry.path()).iter().map(|inner| format!("{name}/{inner}")));
        }
        all.push(name);
    }
    all.sort();
    all
}

#[test]
fn a_folder_loses_stale_routers_and_keeps_what_others_put_there() {
    let folder = tempfile::tempdir().unwrap();
    let (path, other) = (folder.path(), "b: {c: {attach: [pe2:e, pe3:e]}}");
    folder::replace(path, &files(&[FACTORY, other], LAB)).unwrap();
    fs::write(path.join("pe2/notes"), "mine").unwrap();
    folder::replace(path, &files(&[FACTORY], FRR)).unwrap();
    let expected = [".weft-compile", "pe1", "pe1/frr.conf", "pe1/setup.sh", "pe2", "pe2/notes"];
    assert_eq!(listing(path), expected);
}

#[test]
fn a_file_that_the_compiler_did_not_write_stops_it_before_any_change() {
    type Meddle = fn(&Path) -> std::io::Result<()>;
    let cases: [(Meddle, &str); 5] = [
        (|path| fs::write(path.join("lab.yml"), "mine"), "lab.yml was not compiled"),
        (|path| fs::write(path.join("pe1/weft.conf"), "mine"), "weft.conf has changed"),
        (|path| fs::write(path.join("pe2"), "mine"), "pe2 is not a plain folder"),
        (|path| std::os::unix::fs::symlink("pe1", path.join("pe2")), "pe2 is not a plain folder"),
        (|path| fs::write(path.join(".weft-compile"), format!("{:064}  ../x", 0)), "damaged"),
    ];
    for (meddle, message) in cases {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path();
        folder::replace(path, &files(&[FACTORY], WEFT)).unwrap();
        meddle(path).unwrap();
        let state = || (listing(path), fs::read(path.join("pe1/weft.conf")).unwrap());
        let before = state();
        let error = folder::replace(path, &files(&["b: {c: {attach: pe2:e}}"], LAB)).unwrap_err();
        assert_has(&error.to_string(), &[message]);
        assert_eq!(state(), before);
    }
}
