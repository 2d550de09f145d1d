//! `sad policy create`

use std::time::Duration;

use clap::Subcommand;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    api::{
        API_VERSION, AutoApprove, DestinationKind, DestinationSubject, GROUP, OriginKind, OriginSubject, PolicySpec,
        RBAC, Scalar,
    },
    cli::{
        Connection, Failure, Outcome,
        common::objects::{apply_all, delete, items, locate, unmet, wait_for},
        output::{self, Format},
    },
    cluster::{
        Api, Query,
        resource::{CLUSTER_ROLE_BINDINGS, CLUSTER_ROLES, NAMESPACES, POLICIES, ROLE_BINDINGS, Resource, TEAMS},
        wire::Bare,
    },
    engine::{
        common::{fault::Findings, names},
        rbac::identity::{NAME_EACH_PERSON, is_aws_session},
        rbac::levels::Level,
        spec::policy::Policy,
    },
    manifest::write::yaml_documents,
    operations::{view::NO_CONTROLLER, wording::subjects},
    text::{plain, quoted},
};

/// On all that one command writes, with the policy's name as its value.
const LABEL: &str = "authz.sad/policy";
const PATIENCE: Duration = Duration::from_secs(10);

/// Set up what people may ask for
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad policy create --help")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Create(Create),
}

/// Write a policy, and the rights of those who ask and approve under it
#[derive(clap::Args)]
#[command(after_help = "A subject is alice, group:sre or sa:NAMESPACE/NAME.

Example:
  sad policy create on-call --cluster-role edit --max 4h -n shop \\
      --requester group:sre --approver group:leads --require-reason")]
#[command(group = clap::ArgGroup::new("origins").multiple(true).required(true))]
struct Create {
    /// The policy's name
    #[arg(value_parser = |name: &str| names::namespace(name).map_err(|cause| format!("it {}", cause.replace("namespace", "policy"))))]
    name: String,
    /// A ClusterRole that may be asked for; may be repeated
    #[arg(long, group = "origins", value_name = "NAME")]
    cluster_role: Vec<String>,
    /// A Role that may be asked for; may be repeated
    #[arg(long, group = "origins", value_name = "NAME")]
    role: Vec<String>,
    /// An access level that may be asked for; may be repeated
    #[arg(long, group = "origins", value_name = "NAME")]
    level: Vec<String>,
    /// Who may ask; may be repeated
    #[arg(long, required = true, value_name = "SUBJECT", value_parser = subject)]
    requester: Vec<Value>,
    /// Who may approve; may be repeated
    #[arg(long, value_name = "SUBJECT", value_parser = subject)]
    approver: Vec<Value>,
    /// The longest that access may last, such as 4h
    #[arg(long, alias = "max-duration", value_name = "DURATION")]
    max: String,
    /// How many must approve. 0 is break-glass
    #[arg(long, value_name = "NUMBER", default_value = "1", value_parser = clap::value_parser!(u32).range(..=16))]
    approvals: u32,
    /// How long a request waits for them [default: 1h]
    #[arg(long, value_name = "DURATION")]
    approval_timeout: Option<String>,
    /// How long a person must go without, after each window
    #[arg(long, value_name = "DURATION")]
    cooldown: Option<String>,
    /// Refuse a request that gives no reason
    #[arg(long)]
    require_reason: bool,
    /// Refuse a request whose whole reason does not match this, such as 'INC-[0-9]+.*'
    #[arg(long, value_name = "EXPRESSION")]
    reason_pattern: Option<String>,
    /// Approve at once whoever is on call in this Team, or among its users; may be repeated
    #[arg(long, value_name = "TEAM")]
    auto_approve: Vec<String>,
    /// Where access may be asked for, by name or wildcard [default: the namespace]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// Let it be asked for cluster-wide
    #[arg(long)]
    cluster_wide: bool,
    /// Let it be asked for on these clusters, in place of this one
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    clusters: Vec<String>,
    /// Where requests are made [default: each of --namespaces if all are names on this cluster, or else the namespace]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = |name: &str| names::namespace(name).map_err(|cause| format!("it {cause}")))]
    requests_in: Vec<String>,
    /// Replace a policy of this name that this command has written, and its rights
    #[arg(long)]
    replace: bool,
    /// Print the manifests, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// With --dry-run: the form to print them in
    #[arg(short, long, value_name = "FORMAT", requires = "dry_run")]
    output: Option<Format>,
}

/// A subject as a binding has it.
fn subject(text: &str) -> Result<Value, String> {
    subjects::parse_destination(text)?;
    match subjects::parse(text)? {
        DestinationSubject { kind, name, .. } if kind == DestinationKind::Team || name.contains('*') => {
            Err("RBAC knows no teams and no wildcards: name a user, a group or a service account".into())
        }
        DestinationSubject { kind, name, namespace: None } => Ok(json!({"apiGroup": RBAC, "kind": kind, "name": name})),
        account => Ok(json!(account)),
    }
}

impl Create {
    fn spec(&self, namespace: &str) -> Outcome<PolicySpec> {
        let kinds = [
            (OriginKind::ClusterRole, &self.cluster_role),
            (OriginKind::Role, &self.role),
            (OriginKind::AccessLevel, &self.level),
        ];
        let origins = kinds.into_iter().flat_map(|(kind, names)| {
            names.iter().map(move |name| OriginSubject { kind, name: name.clone(), ..OriginSubject::default() })
        });
        let spec = PolicySpec {
            origins: origins.collect(),
            namespaces: if self.namespaces.is_empty() && !self.cluster_wide {
                vec![namespace.into()]
            } else {
                self.namespaces.clone()
            },
            cluster_wide: self.cluster_wide,
            clusters: self.clusters.clone(),
            max_duration: Scalar::Text(self.max.clone()),
            approvals: Some(self.approvals),
            approval_timeout: self.approval_timeout.clone().map(Scalar::Text),
            require_reason: self.require_reason,
            cooldown: self.cooldown.clone().map(Scalar::Text),
            reason_pattern: self.reason_pattern.clone(),
            auto_approve: Some(AutoApprove { teams: self.auto_approve.clone() }).filter(|it| !it.teams.is_empty()),
        };
        let mut findings = Findings::default();
        Policy::compile(spec.clone(), "", Timestamp::now(), &mut findings);
        let flags = [
            ("origins", "the role"),
            ("maxDuration", "--max"),
            ("approvalTimeout", "--approval-timeout"),
            ("cooldown", "--cooldown"),
            ("reasonPattern", "--reason-pattern"),
            ("autoApprove", "--auto-approve"),
        ];
        if let Some(fault) = findings.errors.first() {
            let flag =
                flags.iter().find(|(field, _)| fault.field.contains(field)).map_or("--namespaces", |(_, flag)| flag);
            return Err(Failure::Usage(format!("{flag}: {}", fault.message)));
        }
        self.check_approvers().map(|()| spec).map_err(Failure::Usage)
    }

    /// Nobody approves their own request, so a person who asks counts as no approver of it.
    fn check_approvers(&self) -> Result<(), String> {
        // With no approver, only the Teams' members get access.
        if self.approver.is_empty() && !self.auto_approve.is_empty() {
            return Ok(());
        }
        let enough = |requester: &Value| {
            let others = self.approver.iter().filter(|it| *it != requester).count();
            others >= self.approvals as usize || self.approver.iter().any(|it| it["kind"] == "Group")
        };
        self.requester.iter().find(|it| !enough(it)).map_or(Ok(()), |requester| {
            let name = quoted(requester["name"].as_str().unwrap_or_default());
            Err(format!("too few others could approve a request of {name}: pass --approver, or lower --approvals"))
        })
    }

    fn places(&self, spec: &PolicySpec, namespace: &str) -> Vec<String> {
        let named = spec.clusters.is_empty() && spec.namespaces.iter().all(|name| names::namespace(name).is_ok());
        let choices = [self.requests_in.clone(), if named { spec.namespaces.clone() } else { Vec::new() }];
        choices.into_iter().find(|names| !names.is_empty()).unwrap_or_else(|| vec![namespace.into()])
    }

    /// The policy comes first.
    fn manifests(&self, spec: &PolicySpec, places: &[String]) -> Vec<Value> {
        let object = |version: &str, kind: &str, name: &str, mut body: Value| {
            (body["apiVersion"], body["kind"]) = (json!(version), json!(kind));
            body["metadata"] = json!({"name": name, "labels": {LABEL: self.name}});
            body
        };
        let rule = |verbs: &[&str]| json!({"apiGroups": [GROUP], "resources": [POLICIES.plural], "verbs": verbs});
        let mut all = vec![object(API_VERSION, POLICIES.kind, &self.name, json!({"spec": spec}))];
        for (part, verb, subjects) in [("requester", "use", &self.requester), ("approver", "approve", &self.approver)] {
            let (version, name) = (CLUSTER_ROLES.api_version, format!("sad:policy:{}:{part}", self.name));
            let binding = |kind: &str, role: &str| {
                let body =
                    json!({"roleRef": {"apiGroup": RBAC, "kind": "ClusterRole", "name": role}, "subjects": subjects});
                object(version, kind, &name, body)
            };
            let mut rules = vec![rule(&[verb, "get"])];
            rules[0]["resourceNames"] = json!([self.name]);
            // So that `sad request` can show what may be asked for.
            rules.extend((verb == "use").then(|| rule(&["list"])));
            // And `sad shifts` who is on call.
            let teams = json!({"apiGroups": [GROUP], "resources": [TEAMS.plural], "resourceNames": self.auto_approve, "verbs": ["get"]});
            rules.extend((!self.auto_approve.is_empty()).then_some(teams));
            // And an approver what would be lent.
            let levels = self.level.iter().filter_map(|name| Level::new(name, false, false).ok());
            let names: Vec<String> = levels
                .flat_map(|it| it.roles().map(|role| role.name.to_string()).collect::<Vec<_>>())
                .chain(self.cluster_role.clone())
                .collect();
            let roles = json!({"apiGroups": [RBAC], "resources": [CLUSTER_ROLES.plural], "resourceNames": names, "verbs": ["get"]});
            rules.extend((!names.is_empty()).then_some(roles));
            all.extend([
                object(version, "ClusterRole", &name, json!({"rules": rules})),
                binding("ClusterRoleBinding", &name),
            ]);
            all.extend(places.iter().map(|place| {
                let mut binding = binding("RoleBinding", &format!("sad:{part}"));
                binding["metadata"]["namespace"] = json!(place);
                binding
            }));
        }
        all
    }
}

pub async fn run(Args { command: Command::Create(args) }: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await;
    let namespace = connection.namespace_offline(&api).to_owned();
    let spec = args.spec(&namespace)?;
    let places = args.places(&spec, &namespace);
    let objects = args.manifests(&spec, &places);
    if args.dry_run {
        return match args.output {
            Some(Format::Json) => {
                output::data(&json!({"apiVersion": "v1", "kind": "List", "items": objects}), Format::Json)
            }
            _ => yaml_documents(&objects).map(|text| output::print(&text)).map_err(Failure::from),
        };
    }
    let api = api?;
    for name in args.approver.iter().filter_map(|it| it["name"].as_str()).filter(|name| is_aws_session(name)) {
        output::note(&format!(
            "warning: {} stands for no one person, and cannot approve: {NAME_EACH_PERSON}",
            quoted(name)
        ));
    }
    check(&api, args, &objects, &places).await?;
    apply_all(&api, &objects).await?;
    remove_stale(&api, &args.name, &places).await?;
    let accepted = |stored: &Value| match stored["status"]["observedGeneration"] == stored["metadata"]["generation"] {
        true => unmet(stored, "Ready"),
        false => Some(NO_CONTROLLER.into()),
    };
    wait_for(&api, &objects[0], PATIENCE, accepted).await?;
    let reason = if args.require_reason || args.reason_pattern.is_some() { " --reason TEXT" } else { "" };
    let place = places.first().map_or("", String::as_str);
    output::say(&plain(&format!("To ask: sad request --policy {} --for {} -n {place}{reason}", args.name, args.max)));
    Ok(())
}

/// Finds what would stop it half way, or would replace what somebody else has written.
async fn check(api: &Api, args: &Create, objects: &[Value], places: &[String]) -> Outcome {
    for place in places {
        api.get::<Bare>(&NAMESPACES.one("", place))
            .await?
            .ok_or_else(|| format!("there is no namespace {place}: create it, or pass --requests-in"))?;
    }
    for role in &args.cluster_role {
        api.get::<Bare>(&CLUSTER_ROLES.one("", role)).await?.ok_or_else(|| {
            format!("there is no ClusterRole {}: `kubectl get clusterroles` lists them", quoted(role))
        })?;
    }
    for team in &args.auto_approve {
        api.get::<Bare>(&TEAMS.one("", team))
            .await?
            .ok_or_else(|| format!("there is no Team {team}: `kubectl get teams` lists them"))?;
    }
    for object in objects {
        let (path, name) = locate(object)?;
        let Some(stored) = api.get::<Value>(&path).await? else { continue };
        let same = ["spec", "rules"].iter().all(|field| stored[field] == object[field])
            && items(&stored["subjects"]).eq(items(&object["subjects"]));
        if stored["metadata"]["labels"][LABEL] != *args.name {
            return Err(
                format!("{name} exists, and this command did not write it: edit it, or choose another name").into()
            );
        } else if !same && !args.replace {
            return Err(format!("{name} exists, and differs: pass --replace to change it").into());
        }
    }
    Ok(())
}

/// Deletes the bindings that it wrote in namespaces where requests are no longer made.
async fn remove_stale(api: &Api, policy: &str, places: &[String]) -> Outcome {
    for binding in written(api, ROLE_BINDINGS, Some(policy)).await? {
        if !places.iter().any(|place| binding["metadata"]["namespace"] == *place) {
            delete(api, &binding).await?;
        }
    }
    Ok(())
}

/// The roles and bindings that this command has written, for all policies.
pub async fn all_rights(api: &Api) -> Outcome<Vec<Value>> {
    let mut all = Vec::new();
    for kind in [ROLE_BINDINGS, CLUSTER_ROLE_BINDINGS, CLUSTER_ROLES] {
        all.extend(written(api, kind, None).await?);
    }
    Ok(all)
}

/// The objects of a kind that it has written for one policy, or for any. Each has only what is needed to delete it.
async fn written(api: &Api, kind: Resource, policy: Option<&str>) -> Outcome<Vec<Value>> {
    let selector = policy.map_or(LABEL.into(), |policy| format!("{LABEL}={policy}"));
    let mut all = Vec::new();
    for Bare { metadata } in api.list(&Query::new(kind.all("")).labelled(&selector).metadata_only(true)).await? {
        if metadata.labels.get(LABEL).is_some_and(|policy| metadata.name.starts_with(&format!("sad:policy:{policy}:")))
        {
            all.push(json!({"kind": kind.kind, "metadata": {"name": metadata.name, "namespace": metadata.namespace}}));
        }
    }
    Ok(all)
}
