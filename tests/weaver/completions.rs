//! The completion scripts know the graph's targets and parameters.

use crate::harness::*;

fn project() -> Project {
    let project = Project::new(
        r#"include = "sub/weaver.toml"
        params = { train = { lr = 1e-3 }, seeds = [1] }
        [tasks.fit]
        foreach = { seed = { param = "seeds" } }
        run = "touch out/{{seed}}.bin"
        outputs = "out/{{seed}}.bin""#,
    );
    project.write("sub/weaver.toml", "tasks.lint.run = 'true'");
    project
}

#[test]
fn the_listings_have_every_target_and_parameter() {
    let project = project();
    assert_eq!(
        project.weaver("list --targets").ok().stdout,
        "fit\nsub:lint\nfit[seed=1]\nout/1.bin\n"
    );
    assert_eq!(project.weaver("list --params").ok().stdout, "seeds=[1]\ntrain.lr=1e-3\n");
    assert_eq!(
        project.weaver("list --params --json --set seeds=[2]").ok().json()["seeds"],
        json!([2])
    );
}

#[test]
#[ignore = "needs tmux, zsh and fish"]
fn a_tab_completes_them_in_each_shell() {
    let project = project();
    for (shell, set_up) in [
        ("bash --norc", "source <(weaver completions bash)"),
        ("zsh -f", "autoload compinit; compinit -u; source <(weaver completions zsh)"),
        ("fish --no-config", "weaver completions fish | source"),
    ] {
        let socket = shell.split(' ').next().unwrap();
        let tmux = |arguments: &[&str]| {
            let socket = project.home.path().join(socket);
            Ran::of(project.program("tmux").arg("-S").arg(socket).args(arguments)).ok().stdout
        };
        let shows = |text: &str| {
            eventually(&format!("`{text}` in {shell}"), || {
                tmux(&["capture-pane", "-p"]).replace('\\', "").contains(text)
            });
        };
        tmux(&["new-session", "-d", "-x", "200", shell]);
        tmux(&["send-keys", &format!("{set_up}; printf 'is %s\\n' ready"), "Enter"]);
        shows("is ready");
        for (typed, completed) in [
            ("weaver run sub:l", "weaver run sub:lint"),
            ("weaver explain out/", "weaver explain out/1.bin"),
            ("weaver run -k fit\\[s", "weaver run -k fit[seed=1]"),
            ("weaver run --set tr", "weaver run --set train.lr="),
            ("weaver run --keep-g", "weaver run --keep-going"),
        ] {
            tmux(&["send-keys", "C-u", typed, "Tab"]);
            shows(completed);
        }
        tmux(&["kill-server"]);
    }
}
