//! A clock that is stepped, and NTP servers good and bad.

use std::net::UdpSocket;

use testbed::{Controller, WallClock, chrony, eventually};

use crate::{outages::creations, scene::Scene};

fn offset(controller: &Controller) -> f64 {
    controller.metric("sad_clock_offset_seconds").round()
}

#[test]
fn a_step_forward_closes_and_opens_what_is_now_due() {
    let s = Scene::alone();
    let clock = WallClock::new(&s.plane, "+0");
    let _controller = clock.drive(s.launch()).start();
    s.lend("closing", "{deletionTime: 10m}");
    s.lend("passing", "{triggers: [{kind: Time, value: 10m}], deletionTime: 10m}");
    s.lend("opening", "{triggers: [{kind: Time, value: 50m}]}");
    clock.set("+3600");
    s.denied("$-closing");
    s.allowed("$-opening");
    assert_eq!(creations(&s, "passing"), 0);
}

#[test]
fn a_step_back_reopens_nothing_and_lengthens_nothing() {
    let s = Scene::alone();
    let clock = WallClock::new(&s.plane, "+0");
    let controller = clock.drive(s.launch()).start();
    s.phase(&s.lend("closed", "{deletionTime: 1s}"), "Completed");
    let open = s.lend("open", "{deletionTime: 5s}");
    s.lend("lasting", "{}");
    clock.set("-3600");
    controller.wait_for_log("the clock was stepped");
    s.phase(&open, "Completed");
    s.denied("$-open");
    assert!(s.can("$-lasting") && creations(&s, "lasting") == 1);
    controller.stop();
    let _controller = clock.drive(s.launch()).start();
    s.lend("later", "{}");
    assert_eq!([creations(&s, "closed"), creations(&s, "open")], [1, 1]);
}

#[test]
fn a_clock_that_is_far_from_the_api_servers_neither_delays_grants_nor_ages_events() {
    let s = Scene::alone();
    for (name, offset) in [("behind", "-3600"), ("ahead", "+3600")] {
        let controller = WallClock::new(&s.plane, offset).drive(s.launch()).start();
        s.barrier("Pod");
        s.lend(name, &format!("{{triggers: [{{kind: AddPod, value: {name}}}], deletionTime: 1m}}"));
        s.thing("Pod", name);
        s.allowed(&format!("$-{name}"));
        assert_eq!(controller.metric("sad_errors_total{action=\"grant\"}"), 0.0);
    }
}

#[test]
fn ntp_corrects_a_wrong_clock_whatever_the_other_servers_do() {
    let s = Scene::alone();
    let (mut server, good) = chrony(&s.plane);
    let [silent, garbled] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let hosts = format!("--ntp-hosts={},{good},{}", silent.local_addr().unwrap(), garbled.local_addr().unwrap());
    std::thread::spawn(move || {
        for reply in [&[0xff; 48][..], b"nonsense"].into_iter().cycle().take(20) {
            garbled.send_to(reply, garbled.recv_from(&mut [0; 64]).unwrap().1).unwrap();
        }
    });
    let clock = WallClock::new(&s.plane, "-200");
    let controller = clock.drive(s.launch()).with(&hosts).start();
    assert_eq!((offset(&controller), controller.metric("sad_ntp_servers_used")), (200.0, 1.0));
    let delegation = s.lend("alice", &format!("{{notAfter: '{}'}}", crate::scene::in_seconds(3)));
    s.allowed("$-alice");
    s.phase(&delegation, "Completed");
    s.denied("$-alice");

    clock.set("-100");
    eventually("it is measured again", || offset(&controller) == 100.0);
    server.kill();
    clock.set("-90");
    eventually("no server answers", || controller.metric("sad_ntp_servers_used") == 0.0);
    assert_eq!(offset(&controller), 100.0);
}

#[test]
fn an_offset_past_the_limit_is_ignored_and_reported() {
    let s = Scene::alone();
    let (_server, address) = chrony(&s.plane);
    let controller = WallClock::new(&s.plane, "+600").drive(s.launch()).with(&format!("--ntp-hosts={address}")).start();
    assert_eq!((offset(&controller), controller.metric("sad_ntp_servers_ignored")), (0.0, 1.0));
    controller.wait_for_log("--max-clock-offset");
    s.lend("alice", "{}");
    s.allowed("$-alice");
}

#[test]
fn a_step_that_ntp_undoes_opens_nothing_and_uses_up_nothing() {
    let s = Scene::alone();
    let ((_server, good), silent) = (chrony(&s.plane), UdpSocket::bind("127.0.0.1:0").unwrap());
    let clock = WallClock::new(&s.plane, "+0");
    let controller =
        clock.drive(s.launch()).with(&format!("--ntp-hosts={good},{}", silent.local_addr().unwrap())).start();
    let open = s.lend("open", "{deletionTime: 3m}");
    let later = s.lend("later", "{triggers: [{kind: Time, value: 3m}]}");
    clock.set("+200");
    eventually("it is measured again", || offset(&controller) == -200.0);
    s.barrier("Pod");
    s.allowed("$-open");
    assert!(s.status(&open)["phase"] == "Active" && s.status(&later)["phase"] == "Waiting");
    assert_eq!(creations(&s, "later"), 0);
}
