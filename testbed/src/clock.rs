//! A wall clock that can be stepped, and an NTP server that knows better.

use std::{net::UdpSocket, path::PathBuf, process::Command};

use crate::{Launch, Plane, Process, assets, eventually, free_port};

/// The wall clock of one controller. Its monotonic clock, and every other process's, is left alone.
pub struct WallClock(PathBuf);

impl WallClock {
    pub fn new(plane: &Plane, offset: &str) -> Self {
        let clock = Self(plane.scratch("faketime"));
        clock.set(offset);
        clock
    }

    /// Seconds from the true time, with a sign.
    pub fn set(&self, offset: &str) {
        let draft = self.0.with_extension("new");
        std::fs::write(&draft, offset).unwrap();
        std::fs::rename(draft, &self.0).unwrap();
    }

    pub fn drive<'a>(&self, launch: Launch<'a>) -> Launch<'a> {
        let launch =
            launch.env("LD_PRELOAD", assets("debian").join("libfaketime.so.1")).env("FAKETIME_TIMESTAMP_FILE", &self.0);
        launch.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }
}

/// A real NTP server that tells the true time and leaves the machine's clock alone. Returns its address too.
pub fn chrony(plane: &Plane) -> (Process, String) {
    let port = free_port();
    let user = String::from_utf8(Command::new("id").arg("-un").output().unwrap().stdout).unwrap();
    let mut command = Command::new(assets("debian").join("chronyd"));
    command.args([
        "-x",
        "-d",
        "-U",
        "-4",
        "-u",
        user.trim(),
        "bindaddress 127.0.0.1",
        "allow 127.0.0.1",
        "local stratum 8",
        "cmdport 0",
        "bindcmdaddress /",
    ]);
    command.arg(format!("port {port}")).arg(format!("pidfile {}", plane.scratch("pid").display()));
    let (process, address) = (Process::spawn(&mut command, &plane.scratch("chrony.log")), format!("127.0.0.1:{port}"));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    let mut packet = [0; 48];
    eventually("chrony answers", || {
        packet[0] = 0x23;
        socket.send_to(&packet, &address).is_ok() && socket.recv(&mut packet).is_ok()
    });
    (process, address)
}
