//! One graph, written for weaver (in JSON and in TOML), for Ninja and for make.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::path::Path;

use serde_json::json;

use crate::measure::{Tool, jobs};

pub struct Task {
    pub command: String,
    pub inputs: Vec<String>,
    pub output: String,
}

#[derive(Default)]
pub struct Graph {
    pub sources: Vec<(String, Vec<u8>)>,
    pub tasks: Vec<Task>,
    /// A glob that every task reads besides its inputs. The peers get its files through one target.
    pub shared: Option<(&'static str, Vec<String>)>,
}

pub fn kibibyte(seed: impl std::fmt::Display) -> Vec<u8> {
    format!("{seed:>15}\n").repeat(64).into_bytes()
}

impl Graph {
    pub fn source(&mut self, path: String) -> String {
        self.sources.push((path.clone(), kibibyte(self.sources.len())));
        path
    }

    pub fn task(&mut self, command: String, inputs: &[String], output: String) -> String {
        self.tasks.push(Task { command, inputs: inputs.to_vec(), output: output.clone() });
        output
    }

    pub fn copy(&mut self, input: String, output: String) -> String {
        self.task(format!("cp {input} {output}"), &[input], output)
    }

    fn join(&mut self, inputs: &[String], output: String) -> String {
        self.task(format!("cat {} > {output}", inputs.join(" ")), inputs, output)
    }

    fn join_in_hundreds(&mut self, inputs: &[String], name: &str) -> Vec<String> {
        let hundreds = inputs.chunks(100).enumerate();
        hundreds.map(|(n, some)| self.join(some, format!("out/{name}{n}.txt"))).collect()
    }

    /// Copies that each read one glob besides.
    pub fn sharing_a_glob(copies: usize, files: usize) -> Self {
        let mut graph = Self::default();
        let headers = (0..files).map(|n| graph.source(format!("lib/{}/{n}.h", n / 200))).collect();
        graph.shared = Some(("lib/**/*.h", headers));
        for n in 0..copies {
            let source = graph.source(format!("src/{n}.txt"));
            graph.copy(source, format!("out/{n}.txt"));
        }
        graph
    }

    /// Copies of 1 KiB files, joined in hundreds, joined into `out/all.txt`.
    pub fn main(copies: usize) -> Self {
        let mut graph = Self::default();
        let sources: Vec<String> =
            (0..copies).map(|n| graph.source(format!("src/{n}.txt"))).collect();
        let copies: Vec<String> = sources
            .into_iter()
            .enumerate()
            .map(|(n, source)| graph.copy(source, format!("out/{n}.txt")))
            .collect();
        let mut joins = graph.join_in_hundreds(&copies, "join");
        // One command line would be too long for them.
        if joins.len() > 1000 {
            joins = graph.join_in_hundreds(&joins, "joins");
        }
        graph.join(&joins, "out/all.txt".into());
        graph
    }

    /// Weaver, make and Ninja, each in a fresh folder below `dir`.
    pub fn tools(&self, dir: &Path) -> [Tool; 3] {
        let tools = [
            Tool::weaver(&dir.join("weaver"), "graph.json"),
            Tool::new("make", &dir.join("make"), &["make", "-r", "-j", &jobs()]),
            Tool::new("Ninja", &dir.join("ninja"), &["ninja", "-j", &jobs()]),
        ];
        tools.map(|tool| self.set_up(tool))
    }

    /// Writes the sources and the graph into the tool's folder.
    pub fn set_up(&self, tool: Tool) -> Tool {
        self.sources.iter().for_each(|(path, content)| tool.write(path, content));
        self.files().iter().for_each(|(name, text)| tool.write(name, text));
        tool.write("observed.json", self.without_inputs());
        tool.sh("mkdir out");
        tool
    }

    /// For weaver, which is to observe the commands. Only the edges are declared.
    fn without_inputs(&self) -> String {
        let makers: HashMap<&String, usize> =
            self.tasks.iter().map(|task| &task.output).zip(0..).collect();
        let declare = |(n, Task { command, inputs, output }): (usize, &Task)| {
            let deps: Vec<String> =
                inputs.iter().filter_map(|it| Some(format!("t{}", makers.get(it)?))).collect();
            format!("\"t{n}\": {}", json!({"run": command, "deps": deps, "outputs": [output]}))
        };
        let tasks: Vec<String> = self.tasks.iter().enumerate().map(declare).collect();
        format!(
            "{{\"defaults\": {{\"observe\": true}}, \"tasks\": {{\n{}\n}}}}\n",
            tasks.join(",\n")
        )
    }

    fn files(&self) -> [(&'static str, String); 4] {
        let outputs: Vec<&str> = self.tasks.iter().map(|task| task.output.as_str()).collect();
        let (mut json, mut toml) = (Vec::new(), String::new());
        let read: HashSet<&str> =
            self.tasks.iter().flat_map(|task| &task.inputs).map(String::as_str).collect();
        let goals: Vec<&str> =
            outputs.iter().copied().filter(|output| !read.contains(output)).collect();
        let (mut make, mut ninja) = (
            format!("goal: {}\n.PHONY: goal\n", goals.join(" ")),
            "rule run\n  command = $line\n".to_owned(),
        );
        if let Some((_, files)) = &self.shared {
            writeln!(make, "shared: {}\n\ttouch shared", files.join(" ")).unwrap();
            writeln!(ninja, "build shared: phony {}", files.join(" ")).unwrap();
        }
        for (n, Task { command, inputs, output }) in self.tasks.iter().enumerate() {
            let own: Vec<&str> = inputs
                .iter()
                .map(String::as_str)
                .chain(self.shared.as_ref().map(|(glob, _)| *glob))
                .collect();
            json.push(format!(
                "\"t{n}\": {}",
                json!({"run": command, "inputs": own, "outputs": [output]})
            ));
            writeln!(
                toml,
                "[tasks.t{n}]\nrun = {}\ninputs = {}\noutputs = {}\n",
                json!(command),
                json!(own),
                json!([output])
            )
            .unwrap();
            let inputs = inputs.join(" ") + if self.shared.is_some() { " shared" } else { "" };
            writeln!(make, "{output}: {inputs}\n\t{command}").unwrap();
            writeln!(ninja, "build {output}: run {inputs}\n  line = {command}").unwrap();
        }
        let json = format!("{{\"tasks\": {{\n{}\n}}}}\n", json.join(",\n"));
        [("graph.json", json), ("graph.toml", toml), ("Makefile", make), ("build.ninja", ninja)]
    }

    /// Every tool has made the same last output, and that is not empty.
    pub fn check(&self, tools: &[Tool]) {
        let last = &self.tasks.last().unwrap().output;
        let made = tools[0].read(last);
        assert!(
            !made.is_empty() && tools.iter().all(|tool| tool.read(last) == made),
            "the tools' {last} differ"
        );
    }
}
