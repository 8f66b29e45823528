//! Plays one random history. It prints each step, which the test runner shows if a promise is broken.

use std::time::Duration;

use fastrand::Rng;

use super::clean::{Clean, clean_run};
use super::memory::Memory;
use super::promises::Run;
use super::script::NOTES;
use super::steps::{Change, Request, Strike};
use super::tasks::{one_in, pick};
use super::user::User;
use super::world::{Action, Storage, World};
use crate::harness::*;

const STEPS: usize = 14;

/// Where the workspace is, and what can strike a run there.
pub trait Machine {
    const STRIKES: &[Strike];
    fn project(&self) -> &Project;
    /// Makes the user's changes durable.
    fn save(&self) {}
    fn cut_power(&self, live: Live) -> Ran;
}

pub struct History<'a, M> {
    machine: &'a M,
    random: Rng,
    user: User<'a>,
    memory: Memory,
    /// The last run, if that has a record and did not complete.
    unfinished: Option<Request>,
    is_in_doubt: bool,
    /// A dry run sees neither what only a run key has, nor that a crash has cost the index its memos. That
    /// matters once the cache has lost the results.
    can_foretell: bool,
    /// The strikes that came before their run had ended.
    pub strikes: Vec<Strike>,
    pub transcript: String,
}

impl<'a, M: Machine> History<'a, M> {
    pub fn new(machine: &'a M, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let world = World::draw(&mut random);
        let transcript = format!("{world:?}\n");
        let can_foretell = world.storage != Storage::RunKey;
        let user = User::set_up(machine.project(), world);
        machine.save();
        let (memory, strikes) = Default::default();
        Self {
            machine,
            random,
            user,
            memory,
            unfinished: None,
            is_in_doubt: false,
            can_foretell,
            strikes,
            transcript,
        }
    }

    pub fn play(&mut self) {
        for _ in 0..STEPS {
            // Each step has a generator of its own, so that where a strike lands changes few later draws.
            let mut random = self.random.fork();
            let request = match self.unfinished {
                Some(last) if !one_in(&mut random, 3) => self.go_on(&mut random, last),
                _ => self.change(&mut random),
            };
            let strike = (!one_in(&mut random, 3)).then(|| pick(&mut random, M::STRIKES));
            self.run(&mut random, request, strike);
        }
        let mut random = self.random.fork();
        self.memory.forget_checkpoints();
        self.is_in_doubt = true;
        self.run(&mut random, Request::Everything, None);
        self.has_left_nothing_behind();
    }

    fn has_left_nothing_behind(&self) {
        let (project, findings) = (self.machine.project(), self.user.weaver("fsck"));
        // A power cut may tear a ledger's last line.
        let is_tear =
            |line: &str| line.contains("events.ndjson") && self.strikes.contains(&Strike::PowerCut);
        assert!(findings.code == Some(0) || findings.stdout.lines().all(is_tear), "fsck{findings}");
        for pid in project.sh(&format!("cat ~/{NOTES}/up-* 2> /dev/null || :")).lines() {
            eventually("the end of a service", || !is_alive(pid.parse().unwrap()));
        }
    }

    /// A request that resumes the last run, with nothing changed.
    fn go_on(&mut self, random: &mut Rng, last: Request) -> Request {
        let task = random.usize(..self.user.world.tasks.len());
        match (last, random.u8(..8)) {
            (Request::Target(_) | Request::Shard(_), _) => last,
            (_, 0..2) => Request::Resume,
            (_, 2) if self.user.world.tasks[task].kind.has_result() => Request::Retry(task),
            _ => Request::Everything,
        }
    }

    fn change(&mut self, random: &mut Rng) -> Request {
        for _ in 0..random.u8(1..4) {
            let change = Change::draw(random, &self.user.world);
            self.transcript += &format!("{change:?}\n");
            self.can_foretell &= !matches!(change, Change::EmptyCache);
            self.user.apply(change, &mut self.memory);
        }
        self.machine.save();
        self.memory.forget_checkpoints();
        Request::draw(random, &self.user.world)
    }

    fn run(&mut self, random: &mut Rng, request: Request, strike: Option<Strike>) {
        let was_asked = std::mem::take(&mut self.is_in_doubt);
        let arguments = self.arguments(random, request, was_asked);
        self.transcript += &format!("$ weaver {arguments}   # {strike:?}\n");
        let clean = self.expect(request);
        let ran = match strike {
            Some(strike) => self.strike(random, &arguments, strike),
            None => self.foretell_and_run(&arguments),
        };
        let strike = strike.filter(|&strike| strike == Strike::PowerCut || ran.code != Some(0));
        self.transcript += &summary(&ran);

        let unformatted = self.user.world.is_unformatted;
        self.user.look_at_formatted_sources();
        if unformatted.contains(&true) {
            self.machine.save();
        }
        let executions = self.take_log();
        let run = Run {
            user: &self.user,
            clean: &clean,
            request,
            was_asked,
            strike,
            ran: &ran,
            executions,
        };
        run.check(&mut self.memory);
        // The formatter executes again if a power cut has undone its edits, and outdates what follows it.
        if self.user.world.has_formatter && self.user.world.is_unformatted.contains(&true) {
            self.memory.forget_checkpoints();
        }
        self.user.stop_failing();
        self.note_ending(request, &ran);
    }

    fn arguments(&self, random: &mut Rng, request: Request, was_asked: bool) -> String {
        let mut options = format!("--json -j{}{}", random.u8(1..4), self.user.settings());
        let flags = [
            (was_asked, " --in-doubt retry"),
            (self.user.world.observes_all, " --observe"),
            (random.bool(), " -k"),
            (one_in(random, 4), " --allow-graph-change"),
            (one_in(random, 8), " --replay"),
        ];
        options.extend(flags.iter().filter(|flag| flag.0).map(|flag| flag.1));
        let words = request.arguments(&self.user.world);
        let (command, rest) = words.split_once(' ').unwrap_or((&words, ""));
        format!("{command} {options} {rest}")
    }

    /// What a clean run would make, and what the request releases weaver from.
    fn expect(&mut self, request: Request) -> Clean {
        let mut world = self.user.world.clone();
        let formats = !matches!(request, Request::Target(_));
        if world.has_formatter && formats {
            world.is_unformatted = Default::default();
        }
        let clean = clean_run(&world);
        self.memory.forget_unstored(&world, |cause, action| {
            clean.get(&action).is_none_or(|expected| expected.cause != cause)
        });
        match request {
            Request::NoResume => self.memory.end_lineage(),
            Request::CleanMode => {
                self.memory.end_lineage();
                self.memory.forget_cache(&world);
                self.memory.may_resume_clean_run = true;
            }
            Request::Retry(task) => self.memory.invalidate(task),
            _ => {}
        }
        clean
    }

    fn foretell_and_run(&self, arguments: &str) -> Ran {
        let dry_run =
            self.user.weaver(&arguments.replace(" --replay", "").replace("--json", "--json -n"));
        let ran = self.user.weaver(arguments);
        if ran.code != Some(5) && self.can_foretell {
            ran.follows(&dry_run.ok());
        }
        ran
    }

    fn strike(&mut self, random: &mut Rng, arguments: &str, strike: Strike) -> Ran {
        let project = self.machine.project();
        let mut live = Live::of(project, &mut self.user.command(arguments));
        live.until(random.usize(0..2 * self.user.world.tasks.len()), "\"event\"");
        std::thread::sleep(Duration::from_micros(random.u64(0..6000)));
        let ran = match strike {
            Strike::Kill => live.kill(),
            Strike::Terminate => live.terminate(),
            Strike::PowerCut => self.machine.cut_power(live),
        };
        if strike == Strike::PowerCut {
            self.user.recover_from_power_cut();
        }
        // The guardian holds the lock until the tasks have ended.
        if let Ok(lock) = std::fs::File::open(project.path(".weaver/lock")) {
            lock.lock().unwrap();
        }
        if !matches!(ran.code, Some(0 | 1 | 5)) {
            self.strikes.push(strike);
        }
        ran
    }

    fn take_log(&self) -> Vec<(Action, u64)> {
        let (project, path) = (self.machine.project(), format!("../{NOTES}/log"));
        let log = project.peek(&path);
        project.write(&path, "");
        let lines = log.lines().map(|line| line.split_once(' ').unwrap());
        lines.filter_map(|(name, sum)| Some((Action::named(name)?, sum.parse().unwrap()))).collect()
    }

    fn note_ending(&mut self, request: Request, ran: &Ran) {
        self.is_in_doubt = ran.code == Some(5);
        // A run that has recorded its completion is complete, even if it is struck before it says so.
        let status = self.user.weaver("status --json");
        let is_complete = status.code == Some(0) && status.json()["status"] == "completed";
        if is_complete {
            self.memory.may_resume_clean_run &=
                matches!(request, Request::Target(_) | Request::Shard(_)) || ran.code != Some(0);
            self.memory.end_lineage();
        }
        let has_record = !ran.events("run_started").is_empty();
        self.unfinished = (has_record && !is_complete).then_some(request);
    }
}

fn summary(ran: &Ran) -> String {
    let events = ran.stdout.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let line = |event: Value| {
        let fields = ["event", "task", "item", "outcome", "reason", "message"];
        format!("    {}\n", fields.map(|it| event[it].as_str().unwrap_or_default()).join(" "))
    };
    format!("{}{}    exit {:?}\n", events.map(line).collect::<String>(), ran.stderr, ran.code)
}
