//! Subjects as the command line spells them: `alice`, `group:sre`, `sa:NAMESPACE/NAME`, `team:shop`.

use std::collections::BTreeSet;

use crate::{
    api::{DestinationKind, DestinationSubject, TeamSpec},
    cluster::{Api, resource::TEAMS, wire::Stored},
    engine::{
        common::fault::Findings,
        rbac::{identity::look_alike, subject::SubjectKind},
        spec::plan::Destination,
        world::team::Team,
    },
    operations::view::View,
    text::{plain, some},
};

pub fn parse(text: &str) -> Result<DestinationSubject, String> {
    let (kind, name, namespace) = match text.split_once(':') {
        Some(("group", name)) => (DestinationKind::Group, name, None),
        Some(("team", name)) => (DestinationKind::Team, name, None),
        Some(("user", name)) => (DestinationKind::User, name, None),
        Some(("sa", account)) => {
            let (namespace, name) = account.split_once('/').ok_or("write a service account as sa:NAMESPACE/NAME")?;
            (DestinationKind::ServiceAccount, name, Some(namespace.into()))
        }
        _ => (DestinationKind::User, text, None),
    };
    if name.is_empty() {
        return Err("it has no name: write one such as alice, group:sre or sa:NAMESPACE/NAME".into());
    }
    Ok(DestinationSubject { kind, name: name.into(), namespace })
}

/// The same in its canonical form, to compare with a delegation's.
pub fn parse_destination(text: &str) -> Result<Destination, String> {
    let mut findings = Findings::default();
    let destination = Destination::compile(&parse(text)?, "", "", &mut findings);
    destination
        .filter(|_| findings.errors.is_empty())
        .ok_or_else(|| findings.errors.first().map(|fault| fault.message.clone()).unwrap_or_default())
}

/// Says which other names that look like `subject` are lent something, or are about to be. `None` if none is.
pub fn near_matches(subject: &Destination, views: &[View]) -> Option<String> {
    let wanted = subject.to_string();
    let mut names = BTreeSet::new();
    for view in views.iter().filter(|view| !view.status.phase.is_over() && !view.delegation.spec.revoked) {
        names.extend(view.destinations().iter().map(ToString::to_string));
        let open = view.status.windows.last().filter(|window| window.end.is_none());
        // A window's record also has those who have been revoked since it opened.
        let revoked: Vec<String> = view.plan().iter().flat_map(|plan| &plan.revoked).map(ToString::to_string).collect();
        names.extend(open.into_iter().flat_map(|window| &window.subjects).filter(|it| !revoked.contains(it)).cloned());
    }
    // Namespaces are full of service accounts that share a name.
    let are_accounts = |name: &str| name.starts_with("sa:") && wanted.starts_with("sa:");
    names.retain(|name| *name != wanted && !are_accounts(name) && look_alike(name, &wanted));
    let names = Some(some(names.iter().map(|name| format!("\"{name}\"")), 5)).filter(|names| !names.is_empty())?;
    Some(plain(&format!(
        "access is lent to or asked for by {names}, which Kubernetes takes for someone other than {wanted}"
    )))
}

/// How someone may be a member of a team. Of a team that cannot be read, both may hold.
pub struct Membership {
    pub team: Destination,
    pub by_name: bool,
    pub through_group: bool,
}

/// The teams, among those that `views` lend to, that may have `subject` as a member.
pub async fn teams_of(api: &Api, subject: Option<&Destination>, views: &[View]) -> Vec<Destination> {
    memberships(api, subject, views).await.into_iter().map(|it| it.team).collect()
}

pub async fn memberships(api: &Api, subject: Option<&Destination>, views: &[View]) -> Vec<Membership> {
    let Some(Destination::Named(subject)) = subject else { return Vec::new() };
    let destinations = views.iter().flat_map(View::destinations);
    let names: BTreeSet<String> =
        destinations.filter_map(|it| if let Destination::Team(name) = it { Some(name) } else { None }).collect();
    let mut teams = Vec::new();
    for name in names {
        let ways = |team: Option<Stored>| {
            let team: TeamSpec = team.and_then(|team| team.spec().ok()).unwrap_or_default();
            let through_group = subject.kind != SubjectKind::Group && !team.groups.is_empty();
            (Team::compile(team, Default::default(), &mut Findings::default()).names(subject), through_group)
        };
        let (by_name, through_group) = api.get(&TEAMS.one("", &name)).await.map_or((true, true), ways);
        if by_name || through_group {
            teams.push(Membership { team: Destination::Team(name), by_name, through_group });
        }
    }
    teams
}
