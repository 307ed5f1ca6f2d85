//! Every command that the installed FRR lists is taken, or refused by the name of its feature.

use std::process::Command;
use std::str::SplitWhitespace;
use std::sync::Arc;

use weft_config::{Document, Editor, Grammar};

/// The ways into FRR's blocks for Weft's protocols, with `;` between the lines.
const BLOCKS: &[&str] = &[
    "",
    "line vty",
    "vrf red",
    "interface eth0",
    "route-map M permit 1",
    "key chain K",
    "key chain K;key 1",
    "bfd",
    "bfd;profile P",
    "bfd;peer 10.0.0.1",
    "router rip",
    "router ripng",
    "router ospf",
    "router ospf6",
    "mpls ldp",
    "mpls ldp;address-family ipv4",
    "mpls ldp;address-family ipv6",
    "mpls ldp;address-family ipv4;interface eth0",
    "l2vpn L type vpls",
    "l2vpn L type vpls;member pseudowire pw0",
    "router bgp 1",
    "router bgp 1;address-family ipv4 unicast",
    "router bgp 1;address-family ipv6 unicast",
    "router bgp 1;address-family ipv4 labeled-unicast",
    "router bgp 1;address-family ipv6 labeled-unicast",
    "router bgp 1;address-family ipv4 vpn",
    "router bgp 1;address-family ipv6 vpn",
];

/// The shell's commands, and those that only remove.
const NOT_CONFIG: [&str; 7] = ["list", "find", "show", "output", "clear", "XFRR_", "no "];

pub(crate) fn grammar() -> Arc<Grammar> {
    let members = [
        weft_fibd::MEMBER,
        weft_ospfd::MEMBER,
        weft_ripd::MEMBER,
        weft_ldpd::MEMBER,
        weft_bgpd::MEMBER,
    ];
    Grammar::new(members.map(|member| member.dialect))
}

/// `-C` only parses: it talks to no daemon.
fn listed(block: &str) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, block.replace(';', "\n") + "\nlist\n").unwrap();
    let output = Command::new("vtysh").args(["-C", "-f"]).arg(file.path()).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let is_config = |line: &&str| !NOT_CONFIG.iter().any(|own| line.starts_with(own));
    let forms = |line: &str| {
        let mut spaced = line.trim_start_matches("[no] ").to_string();
        for sign in ["<", ">", "[", "]", "{", "}", "|"] {
            spaced = spaced.replace(sign, &format!(" {sign} "));
        }
        ways_through(&mut spaced.split_whitespace()).0
    };
    text.lines().map(str::trim).filter(is_config).flat_map(forms).collect()
}

/// Lines that take every branch of FRR's notation, one at a time; and the sign that ended it.
fn ways_through<'a>(words: &mut SplitWhitespace<'a>) -> (Vec<String>, Option<&'a str>) {
    let mut ways = vec![String::new()];
    loop {
        let choices = match words.next() {
            end @ (None | Some("|" | ">" | "]" | "}")) => return (ways, end),
            Some(opener @ ("<" | "[" | "{")) => {
                let mut choices = Vec::from_iter((opener == "[").then(String::new));
                loop {
                    let (branch, end) = ways_through(words);
                    choices.extend(branch);
                    if end != Some("|") {
                        break choices;
                    }
                }
            }
            Some(word) => vec![word.to_string()],
        };
        let others = choices[1..].iter().map(|choice| format!("{} {choice}", ways[0]));
        ways = ways.iter().map(|way| format!("{way} {}", choices[0])).chain(others).collect();
    }
}

/// A value for one of FRR's variables, or the keyword itself.
fn example(word: &str, before: &str) -> String {
    let word = word.trim_end_matches("...");
    if let Some((low, high)) =
        word.strip_prefix('(').and_then(|it| it.trim_end_matches(')').rsplit_once('-'))
    {
        return 100.clamp(low.parse::<i64>().unwrap(), high.parse().unwrap()).to_string();
    }
    match (before, word) {
        ("mask" | "A.B.C.D", "A.B.C.D") => "255.0.0.0",
        (_, "A.B.C.D") => "10.0.0.1",
        (_, "A.B.C.D/M") => "10.0.0.0/8",
        (_, "X:X::X:X") => "2001:db8::1",
        (_, "X:X::X:X/M") => "2001:db8::/32",
        (_, "ASN:NN_OR_IP-ADDRESS:NN" | "RTLIST") => "1:1",
        ("label", "WORD") => "100",
        (_, "PROFILE") => "traditional",
        _ if word.contains(char::is_lowercase) || word.len() == 1 => word,
        _ => "x1",
    }
    .into()
}

#[test]
#[ignore = "needs FRR"]
fn every_command_of_frr_is_taken_or_refused_by_name() {
    let (grammar, mut unknown) = (grammar(), Vec::new());
    for block in BLOCKS {
        let forms = listed(block);
        assert!(forms.iter().any(|form| form.trim() == "exit"), "FRR lists nothing for `{block}`");
        for form in forms {
            let words: Vec<_> = [""].into_iter().chain(form.split_whitespace()).collect();
            let line = Vec::from_iter(words.windows(2).map(|it| example(it[1], it[0]))).join(" ");
            let mut document = Document::new(grammar.clone());
            let mut editor = Editor::new(&mut document);
            block.split(';').for_each(|header| _ = editor.enter(header).unwrap());
            if let Err(problem) = editor.enter(&line)
                && !problem.message().starts_with("Weft does not support")
            {
                unknown.push(format!("{block};{line}: {}", problem.message()));
            }
        }
    }
    // Its error asks for the AS.
    assert_eq!(unknown, [";router bgp: the command is incomplete"]);
}
