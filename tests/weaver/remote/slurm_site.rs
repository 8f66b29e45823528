//! A real Slurm cluster, started for one test on loopback and ended with it.

use super::servers::Daemon;
use crate::harness::*;

/// Two nodes of two CPUs and a stand-in for a GPU each. The partition `urgent` preempts jobs of
/// the default one.
pub struct Slurm {
    controller: Option<Daemon>,
    daemons: Vec<Daemon>,
    /// Its commands reach this cluster.
    pub home: Project,
    pub conf: String,
}

impl Slurm {
    /// `more` is added to `slurm.conf`, with `DIR` for the cluster's folder. If it enforces limits, the
    /// cluster gets an accounting database.
    pub fn start(more: &str) -> Self {
        let home = Project::empty();
        let (dir, [port, n1, n2, accounting]) =
            (home.home.path().display().to_string(), [(); 4].map(|()| free_port()));
        let conf = format!("{dir}/slurm.conf");
        let home = home.with("SLURM_CONF", &conf);
        let node = |name, port| {
            format!(
                "NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port} CPUs=2 RealMemory=1000 Gres=gpu:1"
            )
        };
        let mut settings = format!(
            "ClusterName=test SlurmctldHost=localhost(127.0.0.1) SlurmctldPort={port} MailProg=/bin/true KillWait=2
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny AuthInfo=socket={dir}/munge.sock
            StateSaveLocation={dir}/state SlurmdSpoolDir={dir}/%n SlurmctldPidFile={dir}/pid SlurmdPidFile={dir}/%n.pid
            ProctrackType=proctrack/linuxproc SelectType=select/cons_tres SelectTypeParameters=CR_CPU
            SchedulerParameters=batch_sched_delay=0,sched_min_interval=0 SlurmdParameters=config_overrides
            PreemptType=preempt/partition_prio PreemptMode=CANCEL GresTypes=gpu {}",
            more.replace("DIR", &dir)
        );
        let has_accounting = more.contains("AccountingStorageEnforce");
        if has_accounting {
            settings += &format!(
                " AccountingStorageType=accounting_storage/slurmdbd AccountingStorageHost=127.0.0.1
                AccountingStoragePort={accounting} AccountingStoragePass={dir}/munge.sock"
            );
        }
        let partitions = "PartitionName=main Nodes=ALL Default=YES\nPartitionName=urgent Nodes=ALL PriorityTier=9 PreemptMode=OFF";
        let settings = settings.split_whitespace().collect::<Vec<_>>().join("\n");
        home.write(
            "../slurm.conf",
            format!("{settings}\n{}\n{}\n{partitions}\n", node("n1", n1), node("n2", n2)),
        );
        home.sh("cd; chmod 755 .; mkdir state n1 n2; /usr/sbin/mungekey -c -k munge.key; cp munge.key jwt.key");
        home.write("../gres.conf", "Name=gpu File=/dev/null\n");
        let mut own = Self { controller: None, daemons: Vec::new(), home, conf };
        let files =
            ["key", "pid", "seed"].map(|it| format!("--{it}-file={dir}/munge.{it}")).join(" ");
        own.add(&format!("munged --foreground --force --socket={dir}/munge.sock {files}"));
        eventually("munge", || own.home.exists("../munge.sock"));
        if has_accounting {
            own.start_accounting(&dir, accounting);
        }
        own.add("slurmd -D -N n1");
        own.add("slurmd -D -N n2");
        own.start_controller("");
        own.until("sinfo -h -N -p main -o %T", "idle\nidle\n");
        own
    }

    fn start_accounting(&mut self, dir: &str, port: u16) {
        let database = free_port();
        self.home.sh("mariadb-install-db --no-defaults --user=root --datadir=$HOME/db --innodb-log-file-size=8M");
        self.add(&format!(
            "mariadbd --no-defaults --user=root --datadir={dir}/db --socket={dir}/db.sock --skip-grant-tables \
            --bind-address=127.0.0.1 --port={database} --innodb-flush-log-at-trx-commit=0 --innodb-log-file-size=8M"
        ));
        self.until("mariadb --no-defaults -S ~/db.sock -NBe 'select 1' 2> /dev/null", "1\n");
        let settings = format!(
            "AuthInfo=socket={dir}/munge.sock DbdHost=localhost DbdAddr=127.0.0.1 DbdPort={port} PidFile={dir}/dbd.pid
            CommunicationParameters=NoInAddrAny StorageType=accounting_storage/mysql StorageHost=127.0.0.1 StoragePort={database}"
        );
        let settings = Vec::from_iter(settings.split_whitespace()).join("\n");
        self.home.write("../slurmdbd.conf", settings + "\n").sh("chmod 600 ~/slurmdbd.conf");
        self.add("slurmdbd -D");
        self.until("sacctmgr -i add cluster test > /dev/null 2>&1 || true; sacctmgr -nP list cluster format=cluster", "test\n");
    }

    /// As a crash would.
    pub fn kill_controller(&mut self) {
        self.controller = None;
    }

    pub fn start_controller(&mut self, flags: &str) {
        self.controller = Some(self.daemon(&format!("slurmctld -D {flags}")));
    }

    fn add(&mut self, line: &str) {
        self.daemons.push(self.daemon(line));
    }

    fn daemon(&self, line: &str) -> Daemon {
        let mut words = line.split_whitespace();
        let mut command = self.home.program(&format!("/usr/sbin/{}", words.next().unwrap()));
        Daemon::start(&self.home, command.args(words))
    }

    /// Waits until a command prints this.
    #[track_caller]
    pub fn until(&self, script: &str, wanted: &str) {
        eventually(script, || {
            std::thread::sleep(std::time::Duration::from_millis(50));
            self.home.sh(&format!("{script} || true")) == wanted
        });
    }
}

impl Drop for Slurm {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = "sinfo -N -p main -o '%N %T %E' 2>&1; uniq server.log | tail -n 25";
            if let Ok(state) = self.home.program("sh").args(["-c", script]).output() {
                eprintln!("Slurm's nodes and log:\n{}", String::from_utf8_lossy(&state.stdout));
            }
        }
        // A job's processes are in no daemon's group.
        let script = "scancel --me; for _ in $(seq 100); do [ -z \"$(squeue -h)\" ] && break; sleep 0.1; done";
        let _ = self.home.program("sh").args(["-c", script]).output();
    }
}
