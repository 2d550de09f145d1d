//! A command that runs on a terminal, so that it asks its questions.

use std::{
    fs::File,
    io::Write,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use crate::{Plane, Runner, wait_for};

const ON_A_TERMINAL: &str = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";

pub struct Terminal {
    child: Child,
    screen: PathBuf,
}

impl Terminal {
    pub fn start(plane: &Plane, runner: &Runner, arguments: &str) -> Self {
        let (inner, screen) = (runner.command(), plane.scratch("screen"));
        let mut command = Command::new("python3");
        command.args(["-c", ON_A_TERMINAL]).arg(inner.get_program()).args(arguments.split_whitespace());
        command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let child = command.stdin(Stdio::piped()).stdout(File::create(&screen).unwrap()).spawn().unwrap();
        Self { child, screen }
    }

    /// All that it has shown, with each run of white space as one space.
    fn text(&self) -> String {
        std::fs::read_to_string(&self.screen).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// Waits until it has shown `words`, and returns all that it has shown.
    #[track_caller]
    pub fn shows(&self, words: &str) -> String {
        wait_for(&format!("the terminal shows {words:?}"), || Some(self.text()).filter(|text| text.contains(words)))
    }

    /// Types a line, and returns the exit code and all that was shown.
    #[track_caller]
    pub fn answer(mut self, line: &str) -> (i32, String) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        let status = wait_for("the command ends", || self.child.try_wait().unwrap());
        (status.code().unwrap(), self.text())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- a terminal shows\n{}", self.text());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
