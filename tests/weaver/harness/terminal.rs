//! A shell with job control on a pseudo-terminal, at which a test types as a person would.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcgetattr, tcsetwinsize};

use super::Project;

/// Dropped, its shell is killed, which hangs up on the job in the foreground.
pub struct Terminal {
    master: File,
    shell: Child,
    output: Arc<Mutex<Vec<u8>>>,
    /// How much of that [`Self::shows`] has gone past.
    seen: usize,
}

impl Terminal {
    pub fn new(project: &Project) -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let name = ptsname(&master, Vec::new()).unwrap();
        let slave = || rustix::fs::open(&*name, flags, Mode::empty()).unwrap();
        // A test runner in the background may have these signals ignored.
        let arguments =
            ["--default-signal", "TERM=xterm", "PS1=ready$ ", "setsid", "--ctty", "sh", "-i"];
        let shell = project
            .program("env")
            .args(arguments)
            .stdin(slave())
            .stdout(slave())
            .stderr(slave())
            .spawn()
            .unwrap();
        let (master, output) = (File::from(master), Arc::<Mutex<Vec<u8>>>::default());
        let (mut reader, sink) = (master.try_clone().unwrap(), output.clone());
        std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(count @ 1..) = reader.read(&mut chunk) {
                sink.lock().unwrap().extend_from_slice(&chunk[..count]);
            }
        });
        let mut terminal = Self { master, shell, output, seen: 0 };
        terminal.resize(24, 100).shows("ready$ ");
        terminal
    }

    pub fn types(&mut self, keys: &str) -> &mut Self {
        self.master.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Waits for the text to come after all that has been waited for, and returns what came before it.
    #[track_caller]
    pub fn shows(&mut self, text: &str) -> String {
        let started = Instant::now();
        loop {
            let output = self.output.lock().unwrap()[self.seen..].to_vec();
            if let Some(at) = output.windows(text.len()).position(|it| it == text.as_bytes()) {
                self.seen += at + text.len();
                return String::from_utf8_lossy(&output[..at]).into_owned();
            }
            let output = String::from_utf8_lossy(&output);
            assert!(started.elapsed() < Duration::from_secs(60), "no {text:?} in {output:?}");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits for the prompt, checks the last command's exit code, and returns what came before.
    #[track_caller]
    pub fn ends_with_code(&mut self, code: i32) -> String {
        let output = self.shows("ready$ ");
        self.types("echo \"code\"=$?\n").shows("code=");
        assert_eq!(self.shows("\r\n"), code.to_string(), "{output}");
        self.shows("ready$ ");
        output
    }

    pub fn resize(&mut self, rows: u16, columns: u16) -> &mut Self {
        let size = Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        tcsetwinsize(&self.master, size).unwrap();
        self
    }

    pub fn modes(&self) -> String {
        let modes = tcgetattr(&self.master).unwrap();
        format!("{:?} {:?} {:?}", modes.input_modes, modes.output_modes, modes.local_modes)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
    }
}
