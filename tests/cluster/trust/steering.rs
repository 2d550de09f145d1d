//! Someone who could not have written a delegation cannot steer what its author's tools do to it.

use serde_json::{Value, json};

use super::{padding, policy, sad, stored, sync};
use crate::{guard::refused, scene::Scene};

const BOTH: &str =
    "destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-patcher}, {kind: User, name: $-bob}]";
const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

/// A requester, and someone who may patch without being one.
fn borrowers(s: &Scene) -> [testbed::Client; 2] {
    policy(s, "");
    [s.user("$-alice"), s.patcher("$-patcher")]
}

#[test]
fn a_client_side_sync_undoes_no_revocation() {
    let s = Scene::shared();
    let borrowers = borrowers(&s);
    let mut manifest = s.delegation("shared", &format!("{{{BOTH}}}"));
    manifest["metadata"]["labels"] = json!({"app": "shop"});
    sync(&s, "", &manifest);
    s.allowed("$-alice");
    ["$-alice", "$-patcher"].iter().for_each(|who| drop(sad(&s, "admin", &format!("revoke --subject {who}")).ok()));
    let mut forged = manifest.clone();
    forged["spec"]["revokedSubjects"] = json!([]);
    let patches = [
        json!({"metadata": {"annotations": {LAST_APPLIED: forged.to_string()}}}),
        json!({"metadata": {"annotations": {LAST_APPLIED: null}}, "spec": {"revoked": true}}),
        s.yaml("metadata: {annotations: {argocd.argoproj.io/sync-options: Replace=true}}"),
        s.yaml("metadata: {labels: {kustomize.toolkit.fluxcd.io/reconcile: disabled}}"),
        s.yaml("metadata: {labels: {app: other}}"),
        s.yaml("metadata: {labels: {app: null}}"),
        s.yaml("metadata: {finalizers: [example.com/keep]}"),
        s.yaml("metadata: {managedFields: [{}]}"),
    ];
    for borrower in &borrowers {
        patches.iter().for_each(|patch| refused(borrower.try_patch(&manifest, patch), ""));
        // The API server would copy this into the annotation.
        let revoked = "spec: {revokedSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-patcher}, {kind: User, name: x}]}";
        refused(borrower.try_apply(&s.object("SubjectAccessDelegation", "shared", revoked), "kubectl"), "");
    }
    sync(&s, "", &manifest);
    s.status(&manifest);
    assert!(!s.can("$-alice") && !s.can("$-patcher") && s.can("$-bob"));
}

#[test]
fn a_server_side_sync_removes_what_git_drops_and_undoes_no_revocation() {
    let s = Scene::shared();
    let borrowers = borrowers(&s);
    s.namespace("$-b");
    let mut manifest = s.delegation("shared", &format!("{{{BOTH}, namespaces: [$, $-b]}}"));
    let sync = |manifest: &Value| sync(&s, "--server-side --field-manager=argo", manifest);
    sync(&manifest);
    s.allowed("$-alice $-b");
    let part = |spec: &str| s.object("SubjectAccessDelegation", "shared", &format!("spec: {{{spec}}}"));
    let mut with_a_revocation = manifest.clone();
    with_a_revocation["spec"]["revokedSubjects"] = s.yaml("[{kind: User, name: nobody}]");
    let mut disowned = stored(&s, "shared")["metadata"]["managedFields"].take();
    for entry in disowned.as_array_mut().unwrap() {
        entry["fieldsV1"].get_mut("f:spec").and_then(Value::as_object_mut).map(|owned| owned.remove("f:namespaces"));
    }
    for borrower in &borrowers {
        refused(borrower.try_apply(&part("namespaces: [$, $-b]"), "hers"), "");
        refused(borrower.try_apply(&part(BOTH), "hers"), "");
        // The next sync would take the whole list away again.
        refused(borrower.try_apply(&with_a_revocation, "argo"), "");
        refused(borrower.try_patch(&manifest, &json!({"metadata": {"managedFields": disowned}})), "");
        // `sad prune` would delete it, and the next sync start it afresh.
        refused(borrower.try_patch(&manifest, &s.yaml("{metadata: {managedFields: [{}]}, spec: {revoked: true}}")), "");
    }
    borrowers[1].try_apply(&part("revokedSubjects: [{kind: User, name: $-bob}]"), "responder").unwrap();
    manifest["spec"].as_object_mut().unwrap().remove("namespaces");
    sync(&manifest);
    ["$-alice $-b", "$-patcher $-b", "$-bob"].iter().for_each(|question| s.denied(question));
    assert!(s.can("$-alice"));
    borrowers[1].try_apply(&part("revoked: true"), "another").unwrap();
    s.denied("$-alice");
}

/// A patch that replaces a delegation's `managedFields` with what `change` makes of them.
fn forging(s: &Scene, name: &str, change: impl FnOnce(&mut Vec<Value>)) -> Value {
    let mut entries = stored(s, name)["metadata"]["managedFields"].as_array().unwrap().clone();
    change(&mut entries);
    json!({"metadata": {"managedFields": entries}})
}

#[test]
fn a_forged_record_of_managers_steers_nothing_and_keeps_out_no_revocation() {
    let s = Scene::shared();
    let (patcher, responder) = (s.patcher("$-patcher"), s.patcher("$-responder"));
    let manifests = [("client", ""), ("server", "--server-side --field-manager=flux")].map(|(name, how)| {
        let mut manifest = s.delegation(name, &format!("{{{BOTH}}}"));
        manifest["metadata"]["annotations"] = json!({"kustomize.toolkit.fluxcd.io/prune": "disabled"});
        sync(&s, how, &manifest);
        testbed::eventually("it has our finalizer", || stored(&s, name)["metadata"]["finalizers"].is_array());
        manifest
    });
    let [client, server] = &manifests;
    let is_refused = |object: &Value, patch: Value| refused(patcher.try_patch(object, &patch), "you need `bind`");
    let with = |mut patch: Value, part: &str, more: &str| {
        let more = s.yaml(more);
        more.as_object().unwrap().iter().for_each(|(key, value)| patch[part][key] = value.clone());
        patch
    };
    let is_sync = |entry: &&mut Value| entry["fieldsV1"]["f:spec"]["f:originSubject"].is_object();
    let twin = |field: &'static str| {
        move |entries: &mut Vec<Value>| {
            let mut twin = entries.iter_mut().find(is_sync).unwrap().clone();
            twin[field] = "other".into();
            entries.push(twin);
        }
    };
    for (name, object) in [("client", client), ("server", server)] {
        is_refused(object, forging(&s, name, twin("subresource")));
        is_refused(object, forging(&s, name, twin("manager")));
        is_refused(object, forging(&s, name, |entries| entries.extend(padding("Apply", 30))));
        let crowding = forging(&s, name, |entries| *entries = padding("Apply", 40));
        is_refused(object, with(crowding, "spec", "{suspend: true}"));
        let notes: Value = (0..600).map(|index| (format!("note{index}"), json!(""))).collect();
        is_refused(object, json!({"metadata": {"annotations": notes}}));
        is_refused(
            object,
            s.yaml("{spec: {revoked: true}, metadata: {annotations: {argocd.argoproj.io/sync-options: Force=true}}}"),
        );
    }
    let mut part = s.object("SubjectAccessDelegation", "server", "{}");
    part["metadata"]["annotations"] = server["metadata"]["annotations"].clone();
    refused(patcher.try_apply(&part, "hers"), "you need `bind`");
    is_refused(
        server,
        with(forging(&s, "server", |entries| *entries = padding("Apply", 40)), "spec", "{revoked: true}"),
    );

    // Once the API server has merged the managers, their name is no way to own a revocation.
    patcher.patch(client, &forging(&s, "client", |entries| entries.extend(padding("Update", 10))));
    let narrowing = s.yaml("spec: {revokedSubjects: [{kind: User, name: nobody}]}");
    for manager in ["ancient-changes", "kubectl-client-side-apply"] {
        let path = format!("{}?fieldManager={manager}", testbed::path_of(client).1);
        refused(patcher.call("PATCH", &path, &narrowing), "you need `bind`");
    }
    sad(&s, "responder", "revoke --subject $-patcher").ok();
    s.denied("$-patcher");

    // What is revoked is as hard to steer as before.
    responder.patch(client, &json!({"spec": {"revoked": true}, "metadata": {"annotations": {LAST_APPLIED: "{}"}}}));
    is_refused(client, s.yaml("metadata: {managedFields: [{}]}"));
    is_refused(client, s.yaml("metadata: {finalizers: [example.com/keep]}"));
}

#[test]
fn no_crowd_of_claims_makes_a_revocation_too_costly_to_judge() {
    let s = Scene::shared();
    let (patcher, responder) = (s.patcher("$-patcher"), s.patcher("$-responder"));
    let delegation = s.lend("shared", &format!("{{{BOTH}}}"));
    testbed::eventually("it has our finalizer", || stored(&s, "shared")["metadata"]["finalizers"].is_array());
    // Each entry claims labels that do not exist. The API server merges the oldest two at the next manager's write.
    let claiming = |name: &str| {
        let claims: Value = (0..9_000).map(|index| (format!("f:{name}{index:x}"), json!({}))).collect();
        let mut entry = padding("Update", 1).remove(0);
        entry["manager"] = name.into();
        entry["time"] = "2000-01-01T00:00:00Z".into();
        entry["fieldsV1"] = json!({"f:metadata": {"f:labels": claims}});
        entry
    };
    let crowding = ["a", "b"]
        .map(|name| patcher.try_patch(&delegation, &forging(&s, "shared", |entries| entries.push(claiming(name)))));
    patcher.patch(&delegation, &forging(&s, "shared", |entries| entries.extend(padding("Update", 10 - entries.len()))));
    let path = format!("{}?fieldManager=responder", testbed::path_of(&delegation).1);
    responder.must("PATCH", &path, &s.yaml("spec: {revokedSubjects: [{kind: User, name: $-patcher}]}"));
    s.denied("$-patcher");
    assert!(s.can("$-bob"));
    crowding.into_iter().for_each(|write| refused(write, "you need `bind`"));
}

#[test]
fn no_write_passes_as_a_mutators_by_having_its_record_merged_away() {
    let s = Scene::shared();
    let [alice, patcher] = borrowers(&s);
    let (request, delegation) = (super::hold(&s, "alice", "page"), s.lend("shared", &format!("{{{BOTH}}}")));
    // Past ten managers the API server merges the oldest, and can drop the merged entry as it does so.
    let mut early = padding("Update", 10);
    early[0]["time"] = "2000-01-01T00:00:00Z".into();
    let mut through_another = padding("Update", 11);
    through_another[0]["time"] = "2000-01-01T00:00:00Z".into();
    (through_another[1]["manager"], through_another[1]["time"]) =
        ("ancient-changes".into(), "2998-01-01T00:00:00Z".into());
    for (manager, entries) in [("ancient-changes", early), ("hers", through_another)] {
        for metadata in ["labels: {example.com/app: shop}", "finalizers: [authz.sad/revoke, example.com/keep]"] {
            let mut patch = json!({"metadata": s.yaml(metadata)});
            patch["metadata"]["managedFields"] = json!(entries);
            let path = |object: &Value| format!("{}?fieldManager={manager}", testbed::path_of(object).1);
            refused(alice.call("PATCH", &path(&request), &patch), "To write metadata.");
            refused(patcher.call("PATCH", &path(&delegation), &patch), "you need `bind`");
        }
    }
}

#[test]
fn the_write_that_revokes_opens_no_way_to_have_it_pruned_and_synced_afresh() {
    let s = Scene::shared();
    let patcher = s.patcher("$-patcher");
    let manifest = s.delegation("shared", &format!("{{{BOTH}}}"));
    sync(&s, "--server-side --field-manager=argo", &manifest);
    let notes: Value = (0..600).map(|index| (format!("note{index}"), json!(""))).collect();
    let hollowed = |entries: &mut Vec<Value>| {
        let sync = entries.iter_mut().find(|entry| entry["manager"] == "argo").unwrap();
        sync["fieldsV1"] = json!({"f:metadata": {"f:annotations": {"f:note": {}}}});
    };
    for mut patch in [
        json!({"metadata": {"annotations": notes}}),
        forging(&s, "shared", |entries| entries.extend(padding("Apply", 40))),
        forging(&s, "shared", hollowed),
    ] {
        patch["spec"] = json!({"revoked": true});
        refused(patcher.try_patch(&manifest, &patch), "you need `bind`");
    }
    patcher.patch(&manifest, &s.yaml("{spec: {revoked: true}, metadata: {annotations: {why: INC-204}}}"));
    s.denied("$-patcher");
}
