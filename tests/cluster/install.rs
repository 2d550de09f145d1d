//! Installing, upgrading and removing sad, in each way that it ships.

use serde_json::{Value, json};
use testbed::{Runner, eventually, yaml_documents};

use crate::scene::{OURS, SAD, Scene};

fn helm() -> std::path::PathBuf {
    testbed::assets("helm").join("helm")
}

fn sorted(text: &str) -> Vec<Value> {
    let mut objects = yaml_documents(text);
    for object in &mut objects {
        // The chart alone marks its CRDs to be kept.
        if object["kind"] == "CustomResourceDefinition" {
            object["metadata"].as_object_mut().unwrap().remove("annotations");
        }
    }
    objects.sort_by_key(|object| (object["kind"].to_string(), object["metadata"].to_string()));
    objects
}

#[test]
fn the_chart_and_print_agree_on_team_ownership() {
    let flags = "--team-ownership deployments,pods,secrets,things.example.com --team-namespaces a,b --team-label owner --team-admin-groups ops";
    let values = "teamOwnership.resources={deployments.apps,pods,secrets,things.example.com},teamOwnership.namespaces={a,b},teamOwnership.label=owner,teamOwnership.adminGroups={ops}";
    let printed = sorted(&Runner::new(SAD).run(&format!("install --print {flags}")).ok());
    let rendered = sorted(
        &Runner::new(helm()).run(&format!("template sad deploy/chart --kube-version 1.37.0 --set {values}")).ok(),
    );
    assert_eq!(rendered.len(), printed.len());
    rendered.iter().zip(&printed).for_each(|(chart, ours)| assert_eq!(chart, ours));
    Runner::new(helm())
        .run("template sad deploy/chart --kube-version 1.37.0 --set teamOwnership.resources={deployments}")
        .refused("PLURAL.GROUP");
}

#[test]
fn the_chart_the_kustomization_and_print_agree() {
    let printed = sorted(&Runner::new(SAD).run("install --print").ok());
    assert_eq!(sorted(&Runner::new(testbed::assets("").join("kubectl")).run("kustomize deploy").ok()), printed);
    let rendered = sorted(&Runner::new(helm()).run("template sad deploy/chart --kube-version 1.37.0").ok());
    assert_eq!(rendered.len(), printed.len());
    rendered.iter().zip(&printed).for_each(|(chart, ours)| assert_eq!(chart, ours));
    Runner::new(helm()).run("lint --strict deploy/chart --kube-version 1.37.0").ok();
}

/// Asserts that a delegation written now is granted, and returns it.
fn works(s: &Scene, name: &str) -> Value {
    let delegation = s.lend(name, "{}");
    s.allowed(&format!("$-{name}"));
    delegation
}

#[test]
fn helm_installs_upgrades_and_uninstalls() {
    let s = Scene::bare();
    let helm = |arguments: &str| s.plane.runner(helm()).run(&format!("{arguments} -n sad-system")).ok();
    helm("install sad deploy/chart --create-namespace --set image.repository=example.com/sad");
    let controller = s.launch().start();
    controller.wait_for_log("the guard is in force");
    works(&s, "alice");
    helm(
        "upgrade sad deploy/chart --reuse-values --set authorizer.secretName=files,authorizer.workspaceRoot=root,image.tag=next,replicas=3,extraArgs[0]=--ntp-hosts=127.0.0.1",
    );
    let deployment = s.admin.reread(&s.object("Deployment", "sad-system/sad", "{}")).unwrap();
    assert_eq!(deployment["spec"]["template"]["spec"]["containers"][0]["image"], "example.com/sad:next");
    works(&s, "bob");
    assert!(s.can("$-alice"));

    s.plane.kubectl().run("delete subjectaccessdelegations --all --all-namespaces").ok();
    helm("uninstall sad");
    assert!(s.admin.bindings(OURS).is_empty());
    s.denied("$-alice");
    s.sad().run("uninstall --yes").ok();
    assert!(!s.plane.kubectl().run("get crds -o name").ok().contains("authz.sad"));
}

#[test]
fn kustomize_installs_pods_that_pod_security_accepts() {
    let s = Scene::bare();
    let applied = s.plane.kubectl().run("apply -k deploy");
    assert_eq!((applied.code, &*applied.stderr), (0, ""));
    let list = |path: &str| s.admin.list(path).remove(0)["spec"].take();
    let (deployment, cron) = (
        list("/apis/apps/v1/namespaces/sad-system/deployments"),
        list("/apis/batch/v1/namespaces/sad-system/cronjobs"),
    );
    assert!(deployment["replicas"] == 2 && deployment.to_string().contains("--leader-elect"));
    let budget = list("/apis/policy/v1/namespaces/sad-system/poddisruptionbudgets");
    assert!(budget["maxUnavailable"] == 1 && budget["selector"] == deployment["selector"]);
    for (name, template) in
        [("controller", &deployment["template"]), ("sweeper", &cron["jobTemplate"]["spec"]["template"])]
    {
        let mut pod = s.object("Pod", &format!("sad-system/{name}"), "{}");
        pod["spec"] = template["spec"].clone();
        s.admin.create(&pod);
        pod["spec"]["securityContext"] = json!({});
        assert!(s.admin.try_create(&pod).unwrap_err().message.contains("violates PodSecurity \"restricted"));
    }
    let controller = s.launch().start();
    controller.wait_for_log("the guard is in force");
    works(&s, "alice");
}

#[test]
fn install_waits_for_the_deployment_and_is_safe_to_repeat() {
    let s = Scene::disposable();
    s.sad().run("install --image example.com/sad:1 --timeout 1s").refused("0 of 2 replicas are available");
    // There is no kubelet, so this stands in for the pods.
    let ready =
        "status: {observedGeneration: 1, replicas: 2, updatedReplicas: 2, readyReplicas: 2, availableReplicas: 2}";
    s.patch(&s.object("Deployment", "sad-system/sad", "{}"), ready);
    let again = s.sad().run("install");
    assert!(again.stderr.contains("Keeping the image example.com/sad:1"), "{again:?}");
    let output = again.ok();
    assert!(
        output.ends_with("sad is installed and running.\n")
            && !output.contains("configured")
            && !output.contains("created"),
        "{output}"
    );
    s.sad_as("nobody").run("install").refused("you (nobody) need `get` on deployments in namespace sad-system");
}

#[test]
fn uninstall_leaves_no_access_and_nothing_hanging_with_or_without_a_controller() {
    for running in [false, true] {
        let s = Scene::disposable();
        let mut controller = s.launch().start();
        s.role("/$", "get", "pods");
        let held =
            [works(&s, "alice"), s.lend("bob", "{originSubject: {kind: ClusterRole, name: $}, deletionTime: never}")];
        eventually("they have finalizers", || {
            held.iter().all(|it| s.admin.reread(it).unwrap()["metadata"]["finalizers"].is_array())
        });
        s.patch(&s.copies(&held[1])[0], "metadata: {finalizers: [example.com/keep]}");
        if !running {
            controller.kill();
        }
        s.sad().run("uninstall").refused("pass --yes");
        assert!(s.can("$-alice"));
        s.sad().run("uninstall --yes").ok();
        assert!(s.admin.bindings(OURS).is_empty() && !s.can("$-alice") && !s.can("$-bob *"));
        let kinds = "crds,clusterroles,clusterrolebindings,validatingadmissionpolicies,validatingadmissionpolicybindings,namespaces";
        assert_eq!(s.plane.kubectl().run(&format!("get {kinds} -l app.kubernetes.io/name=sad -o name")).ok(), "");
        s.sad().run("uninstall --yes").ok();
    }
}
