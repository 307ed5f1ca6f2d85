use super::*;

fn parsed(text: &str) -> Result<Design, String> {
    Design::parse(&Source::new("design.yml", text)).map_err(|problems| problems.to_string())
}

/// Each prefix as `site/class vpn prefix line`.
fn exposed(text: &str) -> Vec<String> {
    let design = parsed(text).unwrap();
    let mut all = Vec::new();
    for class in design.class_ids() {
        for Exposure { vpn, prefixes, .. } in &design[class].exposures {
            let whose = format!("{} {}", design.class_name(class), design[*vpn].name);
            all.extend(prefixes.iter().map(|it| format!("{whose} {} {}", it.prefix, it.line)));
        }
    }
    all
}

#[test]
fn names_that_look_like_numbers_or_booleans_are_names() {
    let text = "sites:\n  007:\n    no:\n      exposes:\n        1e3: [10.0.0.0/8]\n        \
                null:\n        - ::/0\n  7: {true: {exposes: {1.10: 10.0.0.0/8}}}";
    let expected = ["007/no 1e3 10.0.0.0/8 5", "007/no null ::/0 7", "7/true 1.10 10.0.0.0/8 8"];
    assert_eq!(exposed(text), expected);
}

#[test]
fn aliases_and_merges_keep_the_lines_of_their_anchors() {
    let text = "sites:\n a: {c: {exposes: &both {v: [10.0.0.0/8], w: [11.0.0.0/8]}}}\n \
                b: {c: {exposes: {<<: *both, v: [12.0.0.0/8]}}}";
    assert_eq!(exposed(text)[2..], ["b/c v 12.0.0.0/8 3", "b/c w 11.0.0.0/8 2"]);
}

#[test]
fn every_mistake_has_its_line_and_a_hint() {
    let error = parsed(
        "sites:
  a:
    up:
      expose: {}
      exposes:
        v: [10.1.0.1/16, 10.2.0.0/33, 10.3.0.0, 010.4.0.0/16]
        w: [10.5.0.0/16, 10.5.0.0/16, 10.6.0.0/16 10.7.0.0/16]
        v: []
  b: {exposes: {v: []}}
  a: {}
  c d: {}
  e: {up: [1]}
colour: red",
    )
    .unwrap_err();
    let expected = [
        ("unknown key `expose`", "4:7", "did you mean `exposes`?"),
        ("`10.1.0.1/16` has host bits set", "6:13", "write 10.1.0.0/16, or 10.1.0.1/32"),
        ("`10.2.0.0/33` is not a prefix", "6:26", "/0 to /32"),
        ("`10.3.0.0` is not a prefix", "6:39", "/0 to /32"),
        ("`010.4.0.0/16` is not a prefix", "6:49", "192.0.2.0/24"),
        ("duplicate prefix 10.5.0.0/16", "7:26", "line 7 has it"),
        ("`10.6.0.0/16 10.7.0.0/16` is not a prefix", "7:39", "[PREFIX, PREFIX]"),
        ("duplicate key `v`", "8:9", "line 6 has it"),
        ("site b needs an interface class", "9:3", "uplink"),
        ("duplicate key `a`", "10:3", "line 2 has it"),
        ("`c d` is not a name", "11:3", "letters"),
        ("expected keys and values", "12:11", "exposes"),
        ("unknown key `colour`", "13:1", "expected `sites`"),
    ];
    let problems: Vec<_> = error.split("\n\nerror: ").collect();
    assert_eq!(problems.len(), expected.len(), "{error}");
    for (problem, (message, place, hint)) in problems.into_iter().zip(expected) {
        let start = format!("{message}\n --> design.yml:{place}\n");
        assert!(problem.starts_with(&start) && problem.contains(hint), "{problem}");
    }
}

#[test]
fn files_beyond_the_limits_are_refused() {
    let level = |n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(10));
    let bomb = format!("a0: &a0 x\n{}", (1..30).map(level).collect::<String>());
    for (text, message) in [
        (&*bomb, "more than 10000000 values"),
        (&format!("{}{}", "[".repeat(100), "]".repeat(100)), "nested more than 16 deep"),
        (&"- ".repeat(100_000), "nested more than 16 deep"),
        (&"é".repeat(200), "longer than 255 bytes"),
        ("&a [*a]", "stands for itself"),
        ("sites: !include other.yml", "no tags"),
        ("sites: {}\n---\nsites: {}", "second document"),
        ("# nothing", "empty"),
        ("sites:", "no sites"),
        ("sites: [", "brackets"),
    ] {
        let error = parsed(text).unwrap_err();
        assert!(error.contains(message) && error.contains("design.yml:"), "{error}");
    }
}

#[test]
fn mistake_far_along_a_line_has_its_column_and_no_quote() {
    let sites: String = (0..1000).map(|n| format!(r#""s{n}":{{"c":{{}}}},"#)).collect();
    let error = parsed(&format!(r#"{{"sites":{{{sites}"s7":{{}}}}}}"#)).unwrap_err();
    let place = format!("design.yml:1:{}", sites.len() + 11);
    assert_eq!(error, format!("{place}: duplicate key `s7`: line 1 has it already; keep one"));
}
