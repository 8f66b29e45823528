//! What is private stays so: the copies of a private output, and the secrets that a task prints.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

/// A small and a large key that are private by their own modes, and a file that is so by its folder's.
pub const KEYS: &str = r#"
    [tasks.own]
    run = "mkdir -m 700 keys; echo PRIVATE-$((6 * 7)) > keys/small; seq -f PRIVATE-42-%g 200000 > keys/large; chmod 600 keys/*"
    outputs = "keys"
    [tasks.above]
    run = "chmod 700 vault; seq -f PRIVATE-$((6 * 7))-%g 9000 > vault/plain"
    outputs = "vault/plain"
    [tasks.public]
    run = "echo PUBLIC-$((6 * 7)) > public"
    outputs = "public"
"#;

fn mode(project: &Project, path: &str) -> u32 {
    project.path(path).metadata().unwrap().permissions().mode() & 0o777
}

/// For each file below a path that holds the text, whether another user could reach and read it.
pub fn exposure(project: &Project, path: &str, text: &str) -> Vec<bool> {
    let is_open = |file: &String| {
        let mut folders =
            std::path::Path::new(file).ancestors().skip(1).take_while(|it| it.starts_with(path));
        mode(project, file) & 0o044 != 0
            && folders.all(|it| mode(project, it.to_str().unwrap()) & 0o011 != 0)
    };
    project
        .files(path)
        .iter()
        .filter(|file| project.read(file).contains(text))
        .map(is_open)
        .collect()
}

#[track_caller]
pub fn has_private_keys(project: &Project) {
    assert_eq!(
        ["keys", "keys/small", "keys/large", "vault"].map(|it| mode(project, it)),
        [0o700, 0o600, 0o600, 0o700]
    );
    assert_eq!(exposure(project, ".weaver/cache", "PRIVATE-42"), [false; 3]);
    assert_eq!(exposure(project, ".weaver/cache", "PUBLIC-42"), [true]);
}

#[test]
fn copies_are_no_more_readable_than_their_originals_and_folder_modes_are_restored() {
    let project = Project::new(KEYS);
    project.sh("umask 022; weaver run; rm -r keys vault; weaver run");
    has_private_keys(&project);
    project.sh("umask 022; echo EDITED > vault/plain; weaver run");
    assert_eq!(exposure(&project, ".weaver", "EDITED"), [false]);
}

#[test]
fn a_read_only_folder_is_restored_as_one_and_can_be_mended() {
    let project = Project::new(
        "[tasks.t]\nrun = 'mkdir -p mod/x; echo > mod/x/a; echo > mod/x/b; chmod 555 mod/x'\noutputs = 'mod'",
    );
    project.sh("umask 022; weaver run; weaver clean; weaver run");
    assert_eq!(mode(&project, "mod/x"), 0o555);
    project.sh("umask 022; chmod u+w mod/x; rm mod/x/a; chmod u-w mod/x; weaver run");
    assert_eq!((mode(&project, "mod/x"), project.files("mod").len()), (0o555, 2));
    project.weaver("clean").ok();
}

#[test]
#[ignore = "needs root, to be a second user"]
fn another_users_private_result_is_a_plain_miss() {
    let first = Project::new(KEYS);
    first.sh(&format!("chmod 755 ~; mkdir -m 777 ~/other; cp weaver.toml '{WEAVER}' ~/other"));
    let mut stores = vec!["--cache-dir ~/cache"];
    stores.extend(cfg!(feature = "remote").then_some("--remote file://$HOME/remote"));
    for store in stores {
        first.sh(&format!("umask 0; weaver run --mode clean {store}"));
        let as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups ./weaver";
        let script = format!(
            "cd ~/other; rm -rf .weaver keys vault public; {as_nobody} run --json {store}; {as_nobody} fsck >&2"
        );
        Ran::of(first.program("sh").args(["-ec", &script]))
            .ok()
            .executes(&["above", "own"])
            .never_says("warning");
    }
}

pub const TOKEN: &str = "tok-5ecret-value";

pub const TALKATIVE: &str = r#"
    [tasks.talk]
    run = '''
    set -x; : "$API_TOKEN"; set +x
    printf %s "${API_TOKEN%?????}"; sleep 0.1; echo "${API_TOKEN#???????????} and $REGION"
    echo "$DB_PASSWORD $https_proxy"
    '''
    pass_env = ["API_TOKEN", "REGION"]
    env_file = ".env"
    cache = true
"#;

pub fn talkative(project: Project) -> Project {
    project.write(".env", "DB_PASSWORD=from-a-file");
    let project = project.with("API_TOKEN", TOKEN).with("REGION", "north-1");
    project.with("https_proxy", "http://me:of-the-proxy@127.0.0.1:9")
}

#[test]
fn secrets_are_masked_wherever_a_log_is_stored_or_shown() {
    let project = talkative(Project::new(TALKATIVE));
    let ran = project.weaver("run").ok().prints("+ : ***").prints("*** and north-1");
    let logged = project.weaver("logs talk").ok().prints("*** http://me:***@127.0.0.1:9");
    project
        .edit("weaver.toml", "proxy\"", "proxy\"; false")
        .run("--junit .weaver/tmp/junit.xml")
        .exits(1)
        .never_says(TOKEN);
    for secret in [TOKEN, "from-a-file", "of-the-proxy"] {
        assert!(
            !format!("{ran}{logged}").contains(secret) && !project.holds(".weaver", secret),
            "{secret}"
        );
    }
}

#[test]
fn secrets_are_masked_in_what_items_workers_and_tool_commands_print() {
    let project = Project::new(
        r#"
        [defaults]
        pass_env = "API_*"
        [tasks.item]
        foreach = { n = [1] }
        run = 'echo "item $API_TOKEN"; false'
        collect = "out.jsonl"
        [tasks.worker]
        foreach = { n = [1] }
        persistent = true
        run = 'while read -r line; do echo "worker $API_TOKEN" >&2; echo 1; done; echo "last $API_TOKEN" >&2; false'
        [tasks.tool]
        run = "true"
        tools = [{ run = 'echo "tool $API_TOKEN"; false' }]
        "#,
    );
    let project = project.with("API_TOKEN", TOKEN);
    let ran = project.run("-k").exits(1).never_says(TOKEN);
    ran.says("item ***").says("worker ***").says("last ***").says("tool ***");
    assert!(!project.holds(".weaver", TOKEN));
}
