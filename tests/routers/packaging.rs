//! The Debian package, unpacked outside the project.

use std::fs;
use std::process::Command;

use crate::harness::{WEFT, assert_has, project, succeed};

#[test]
#[ignore = "needs dpkg-dev"]
fn the_package_has_an_executable_a_good_example_man_pages_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    let package = succeed(Command::new(project("packaging/deb")).arg(folder.path()).arg(WEFT));
    let run =
        |script: &str| succeed(Command::new("bash").args(["-ec", script]).current_dir(&folder));
    assert_has(&run(&format!("dpkg-deb --field {} Depends", package.trim())), "libc6 (>= ");
    run(&format!("dpkg-deb --extract {} .", package.trim()));

    assert_has(
        &run("usr/bin/weft check usr/share/doc/weft/examples/weft.conf 2>&1 | head -1"),
        ": ok",
    );
    for (page, flag) in [("weft-overlay-create", "routers"), ("weft-bgpd", "listen")] {
        assert_has(&run(&format!("zcat usr/share/man/man1/{page}.1.gz")), &format!("\\-\\-{flag}"));
    }
    let complete = ". usr/share/bash-completion/completions/weft; COMP_WORDS=(weft reload --d) COMP_CWORD=2; \
                    _weft weft --d reload; echo $COMPREPLY";
    assert_eq!(run(complete), "--dry-run\n");
    for unit in fs::read_dir(folder.path().join("lib/systemd/system")).unwrap() {
        let text = fs::read_to_string(unit.unwrap().path()).unwrap();
        for (_, command) in text.lines().filter_map(|line| line.split_once("=/usr/bin/")) {
            run(&format!("usr/bin/{command} --help"));
        }
    }
}
