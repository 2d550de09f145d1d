use serde_json::{Value, json};

use super::*;
use crate::{
    cluster::{
        finished::WireDelegation,
        watch::{Update, Wire},
    },
    controller::parts::{guard::GuardWatch, site::Site, sites::Holdings, testing::*},
    engine::when::state::Stage,
};

/// One delegation, and as much of an API server as stores what is written of it.
struct Rig {
    delegations: Delegations,
    object: Value,
    now: u64,
}

impl Rig {
    fn new(overlay: Value) -> Self {
        let metrics = Arc::new(Metrics::new());
        let delegations =
            Delegations::new(&Settings::default(), Sealer::new("key"), Quarantine::default(), metrics, Arc::default());
        let mut rig = Self { delegations, object: lending(overlay), now: 0 };
        rig.deliver();
        rig
    }

    fn deliver(&mut self) {
        self.object["metadata"]["resourceVersion"] = json!((stored(&self.object).metadata.version() + 1).to_string());
        let mut wire = WireDelegation::from(stored(&self.object));
        wire.read_seal(&Sealer::new("key"));
        self.delegations.on_update(Update::Modified(wire.keep()), &time(self.now), None);
    }

    /// Decides it, and stores each write that it then needs. Returns how many those were.
    fn settle(&mut self, now: u64) -> usize {
        let (hub, uid, clock) = (Site::new(Default::default(), None), Uid::from("d"), time(now));
        let (entry, usage) = self.delegations.with_usage(&uid).unwrap();
        let permit = entry.admit(&mut GuardWatch::new(None, true));
        let facts = Facts {
            remotes: Vec::new(),
            permit,
            standing: Default::default(),
            snapshot: hub.snapshot(),
            bindings: &hub.bindings,
            now: clock.now(),
        };
        let decision = entry.decide(facts, usage);
        entry.conclude(decision, None, false, usage, clock.now());
        let nothing = Holdings { held: Vec::new(), clusters: Vec::new(), failures: Vec::new() };
        self.delegations.entries.get_mut(&uid).unwrap().report(&nothing, &self.delegations.metrics, clock.now());
        self.now = now;
        let mut writes = 0;
        while let Ok(StatusWrite { body, receipt, .. }) = self.delegations.next_write(&uid, true, at(now)) {
            match body {
                StatusBody::Status(body) => self.object["status"] = body["status"].clone(),
                StatusBody::Metadata(body) => {
                    self.object["metadata"]["annotations"] = body["metadata"]["annotations"].clone()
                }
                StatusBody::Contested(_) => unreachable!(),
            }
            self.deliver();
            self.delegations.on_written(receipt, Some(Ok(stored(&self.object))), &clock, None);
            writes += 1;
        }
        writes
    }

    fn finished(&self) -> Option<Phase> {
        self.delegations.finished_phase(&"d".into()).filter(|_| self.delegations.entries.is_empty())
    }
}

#[test]
fn it_is_archived_only_once_its_restore_point_is_stored_and_still_counts() {
    let mut rig = Rig::new(json!({}));
    assert_eq!((rig.settle(0), rig.settle(1_000), rig.finished()), (2, 0, None));
    assert_eq!((rig.settle(60_000), rig.finished()), (2, Some(Phase::Completed)));
    assert!(rig.delegations.metrics.encode().unwrap().contains("sad_delegations{phase=\"Completed\"} 1"));
    rig.delegations.on_update(listed(Vec::new()), &time(61_000), None);
    assert!(rig.delegations.metrics.encode().unwrap().contains("sad_delegations{phase=\"Completed\"} 0"));
}

#[test]
fn an_old_status_that_is_put_back_does_not_undo_a_revocation() {
    let mut rig = Rig::new(json!({}));
    rig.settle(0);
    let open = rig.object.clone();
    (rig.object["spec"]["revoked"], rig.object["metadata"]["generation"]) = (json!(true), json!(2));
    rig.deliver();
    rig.settle(1_000);
    assert_eq!(rig.finished(), Some(Phase::Revoked));
    (rig.object["spec"], rig.object["status"]) = (open["spec"].clone(), open["status"].clone());
    rig.deliver();
    assert_eq!(rig.delegations.get(&"d".into()).unwrap().memory.state.stage, Stage::Revoked);
    rig.settle(2_000);
    assert_eq!(rig.object["status"]["phase"], "Revoked");
}

#[test]
fn a_finished_status_whose_words_are_changed_is_read_and_written_again() {
    let mut rig = Rig::new(json!({"revoked": true}));
    rig.settle(0);
    for forged in [false, true] {
        if forged {
            rig.object["status"]["phase"] = json!("Completed");
            rig.deliver();
        } else {
            rig.delegations.request_load(&"d".into());
        }
        let (uid, _) = rig.delegations.next_load().unwrap();
        rig.delegations.on_loaded(&uid, Ok(Some(stored(&rig.object))), &time(1_000));
        assert_eq!((rig.settle(1_000), rig.finished()), (forged.into(), Some(Phase::Revoked)));
    }
    assert!(rig.delegations.next_load().is_none());
}

#[test]
fn a_status_with_no_seal_of_ours_is_never_finished() {
    let mut rig = Rig::new(json!({"revoked": true}));
    rig.settle(0);
    assert!(crate::cluster::finished::Finished::of(&stored(&rig.object), &Sealer::new("another")).is_none());
}

#[test]
fn a_finished_delegation_holds_well_under_a_kibibyte() {
    let mut rig = Rig::new(json!({"reason": "x".repeat(1_000)}));
    rig.settle(0);
    rig.settle(60_000);
    let held = allocation_counter::measure(|| {
        for index in 0..1_000 {
            let (uid, status) = (format!("{index:036}"), &mut rig.object["status"]);
            status["seal"] = json!(Sealer::new("key").seal(&uid, 1, status["checkpoint"].as_str().unwrap()));
            rig.object["metadata"]["uid"] = json!(uid);
            rig.deliver();
        }
    });
    assert!(rig.delegations.count() == 1_001 && held.bytes_max < 800_000, "{held:?}");
}

#[test]
fn a_kind_is_needed_for_as_long_as_some_delegation_watches_it() {
    let mut rig = Rig::new(json!({"triggers": [{"kind": "AddPod", "value": "web"}]}));
    rig.delegations.review_kinds(&"d".into());
    assert_eq!(rig.delegations.take_news().kinds, [(ObjectKind::Pod, true)]);
    rig.delegations.on_update(listed(Vec::new()), &time(0), None);
    let news = rig.delegations.take_news();
    assert_eq!((news.kinds, news.dropped.len()), (vec![(ObjectKind::Pod, false)], 1));
}
