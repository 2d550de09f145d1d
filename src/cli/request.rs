//! `sad request`

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    Connection, Failure, Outcome,
    author::{self, OriginFlags, Terms},
    calendar, output, table,
    view::{NO_CONTROLLER, PATIENCE, View},
};
use crate::{
    api::{DestinationKind, DestinationSubject, GROUP, HOME_NAMESPACE, Phase, PolicySpec},
    cluster::{Api, Query, resource::POLICIES, wire::Stored},
    engine::{
        fault::{Fault, Findings},
        limits::Budget,
        plan::Delegation,
        policy::Policy,
        request::extent,
        state::State,
    },
    text::{count, plain, quoted, some},
};

/// Ask for access under a policy, and wait for the answer
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  sad request --policy on-call --for 1h -n shop --reason 'INC-204: checkout is down'\n  sad request"
)]
pub struct Args {
    /// The DelegationPolicy. Without it, lists those that you may use
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Needed only if the policy offers more than one
    #[command(flatten)]
    origin: OriginFlags,
    #[command(flatten)]
    terms: Terms,
    /// Return once the request is made
    #[arg(long)]
    no_wait: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let (api, terms) = (connection.open().await?, &args.terms);
    let Some(name) = &args.policy else {
        list_policies(&api).await?;
        return if terms.length.is_some() {
            Err(Failure::Usage("nothing was requested: choose one with --policy".into()))
        } else {
            Ok(())
        };
    };
    let policy = match (read_policy(&api, name).await, args.origin.given()) {
        // Someone who may use a policy but not read it can still say what they want.
        (Err(Failure::Refused(why)), Some(_)) if why.contains("need `get`") => None,
        (policy, _) => Some(policy?),
    };
    let offered = policy.as_ref().map_or(&[][..], |policy| &policy.spec.origins);
    let origin = args.origin.given().or_else(|| offered.first().filter(|_| offered.len() == 1).cloned());
    let choices = || plain(&some(offered.iter().map(|origin| format!("{:?}/{}", origin.kind, origin.name)), 8));
    let origin = origin.ok_or_else(|| {
        Failure::Usage(format!(
            "the policy offers {}: choose with --role, --cluster-role, --level or --like",
            choices()
        ))
    })?;
    if terms.length.is_none() && terms.until.is_none() {
        let most = policy
            .as_ref()
            .map(|policy| format!(", up to {}", plain(&policy.spec.max_duration.to_string())))
            .unwrap_or_default();
        return Err(Failure::Usage(format!("say how long you need: pass --for{most}")));
    }
    let me = whoami(&api).await?;
    let mut spec = terms
        .spec(origin, vec![DestinationSubject { kind: DestinationKind::User, name: me.clone(), namespace: None }])?;
    (spec.policy, spec.requester) = (Some(name.clone()), Some(me));
    let draft = terms.draft(spec, api.default_namespace())?;
    if let Some(fault) = policy.as_ref().and_then(|policy| breach(policy, &draft, &State::default())) {
        return Err(author::by_flag(&fault, &draft.spec).into());
    }
    if terms.dry_run {
        return terms.print_draft(&draft);
    }
    let view = terms.submit(&api, &draft).await?;
    if !view.status.is_pending() {
        return terms.report(&view);
    }
    let needed = count(view.status.request.as_ref().map_or(1, |request| request.needed as usize), "approval");
    let (asked, command) = (
        format!("Your request needs {needed}. Ask an approver to run:"),
        format!("  sad approve {}", view.arguments()),
    );
    if args.no_wait {
        output::print(&format!("{asked}\n{command}"));
        return Ok(());
    }
    output::note(&format!("{asked}\n{command}"));
    terms.report(&await_answer(&api, &view).await?)
}

async fn await_answer(api: &Api, view: &View) -> Outcome<View> {
    let now = Timestamp::now();
    let deadline = view.status.request.as_ref().and_then(|request| request.deadline).unwrap_or(now);
    output::note(&format!(
        "Waiting up to {}. Ctrl-C stops waiting, and leaves the request open.",
        calendar::length(now, deadline)
    ));
    let timeout = std::time::Duration::try_from(now.duration_until(deadline)).unwrap_or_default() + PATIENCE;
    let answered =
        view.wait(api, timeout, |view| !view.status.is_pending()).await?.ok_or_else(|| NO_CONTROLLER.to_owned())?;
    match (answered.status.phase, answered.trouble()) {
        (Phase::Revoked, _) => Err("the request was revoked".to_owned().into()),
        (_, Some(trouble)) if !answered.is_active() => Err(plain(trouble).into()),
        _ => Ok(answered),
    }
}

pub async fn whoami(api: &Api) -> Outcome<String> {
    let review = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview"});
    let reply: Value = api.create("/apis/authentication.k8s.io/v1/selfsubjectreviews", &review).await?;
    Ok(reply["status"]["userInfo"]["username"].as_str().unwrap_or_default().into())
}

pub async fn read_policy(api: &Api, name: &str) -> Outcome<Policy> {
    let stored: Option<Stored> = if name.is_empty() { None } else { api.get(&POLICIES.one("", name)).await? };
    let stored = stored
        .ok_or_else(|| format!("there is no policy {}: `sad request` lists those that you may use", quoted(name)))?;
    let mut findings = Findings::default();
    let policy = Policy::compile(
        stored.spec().map_err(|error| plain(&error.to_string()))?,
        &stored.metadata.uid,
        stored.metadata.created(),
        &mut findings,
    );
    findings
        .errors
        .first()
        .map_or(Ok(policy), |fault| Err(format!("the policy {} is invalid: {fault}", quoted(name)).into()))
}

/// The first way in which a request would go past its policy.
pub fn breach(policy: &Policy, request: &Delegation, state: &State) -> Option<Fault> {
    let plan = request.plan.as_ref().ok()?;
    let (start, end) = extent(plan, state, Timestamp::now());
    policy
        .breaches(&request.spec, plan, HOME_NAMESPACE, &Budget::default())
        .into_iter()
        .next()
        .or_else(|| policy.overrun(start, end))
}

async fn list_policies(api: &Api) -> Outcome {
    let mut rows = vec![["POLICY", "OFFERS", "WHERE", "UP TO", "APPROVALS"].map(String::from).to_vec()];
    for stored in api.list::<Stored>(&Query::new(POLICIES.all(""))).await? {
        let (name, Ok(spec)) = (stored.metadata.name.clone(), stored.spec::<PolicySpec>()) else { continue };
        let attributes = json!({"group": GROUP, "resource": POLICIES.plural, "name": name, "verb": "use"});
        let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SelfSubjectAccessReview", "spec": {"resourceAttributes": attributes}});
        if api.create::<Value>("/apis/authorization.k8s.io/v1/selfsubjectaccessreviews", &review).await?["status"]["allowed"]
            == true
        {
            let offers =
                some(spec.origins.iter().map(|origin| format!("{:?}/{}", origin.kind, origin.name)), usize::MAX);
            let places = some(
                spec.namespaces.iter().map(String::as_str).chain(spec.cluster_wide.then_some(super::describe::CLUSTER)),
                usize::MAX,
            );
            let places =
                if spec.clusters.is_empty() { places } else { format!("{places} on {}", spec.clusters.join(", ")) };
            let approvals =
                if spec.approvals == Some(0) { "break-glass".into() } else { spec.approvals.unwrap_or(1).to_string() };
            let cooldown = spec.cooldown.map(|length| format!(", then {length} without")).unwrap_or_default();
            rows.push(vec![name, offers, places, format!("{}{cooldown}", spec.max_duration), approvals]);
        }
    }
    match rows.len() {
        1 => output::note("You may use no policy: that needs `use` on a DelegationPolicy, cluster-wide."),
        _ => output::print(&table::columns(&rows, 1, output::width())),
    }
    Ok(())
}
