//! Random manifests and random histories, through Ninja and through weaver. Their files and exit codes
//! must agree, and weaver may execute only what Ninja does, unless it names a change that Ninja missed.
//!
//! `WEAVER_HISTORIES` sets how many are tried.

use fastrand::Rng;

use super::*;

const SOURCES: usize = 4;

/// Each command fails if it reads the word `bad`. `$seen` are further files that it reads.
const KINDS: &str = r#"
rule join
  command = ran $out && ! grep -qs bad /dev/null $in && { echo $flag; cat /dev/null $in $seen; } | cksum > $out
rule lossy
  command = ran $out && cat /dev/null $in $seen | wc -l > $out.new && { cmp -s $out.new $out || cp $out.new $out; } && rm $out.new # $flag
  restat = 1
rule pair
  command = ran $out && { echo $flag; cat /dev/null $in $seen; } | cksum | tee $out.side $out.too > $out
rule listing
  command = ran $out && { echo $flag; cat /dev/null $in $seen $listed; } | cksum > $out && echo "$out: $listed" > $out.d
  depfile = $out.d
rule response
  command = ran $out && { cat $out.rsp /dev/null $in $seen; } | cksum > $out
  rspfile = $out.rsp
  rspfile_content = $flag $in
rule marker
  command = ran $out && { echo $flag; cat /dev/null $in $seen; } | cksum > $out.effect && touch $out
rule never
  command = ran $out # $flag
rule scan
  command = ran $out && printf 'ninja_dyndep_version = 1\nbuild %s | %s.found: dyndep | %s\n' $for $for "$$(grep -q 1 $in && echo $maybe)" > $out
rule dynamic
  command = ran $out && { echo $flag; cat /dev/null $in $seen $$(sed -n 's/.*dyndep | //p' $dyndep); } | cksum | tee $out.found > $out
"#;

/// What a later edge may name.
#[derive(Clone)]
struct Node {
    name: String,
    /// The files that are certain to be there once it is built.
    files: Vec<String>,
    is_file: bool,
}

fn file(name: String) -> Node {
    Node { files: vec![name.clone()], name, is_file: true }
}

fn some<'n>(nodes: &'n [Node], most: usize, random: &mut Rng) -> Vec<&'n Node> {
    (0..random.usize(..=most)).map(|_| &nodes[random.usize(..nodes.len())]).collect()
}

fn names(nodes: &[&Node]) -> String {
    nodes.iter().map(|node| &*node.name).collect::<Vec<_>>().join(" ")
}

/// Returns the manifest's edges, and the names of their first outputs.
fn random_manifest(random: &mut Rng) -> (String, Vec<String>) {
    let mut nodes: Vec<Node> = (0..SOURCES).map(|n| file(format!("s{n}"))).collect();
    let mut text = format!("{KINDS}pool narrow\n  depth = 1\nbuild always: phony\n");
    let count = random.usize(4..12);
    for number in 0..count {
        let name = format!("o/{number}");
        let files: Vec<Node> = nodes.iter().filter(|node| node.is_file).cloned().collect();
        let (explicit, implicit, order) =
            (some(&files, 2, random), some(&nodes, 1, random), some(&nodes, 1, random));
        let behind: Vec<String> = implicit.iter().flat_map(|node| node.files.clone()).collect();
        let forced = if random.u8(..12) == 0 { "always" } else { "" };
        let validation = if random.u8(..8) == 0 {
            format!("|@ o/{}", random.usize(number..count))
        } else {
            String::new()
        };
        let mut variables = format!("  flag = flag{number}a\n  seen = {}\n", behind.join(" "));
        let [mut more_outputs, mut more_implicit, mut more_order] = [const { String::new() }; 3];
        let mut made = vec![file(name.clone())];
        let rule = [
            "join", "join", "lossy", "pair", "listing", "listing", "response", "marker", "never",
            "phony", "dynamic",
        ][random.usize(..11)];
        match rule {
            "pair" => {
                more_outputs = format!("| {name}.too");
                made.push(file(format!("{name}.too")));
            }
            "listing" => {
                let listed = names(&some(&files, 2, random));
                variables +=
                    &format!("  listed = {listed}\n  deps = {}\n", ["gcc", ""][random.usize(..2)]);
                more_order = listed;
            }
            "marker" => {
                made = vec![Node {
                    files: vec![format!("{name}.effect")],
                    is_file: false,
                    name: name.clone(),
                }]
            }
            "never" => {
                variables += ["", "  restat = 1\n"][random.usize(..2)];
                made = vec![Node { files: Vec::new(), is_file: false, name: name.clone() }];
            }
            "phony" => {
                let files = explicit.iter().map(|node| node.name.clone()).chain(behind).collect();
                made = vec![Node { files, is_file: false, name: name.clone() }];
            }
            "dynamic" => {
                let maybe = &files[random.usize(..files.len())].name;
                text += &format!(
                    "build {name}.dd: scan s{}\n  for = {name}\n  maybe = {maybe}\n",
                    random.usize(..SOURCES)
                );
                variables += &format!("  dyndep = {name}.dd\n");
                more_implicit = format!("{name}.dd");
            }
            _ => {
                variables += ["", "  pool = narrow\n", "  pool = console\n", ""][random.usize(..4)]
            }
        }
        let (explicit, implicit, order) = (names(&explicit), names(&implicit), names(&order));
        text += &format!(
            "build {name} {more_outputs}: {rule} {explicit} | {implicit} {more_implicit} {forced} || {order} {more_order} {validation}\n{variables}"
        );
        nodes.extend(made);
    }
    (text, (0..count).map(|number| format!("o/{number}")).collect())
}

/// The same project twice.
struct Pair {
    theirs: Project,
    ours: Project,
    story: String,
}

impl Pair {
    fn change(&mut self, script: &str) {
        self.story += &format!("{script}\n");
        self.theirs.tick().sh(script);
        self.ours.tick().sh(script);
    }

    fn build(&mut self, arguments: &str) -> (Built, Built) {
        self.story += &format!("ninja {arguments}\n");
        let theirs = self
            .theirs
            .built_by(self.theirs.program(&real_ninja()).args(arguments.split_whitespace()));
        (theirs, self.ours.build(arguments))
    }

    fn compare(&mut self, arguments: &str) -> (Built, Built) {
        let (theirs, ours) = self.build(arguments);
        let context = format!("\n{}\nweaver:{}\nNinja:{}", self.story, ours.ran, theirs.ran);
        let files = |project: &Project| -> Vec<_> {
            project.files("o").into_iter().map(|it| (project.read(&it), it)).collect()
        };
        assert_eq!(ours.ran.code, theirs.ran.code, "{context}");
        assert_eq!(files(&self.ours), files(&self.theirs), "{context}");
        let extra: Vec<_> =
            ours.executed.iter().filter(|it| !theirs.executed.contains(it)).collect();
        assert!(extra.is_empty(), "only weaver executed {extra:?}{context}");
        (theirs, ours)
    }
}

/// Returns how many edges Ninja and weaver have executed.
fn try_history(seed: u64) -> (usize, usize) {
    let random = &mut Rng::with_seed(seed);
    let (edges, targets) = random_manifest(random);
    let mut pair = Pair {
        theirs: manifest(&edges),
        ours: manifest(&edges),
        story: format!("seed {seed}\n{edges}"),
    };
    pair.change(&String::from_iter((0..SOURCES).map(|n| format!("echo 0 > s{n}; "))));
    let (theirs, ours) = pair.compare("-j1");
    if !edges.contains(": dynamic") {
        assert_eq!(ours.executed, theirs.executed, "the order, in\n{}", pair.story);
    }
    let mut executed = (0, 0);
    for _ in 0..8 {
        let (source, target) =
            (format!("s{}", random.usize(..SOURCES)), random.usize(..targets.len()));
        match random.u8(..12) {
            0..=3 => pair.change(&format!("printf '{}\\n' > {source}", ["0", "1", "2", "1\\n1"][random.usize(..4)])),
            4 => pair.change(&format!("touch {source}")),
            5 => pair.change(&format!("rm -f {}", targets[target])),
            6 => pair.change(&format!("sed -i 's/flag{target}a/flag{target}B/; t; s/flag{target}B/flag{target}a/' build.ninja")),
            7 => pair.change(&format!("echo bad > {source}")),
            8 => pair.change("rm -rf o .weaver .ninja_*"),
            9 => {
                // Ninja misses an edit that keeps the old time. weaver must say what it has seen.
                pair.change("sed -i s/bad/0/ s?");
                pair.compare("-k0");
                pair.change(&format!("touch -r {source} time; echo {} > {source}; touch -r time {source}", random.u32(10..)));
                let (theirs, ours) = pair.build("-k0");
                if ours.executed.iter().any(|it| !theirs.executed.contains(it)) {
                    let is_named = |verb| ours.ran.stderr.contains(&format!("{source} {verb}"));
                    assert!(is_named("changed") || ours.ran.stderr.contains("the result of"), "{}{}", pair.story, ours.ran);
                }
                pair.change(&format!("touch {source}"));
                pair.compare("-k0");
            }
            _ => {}
        }
        let goal = if random.bool() { &targets[random.usize(..targets.len())] } else { "" };
        let (theirs, ours) = pair.compare(&format!("-k0 -j{} {goal}", random.u8(1..4)));
        executed = (executed.0 + theirs.executed.len(), executed.1 + ours.executed.len());
    }
    executed
}

#[test]
#[ignore = "needs Ninja 1.13"]
fn weaver_agrees_with_ninja() {
    let count: u64 = std::env::var("WEAVER_HISTORIES").map_or(40, |text| text.parse().unwrap());
    let first: u64 = std::env::var("WEAVER_FIRST_SEED").map_or(0, |text| text.parse().unwrap());
    let (theirs, ours) = (first..first + count)
        .map(try_history)
        .fold((0, 0), |all, one| (all.0 + one.0, all.1 + one.1));
    println!("after their first builds, Ninja executed {theirs} edges and weaver {ours}");
    assert!(0 < ours && ours < theirs);
}
