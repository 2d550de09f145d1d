//! A requester writes at random, between an administrator's revocations, syncs and prunes. `SEED=N` runs another seed.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use super::{hold, manifest, policy, sad, stored, sync};
use crate::scene::Scene;

const STEPS: usize = 250;
/// The delegations in git: each one's name, kubectl's flags, and the resource that it lends.
const IN_GIT: [(&str, &str, &str); 2] =
    [("client", "", "services"), ("server", "--server-side --field-manager=argo", "configmaps")];

const SPECS: [&str; 16] = [
    "revoked: true",
    "suspend: true",
    "suspend: null",
    "revokedSubjects: null",
    "revokedSubjects: []",
    "revokedSubjects: [{kind: User, name: $-bob}]",
    "revokedSubjects: [{kind: User, name: $-alice}]",
    "destinationSubjects: [{kind: User, name: $-alice}]",
    "destinationSubjects: [{kind: User, name: nobody}]",
    "destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}]",
    "namespaces: [$, $-b]",
    "namespaces: null",
    "deletionTime: 2h",
    "deletionTime: 1h",
    "reason: other",
    "reason: null",
];
const METADATA: [&str; 12] = [
    "labels: {app: shop}",
    "labels: null",
    "annotations: null",
    "annotations: {note: hello}",
    "annotations: {authz.sad/accept: again}",
    "annotations: {authz.sad/restore-point: null}",
    r#"annotations: {kubectl.kubernetes.io/last-applied-configuration: '{"spec": {"revokedSubjects": [], "revoked": false}}'}"#,
    "finalizers: null",
    "finalizers: [example.com/keep]",
    "ownerReferences: [{apiVersion: v1, kind: ConfigMap, name: gone, uid: gone}]",
    "managedFields: [{}]",
    "managedFields: [{manager: hers, operation: Apply, apiVersion: authz.sad/v1alpha1, fieldsType: FieldsV1, fieldsV1: {'f:spec': {'f:namespaces': {}}}}]",
];

/// What is true by the administrator's and the approver's acts alone.
struct Story<'a> {
    s: &'a Scene,
    random: Rng,
    is_revoked_in_git: bool,
    git_has_b: bool,
    /// The names of her requests since she was last revoked.
    hers: Vec<String>,
    made: usize,
    /// Each of those that was approved, and whether an approval of it ever included `$-b`.
    approved: BTreeMap<String, bool>,
    /// How often each kind of thing has happened.
    tally: BTreeMap<&'static str, usize>,
}

impl Story<'_> {
    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    fn sync(&self, flags: &str) {
        let s = self.s;
        for (name, how, _) in IN_GIT {
            let to = "destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}]";
            let places = if self.git_has_b { ", namespaces: [$, $-b]" } else { "" };
            let mut manifest =
                s.delegation(name, &format!("{{originSubject: {{kind: Role, name: {name}}}, {to}{places}}}"));
            manifest["metadata"]["labels"] = json!({"app": "shop"});
            sync(s, &format!("{how} {}", if how.is_empty() { s.text(flags) } else { String::new() }), &manifest);
        }
    }

    fn she_writes(&mut self) {
        let (s, alice) = (self.s, self.s.user("$-alice"));
        let spec = s.yaml(&format!("{{{}}}", self.random.choice(SPECS).unwrap()));
        let metadata = s.yaml(&format!("{{{}}}", self.random.choice(METADATA).unwrap()));
        let change = match self.random.usize(..4) {
            0 => json!({"metadata": metadata}),
            1 => json!({"metadata": metadata, "spec": spec}),
            _ => json!({"spec": spec}),
        };
        let with_change = |mut object: Value| {
            for part in ["metadata", "spec"] {
                let fields = change[part].as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
                fields.for_each(|(field, value)| object[part][field] = value.clone());
            }
            object
        };
        let others = ["client", "server", "his"].map(String::from);
        let is_own = self.random.bool() && !self.hers.is_empty();
        let name = self.random.choice(if is_own { &self.hers[..] } else { &others }).unwrap();
        let target = s.object("SubjectAccessDelegation", name, "{}");
        let written = match self.random.usize(..8) {
            0 => return self.she_creates(&with_change),
            1 => alice.try_apply(&with_change(target), self.random.choice(["hers", "argo", "sad"]).unwrap()),
            _ => alice.try_patch(&target, &change),
        };
        self.count(if written.is_ok() { "edit accepted" } else { "edit refused" });
    }

    fn she_creates(&mut self, with_change: &dyn Fn(Value) -> Value) {
        self.made += 1;
        let name = format!("hers-{}", self.made);
        let draft = match self.random.usize(..4) {
            0 => self.s.delegation(&name, "{destinationSubjects: [{kind: User, name: $-alice}]}"),
            1 => with_change(manifest(self.s, "alice", &name, "{}")),
            _ => manifest(self.s, "alice", &name, "{}"),
        };
        if self.s.user("$-alice").try_create(&draft).is_ok() {
            self.hers.push(name);
        }
    }

    fn the_lead_approves(&mut self) {
        self.she_creates(&|draft| draft);
        let Some(name) = self.hers.last().cloned() else { return };
        if sad(self.s, "lead", &format!("approve {name}")).code == 0 {
            let has_b = stored(self.s, &name)["spec"]["namespaces"].is_array();
            *self.approved.entry(name).or_default() |= has_b;
            self.s.allowed("$-alice");
            self.count("approval");
        }
    }

    fn the_administrator_acts(&mut self) {
        let s = self.s;
        match self.random.usize(..6) {
            0 | 1 => {
                sad(s, "admin", "revoke --subject $-alice").ok();
                // Her requests stay within her reach, to be written to again.
                self.hers.drain(..self.hers.len().saturating_sub(2));
                self.approved.clear();
                self.is_revoked_in_git = true;
                self.count("revocation");
            }
            2 => {
                self.git_has_b = self.random.bool();
                self.sync("");
                self.count("sync");
            }
            3 => {
                sad(s, "admin", "prune --older-than 0s").ok();
                self.hers.retain(|name| s.admin.reread(&s.object("SubjectAccessDelegation", name, "{}")).is_some());
                self.sync("-n $ --prune -l app=shop --prune-allowlist=authz.sad/v1alpha1/SubjectAccessDelegation");
                self.count("prune");
            }
            4 if self.is_revoked_in_git => {
                IN_GIT.iter().for_each(|(name, ..)| drop(s.patch(&stored(s, name), "spec: {revokedSubjects: null}")));
                self.is_revoked_in_git = false;
                self.sync("");
            }
            _ => self.sync(""),
        }
    }

    /// Asks the authorizer, once the controller has acted on everything.
    fn check(&self) {
        let s = self.s;
        for delegation in s.admin.list(&s.text("/apis/authz.sad/v1alpha1/namespaces/$/subjectaccessdelegations")) {
            s.status(&delegation);
        }
        let expect = |question: &str, holds: bool| if holds { s.allowed(question) } else { s.denied(question) };
        for (_, _, resource) in IN_GIT {
            expect(&format!("$-bob get {resource}"), true);
            expect(&format!("$-bob get {resource} $-b"), self.git_has_b);
            expect(&format!("$-alice get {resource}"), !self.is_revoked_in_git);
            expect(&format!("$-alice get {resource} $-b"), self.git_has_b && !self.is_revoked_in_git);
        }
        assert!(s.can("$-bob"));
        if self.approved.is_empty() {
            s.denied("$-alice");
        }
        if !self.approved.values().any(|has_b| *has_b) {
            s.denied("$-alice $-b");
        }
        for name in &self.hers {
            let lends = !s.copies(&stored(s, name)).is_empty();
            assert!(!lends || self.approved.contains_key(name), "{name} lends, and was not approved");
        }
    }
}

#[test]
fn she_never_holds_what_was_not_approved_or_was_revoked_and_nobody_else_loses_anything() {
    let s = Scene::shared();
    let seed = std::env::var("SEED").map_or(26, |seed| seed.parse().unwrap());
    s.namespace("$-b");
    policy(&s, "--namespaces $,$-b");
    for (name, _, resource) in IN_GIT {
        ["$", "$-b"].iter().for_each(|place| drop(s.role(&format!("{place}/{name}"), "get", resource)));
    }
    hold(&s, "bob", "his");
    let mut story = Story {
        s: &s,
        random: Rng::with_seed(seed),
        is_revoked_in_git: false,
        git_has_b: true,
        hers: Vec::new(),
        made: 0,
        approved: BTreeMap::new(),
        tally: BTreeMap::new(),
    };
    story.sync("");
    s.allowed("$-bob get configmaps");
    let bobs_request = s.copies(&stored(&s, "his"));
    for _ in 0..STEPS {
        match story.random.usize(..100) {
            0..6 => story.the_lead_approves(),
            6..18 => {
                story.the_administrator_acts();
                story.check();
            }
            _ => story.she_writes(),
        }
    }
    story.sync("");
    story.check();
    assert_eq!(s.copies(&stored(&s, "his")), bobs_request);
    println!("seed {seed}: {:?}", story.tally);
    assert_eq!(story.tally.len(), 6, "some kind of step never happened");
}
