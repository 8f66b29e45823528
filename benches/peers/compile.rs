//! What it costs to compile weaver itself.

use std::path::Path;
use std::process::Command;

use crate::measure::figure;

pub fn release_build(dir: &Path) {
    for (case, options) in [
        ("a clean release build of weaver", &[][..]),
        ("the same with `--no-default-features`", &["--no-default-features"]),
    ] {
        let mut build = Command::new("time");
        build.args(["-f", "%U %S", env!("CARGO"), "build", "--release", "--locked"]).args(options);
        build.current_dir(env!("CARGO_MANIFEST_DIR"));
        let output =
            build.env("CARGO_TARGET_DIR", dir.join(options.len().to_string())).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{said}");
        let times = said.lines().last().unwrap().split(' ').map(|it| it.parse::<f64>().unwrap());
        figure(case, format!("{:.0} CPU-seconds", times.sum::<f64>()));
    }
}
