//! What has been released keeps working: see "What stays compatible" in docs/installing.md.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use weft_config::{Document, Editor, Grammar, Source};

use crate::harness::{WEFT, outcome, project, succeed};

const BETWEEN_BLOCKS: &str = " > ";

pub(crate) fn empty_config() -> Document {
    let members = [
        weft_fibd::MEMBER,
        weft_ospfd::MEMBER,
        weft_ripd::MEMBER,
        weft_ldpd::MEMBER,
        weft_bgpd::MEMBER,
    ];
    Document::new(Grammar::new(members.map(|member| member.dialect)))
}

/// The lines of the baseline that no longer hold. All present ones must be in it.
fn breaks(
    file: &str,
    present: BTreeSet<String>,
    holds_otherwise: impl Fn(&str) -> bool,
) -> Vec<String> {
    let path = project(&format!("tests/baseline/{file}"));
    let mut kept =
        BTreeSet::from_iter(fs::read_to_string(&path).unwrap().lines().map(String::from));
    if std::env::var("WEFT_BASELINE").is_ok_and(|it| it == "extend") {
        kept.extend(present.iter().cloned());
        fs::write(&path, String::from_iter(kept.iter().map(|line| format!("{line}\n")))).unwrap();
    }
    let new = Vec::from_iter(present.difference(&kept).take(5));
    assert!(new.is_empty(), "run `WEFT_BASELINE=extend cargo test baseline`, for {new:#?}");
    kept.difference(&present).filter(|line| !holds_otherwise(line)).cloned().collect()
}

fn values(scope: &str, all: &[EnumDescriptorProto], facts: &mut BTreeSet<String>) {
    for (name, value) in all.iter().flat_map(|it| it.value.iter().map(|value| (it.name(), value))) {
        facts.insert(format!("{scope}.{name} {} {}", value.number(), value.name()));
    }
}

fn fields(scope: &str, all: &[DescriptorProto], facts: &mut BTreeSet<String>) {
    for message in all {
        let name = format!("{scope}.{}", message.name());
        for field in &message.field {
            let kind = field.type_name.clone().unwrap_or(format!("{:?}", field.r#type()));
            let group = field
                .oneof_index
                .map(|it| format!(" in {}", message.oneof_decl[it as usize].name()));
            let (number, label) = (field.number(), field.label());
            facts.insert(format!(
                "{name} {number} {} {label:?} {kind}{}",
                field.name(),
                group.unwrap_or_default()
            ));
        }
        values(&name, &message.enum_type, facts);
        fields(&name, &message.nested_type, facts);
    }
}

#[test]
fn the_api_has_lost_nothing() {
    let mut facts = BTreeSet::new();
    for file in FileDescriptorSet::decode(weft_proto::DESCRIPTORS).unwrap().file {
        fields(file.package(), &file.message_type, &mut facts);
        values(file.package(), &file.enum_type, &mut facts);
        for (service, it) in
            file.service.iter().flat_map(|own| own.method.iter().map(|it| (own.name(), it)))
        {
            let [asks, answers] = [it.client_streaming(), it.server_streaming()]
                .map(|it| if it { "stream " } else { "" });
            let types = format!("{asks}{} -> {answers}{}", it.input_type(), it.output_type());
            facts.insert(format!("{}.{service}/{} {types}", file.package(), it.name()));
        }
    }
    assert_eq!(breaks("api.txt", facts, |_| false), [""; 0]);
}

/// Those of a command and of all beneath it, as its help lists them.
fn flags(command: &str, facts: &mut BTreeSet<String>) {
    let help = succeed(Command::new(WEFT).args(command.split(' ').skip(1)).arg("-h"));
    facts.insert(format!("flags: {command}"));
    for section in help.split("\n\n") {
        let rows = section.lines().skip(1).filter(|line| !line.starts_with("        "));
        for words in rows.map(|line| line.trim().split("  ").next().unwrap()) {
            if section.starts_with("Options:") {
                let names = words.split([' ', ',']).filter(|word| word.starts_with('-'));
                facts.extend(names.map(|flag| format!("flags: {command} {flag}")));
            } else if section.starts_with("Commands:") && words != "help" {
                flags(&format!("{command} {words}"), facts);
            }
        }
    }
}

fn is_config(example: &str) -> bool {
    let mut config = empty_config();
    let mut editor = Editor::new(&mut config);
    example.split(BETWEEN_BLOCKS).all(|line| editor.enter(line).is_ok())
}

/// With no router, a command that is understood fails for that reason.
fn is_command(line: &str) -> bool {
    let shell =
        outcome(Command::new(WEFT).args(["shell", "--run-dir", "/nonexistent", "-c", line]));
    shell.err().is_none_or(|error| error.contains("is not running"))
}

#[test]
fn every_command_and_flag_is_still_taken() {
    let config = empty_config().grammar().examples().into_iter().map(|it| it.join(BETWEEN_BLOCKS));
    let mut facts =
        BTreeSet::from_iter(config.filter(|it| is_config(it)).map(|it| format!("config: {it}")));
    let shell = succeed(Command::new(WEFT).args(["reference", "--examples"]));
    facts.extend(shell.lines().map(|line| format!("shell: {line}")));
    flags("weft", &mut facts);
    let holds = |fact: &str| match fact.split_once(": ").unwrap() {
        ("config", example) => is_config(example),
        ("shell", line) => is_command(line),
        _ => false,
    };
    assert!(
        holds("shell: show ip ro")
            && !holds("shell: show ip rot")
            && !holds("config: router ospf > rd 1:1")
    );
    assert_eq!(breaks("commands.txt", facts, holds), [""; 0]);
}

#[test]
fn saved_config_loads_whole() {
    let saved = fs::read_to_string(project("tests/baseline/stored/weft.conf")).unwrap();
    let mut config = empty_config();
    config.load(Source::new("weft.conf", &saved)).and_then(|_| config.check()).unwrap();
    let [saved, printed] =
        [saved, config.with_keys()].map(|it| Vec::from_iter(it.lines().map(String::from)));
    assert_eq!(Vec::from_iter(saved.iter().filter(|line| !printed.contains(line))), [""; 0]);
}
