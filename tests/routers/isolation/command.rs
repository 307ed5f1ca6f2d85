//! `weft compile` as a command: its exit status, and what it says.

use std::fs;
use std::process::Command;

use super::compiled::{compile, example};
use crate::harness::{WEFT, assert_has};

/// The exit status, all that it printed, and whether it made its folder.
fn compiled(design: &str, options: &[&str]) -> (i32, String, bool) {
    let folder = tempfile::tempdir().unwrap();
    let [file, out] = ["design.yml", "out"].map(|name| folder.path().join(name));
    fs::write(&file, design).unwrap();
    let output = compile(&file, &out, options).output().unwrap();
    for router in fs::read_dir(&out).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        if router.join("weft.conf").exists() {
            let check = Command::new(WEFT).arg("check").arg(router).output().unwrap();
            assert!(check.status.success() && check.stderr.is_empty(), "{check:?}");
        }
    }
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said, out.exists())
}

#[test]
fn a_design_that_is_not_disjoint_or_not_whole_writes_nothing() {
    let design = |class| {
        format!(
            "sites: {{a: {{c: {{attach: r:a, exposes: {{v: 10.0.0.0/8}}}}}}, b: {{c: {class}}}}}"
        )
    };
    for (class, status, part) in [
        ("{attach: r:b, exposes: {v: 11.0.0.0/8}}", 0, "Isolation: strong"),
        ("{attach: r:b, exposes: {v: 10.1.0.0/16}}", 1, "DISJOINT (a)"),
        ("{exposes: {v: 11.0.0.0/8}}", 2, "attached nowhere"),
        ("{attach: r:a}", 2, "duplicate port r:a"),
    ] {
        let (code, said, has_written) = compiled(&design(class), &["--lab"]);
        assert_eq!((code, has_written), (status, status == 0), "{said}");
        assert_has(&said, part);
    }
}

#[test]
fn the_oddest_classes_get_config_that_a_router_takes() {
    let vpns: String = (0..700).map(|n| format!("v{n}: [10.0.0.0/8], ")).collect();
    for routing in ["static", "ospf", "rip", "bgp"] {
        let design = format!(
            "sites:
              007: {{1e3: {{attach: [no:eth1.7, no:eth1], routing: {routing}}}}}
              {long}: {{c: {{attach: 1.5:e, routing: {routing}, exposes: {{w: [0.0.0.0/0, '::/0']}}}}}}
              hub: {{c: {{attach: no:e, routing: {routing}, exposes: {{{vpns}}}}}}}",
            long = "x".repeat(63)
        );
        let (code, said, _) = compiled(&design, &["--lab"]);
        assert_eq!(code, 0, "{said}");
    }
}

#[test]
fn it_says_what_frr_or_a_lesser_check_costs_this_design() {
    let said = |figure, options: &[&str]| {
        compiled(&fs::read_to_string(example(figure)).unwrap(), options).1
    };
    let frr = ["--target", "frr"];
    assert_has(&said("figure-2", &frr), "loses STRONG ISOLATION, SSAA and WSAA");
    assert_has(&said("figure-2", &frr), "Isolation: weak");
    assert_has(&said("protocols", &frr), "cannot give Linux an IPv6 route");
    assert_has(&said("figure-6", &frr), "loses WEAK ISOLATION, STRONG ISOLATION");
    assert_has(&said("figure-6", &["--isolation", "strong-filter"]), "Isolation: none");
    assert!(!said("figure-2", &["--isolation", "weak-filter"]).contains("warning"));
}
