//! What `grant` and `request` share: turning flags into a delegation, and seeing it through.

use futures::Stream;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    api::{
        API_VERSION, ClusterChoice, DelegationSpec, DestinationKind, DestinationSubject, OriginKind, OriginSubject,
        Phase, Scalar, Trigger,
    },
    cli::{
        Failure, Outcome,
        output::{self, Format},
    },
    cluster::{
        Api,
        resource::{CLUSTER_ROLES, DELEGATIONS, ROLES},
    },
    engine::{
        common::fault::Fault,
        spec::{plan::Delegation, timing::cap},
        when::{forecast::forecast, state::State},
    },
    operations::{
        submit::{manifest, name_for, submit},
        view::View,
        wording::{describe, subjects},
    },
    text::{plain, quoted},
};

#[derive(clap::Args)]
#[group(id = "origin", multiple = false)]
pub struct OriginFlags {
    /// A Role in the namespace
    #[arg(long, value_name = "NAME")]
    role: Option<String>,
    /// A ClusterRole, such as view or edit
    #[arg(long, value_name = "NAME")]
    cluster_role: Option<String>,
    /// An access level, such as User or Editor
    #[arg(long, value_name = "NAME")]
    level: Option<String>,
    /// Whatever this subject holds
    #[arg(long, value_name = "SUBJECT", value_parser = subjects::parse)]
    like: Option<DestinationSubject>,
}

impl OriginFlags {
    pub fn given(&self) -> Option<OriginSubject> {
        let role = |kind, name: &Option<String>| {
            name.clone().map(|name| OriginSubject { kind, name, ..OriginSubject::default() })
        };
        let like = self.like.clone().map(|DestinationSubject { kind, name, namespace }| {
            let kind = match kind {
                DestinationKind::ServiceAccount => OriginKind::ServiceAccount,
                DestinationKind::User => OriginKind::User,
                DestinationKind::Group => OriginKind::Group,
                DestinationKind::Team => OriginKind::Team,
            };
            OriginSubject { kind, name, namespace, ..OriginSubject::default() }
        });
        role(OriginKind::Role, &self.role)
            .or(role(OriginKind::ClusterRole, &self.cluster_role))
            .or(role(OriginKind::AccessLevel, &self.level))
            .or(like)
    }
}

#[derive(clap::Args)]
pub struct Terms {
    /// How long the access lasts, such as 90m or 2h
    #[arg(long = "for", value_name = "DURATION")]
    pub length: Option<String>,
    /// When it starts: a time of day, a date, or a delay [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// A date that it never outlasts. With no time of day, that day is included
    #[arg(long, value_name = "DATE")]
    pub until: Option<String>,
    /// The zone of times and dates, such as Europe/London [default: UTC]
    #[arg(long, value_name = "ZONE")]
    time_zone: Option<String>,
    /// Where it applies, by name or wildcard [default: the namespace]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', conflicts_with = "cluster_wide")]
    namespaces: Vec<String>,
    /// Apply it to the whole cluster
    #[arg(long, conflicts_with = "role")]
    cluster_wide: bool,
    /// Apply it on these clusters, in place of this one
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    clusters: Vec<String>,
    /// Why, for the audit trail
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// The delegation's name [default: made up from who and what]
    #[arg(long)]
    name: Option<String>,
    /// Print the manifest, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Print the delegation in this form
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

impl Terms {
    pub fn spec(&self, origin: OriginSubject, destinations: Vec<DestinationSubject>) -> Outcome<DelegationSpec> {
        if let Some(length) =
            self.length.as_deref().filter(|length| !["never", "forever"].contains(&&*length.to_lowercase()))
        {
            cap(length).map_err(|cause| Failure::Usage(format!("--for: {} {cause}", quoted(length))))?;
        }
        Ok(DelegationSpec {
            origin_subject: origin,
            destination_subjects: destinations,
            triggers: vec![Trigger::time(self.at.as_deref().unwrap_or("now"))],
            deletion_triggers: self.length.iter().map(|length| Trigger::time(length)).collect(),
            not_after: self.until.clone(),
            time_zone: self.time_zone.clone(),
            namespaces: Some(self.namespaces.clone()).filter(|list| !list.is_empty()),
            cluster_wide: Some(self.cluster_wide),
            reason: self.reason.clone(),
            clusters: (!self.clusters.is_empty())
                .then(|| Box::new(ClusterChoice { names: self.clusters.clone(), selector: None })),
            ..DelegationSpec::default()
        })
    }

    /// Checks the spec as the controller would.
    pub fn draft(&self, spec: DelegationSpec, namespace: &str) -> Outcome<Delegation> {
        let delegation = Delegation::new("", namespace, "", spec, Timestamp::now());
        if let Some(fault) = delegation.plan.as_ref().err().and_then(|faults| faults.first()) {
            return Err(Failure::Usage(by_flag(fault, &delegation.spec)));
        }
        if forecast(&delegation, State::default(), delegation.born).next().is_none() {
            return Err("that time is already past, so it would give no access".to_owned().into());
        }
        Ok(delegation)
    }

    pub fn print_draft(&self, draft: &Delegation) -> Outcome {
        // `kubectl apply` needs a name. The same flags give the same one.
        let name = self.name.clone().unwrap_or_else(|| name_for(&draft.spec, &draft.fingerprint));
        let manifest = manifest(draft, Some(&name));
        output::data(&manifest, self.output.unwrap_or(Format::Yaml))
    }

    pub async fn submit(
        &self,
        api: &Api,
        draft: &Delegation,
        interrupts: &mut (impl Stream<Item = ()> + Unpin),
    ) -> Outcome<View> {
        for warning in draft.plan.iter().flat_map(|plan| &plan.warnings) {
            output::note(&format!("warning: {}", warning.message));
        }
        submit(api, draft, self.name.as_deref(), interrupts).await
    }

    pub fn report(&self, view: &View) -> Outcome {
        if let Some(format) = self.output {
            let Delegation { name, namespace, uid, spec, .. } = &view.delegation;
            let metadata = json!({"name": name, "namespace": namespace, "uid": uid});
            output::data(
                &json!({"apiVersion": API_VERSION, "kind": DELEGATIONS.kind, "metadata": metadata, "spec": spec, "status": view.status}),
                format,
            )?;
            if output::failure().is_none() {
                return Ok(());
            }
        }
        match (view.status.phase, view.status.condition("Active")) {
            (Phase::Active, Some(active)) if !active.is_true() => output::say(&format!("{}.", active.message)),
            (Phase::Completed, _) => output::say("Its window has already closed."),
            _ => output::say(&plain(&describe::summary(view))),
        }
        if let Some(extension) = describe::extension(view, Timestamp::now()) {
            output::say(&format!("You asked for {extension}. An approver can run: sad approve {}", view.arguments()));
        }
        output::say(&format!("To end it: sad revoke {}", view.arguments()));
        view.trouble().into_iter().for_each(|trouble| output::note(&format!("warning: {}", plain(trouble))));
        view.status
            .condition("MayOutliveWindow")
            .into_iter()
            .for_each(|risk| output::note(&format!("note: {}.", plain(&risk.message))));
        Ok(())
    }
}

/// A fault, with the flag that set its field in place of the field.
pub fn by_flag(fault: &Fault, spec: &DelegationSpec) -> String {
    let cron = spec.triggers.iter().any(|trigger| trigger.kind == "Cron");
    let flags = [
        ("triggers", if cron { "--cron" } else { "--at" }),
        ("deletionTriggers", "--for"),
        ("maxDuration", "--for"),
        ("notAfter", "--until"),
        ("timeZone", "--time-zone"),
        ("namespaces", if spec.namespaces.is_some() { "--namespaces" } else { "--namespace" }),
        ("clusterWide", "--cluster-wide"),
        ("clusters", "--clusters"),
        ("destinationSubjects", "--to"),
        ("originSubject", "the role"),
        ("reason", "--reason"),
        ("policy", "--policy"),
    ];
    let flag = flags.iter().find(|(field, _)| fault.field.trim_start_matches("spec.").starts_with(field));
    flag.map_or_else(|| fault.to_string(), |(_, flag)| format!("{flag}: {}", fault.message))
}

/// Refuses a role that the caller can see does not exist. Otherwise the controller says so.
pub async fn check_role(api: &Api, draft: &Delegation) -> Outcome {
    let (origin, namespace) = (&draft.spec.origin_subject, &draft.namespace);
    let exists = async |cluster: bool| {
        let path = if cluster { CLUSTER_ROLES.one("", &origin.name) } else { ROLES.one(namespace, &origin.name) };
        api.get::<Value>(&path).await.ok().map(|role| role.is_some())
    };
    let (cluster, name) = (origin.kind == OriginKind::ClusterRole, quoted(&origin.name));
    let is_local_role =
        origin.kind == OriginKind::Role && draft.spec.namespaces.is_none() && draft.spec.clusters.is_none();
    if !(cluster || is_local_role) || exists(cluster).await != Some(false) {
        return Ok(());
    }
    Err(Failure::Refused(match (cluster, exists(!cluster).await == Some(true)) {
        (true, true) => format!("there is no ClusterRole {name}, but there is such a Role: use --role"),
        (true, false) => format!("there is no ClusterRole {name}: `kubectl get clusterroles` lists them"),
        (false, true) => format!(
            "there is no Role {name} in namespace {namespace}, but there is such a ClusterRole: use --cluster-role"
        ),
        (false, false) => {
            format!("there is no Role {name} in namespace {namespace}: `kubectl get roles -n {namespace}` lists them")
        }
    }))
}

pub fn cron(schedule: &str) -> Trigger {
    Trigger { kind: "Cron".into(), value: Some(Scalar::Text(schedule.into())), ..Trigger::default() }
}
