//! `sad revoke`

use futures::StreamExt;

use crate::{
    cli::{Connection, Failure, Outcome, common::scope::Scope, output},
    cluster::Api,
    engine::{
        rbac::subject::{Subject, SubjectKind},
        spec::plan::Destination,
    },
    operations::{
        revoke::{
            Target, copies,
            edits::{Managers, is_request_of, others, remove},
            end_as_approver, revoke,
            wait::{GONE, gone, see_through, stop_for_now},
        },
        view::View,
        wording::{
            describe,
            subjects::{self, Membership},
        },
    },
    text::plain,
};

/// More would only queue in the API server, where each call has a time limit.
const AT_ONCE: usize = 16;

/// End access, and wait until it is gone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad revoke alice-edit-x7k2p -n shop\n  sad revoke --subject alice -A")]
pub struct Args {
    /// The delegation, which is ended for good
    #[arg(required_unless_present = "subject", conflicts_with_all = ["subject", "all_namespaces"])]
    name: Option<String>,
    /// End all that is lent to this subject: by name, through a team or by a wildcard. Others keep theirs. Every
    /// request that the subject has made ends too
    #[arg(long, value_parser = target)]
    subject: Option<Target>,
    #[command(flatten)]
    scope: Scope,
}

fn target(text: &str) -> Result<Target, String> {
    Ok(Target { entry: subjects::parse(text)?, subject: subjects::parse_destination(text)? })
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let Some(target) = &args.subject else {
        let view = View::fetch(&api, args.name.as_deref().unwrap_or_default()).await?;
        output::say(&revoke(&api, &view).await?);
        return Ok(());
    };
    let all = args.scope.list(&api).await?;
    let teams = subjects::memberships(&api, Some(&target.subject), &all).await;
    let mut reached: Vec<&View> = all.iter().filter(|view| reaches(view, &target.subject, &teams)).collect();
    reached.sort_by_key(|view| !view.is_active());
    // Every edit is made before any is waited for, and one that fails stops no other.
    let edits = futures::stream::iter(reached).map(async |view| (view, edit(&api, view, target).await));
    let edits: Vec<_> = edits.buffer_unordered(AT_ONCE).collect().await;
    let wait = async |(view, edited): (&View, Outcome<Option<View>>)| {
        let said = match edited {
            Ok(None) => Ok(Some(gone(view))),
            Ok(Some(_)) if view.status.phase.is_over() && view.is_observed() => Ok(None),
            Ok(Some(edited)) => see_through(&api, &edited, Some(&target.subject)).await.map(Some),
            Err(failure) => Err(failure),
        };
        said.map_err(|failure| output::note(&format!("error: {}: {failure}", view.delegation.path())))
    };
    // What lends is seen through at once, and a flood of requests a few at a time.
    let (lending, idle): (Vec<_>, Vec<_>) = edits.into_iter().partition(|(view, _)| view.is_active());
    let mut results = futures::future::join_all(lending.into_iter().map(wait)).await;
    results.extend(futures::stream::iter(idle).map(wait).buffer_unordered(AT_ONCE).collect::<Vec<_>>().await);
    results.sort();
    let copies = copies::of_subject(&api, &all, &target.subject).await;
    for line in results.iter().flatten().flatten() {
        output::say(if copies.is_some() { line.trim_end_matches(GONE) } else { line });
    }
    let near = subjects::near_matches(&target.subject, &all);
    match &near {
        Some(near) if !results.is_empty() => output::note(&format!("warning: {near}")),
        None if results.is_empty() => {
            output::say(&plain(&format!(
                "Nothing is lent to {} by name in {}.",
                target.subject,
                args.scope.place(&api)
            )));
        }
        _ => {}
    }
    report_groups(&all, &target.subject, &teams);
    if let Some(left) = copies {
        return Err(plain(&format!("{} may still have access: {left}", target.subject)).into());
    }
    if let Some(near) = near.filter(|_| results.is_empty()) {
        return Err(format!("nothing was revoked, but {near}: if that is whom you mean, pass that name").into());
    }
    if results.iter().all(Result::is_ok) { Ok(()) } else { Err(Failure::Reported) }
}

/// Returns the delegation as it is edited, or `None` if it had to be deleted or denied.
async fn edit(api: &Api, view: &View, target: &Target) -> Outcome<Option<View>> {
    let managers = Managers::of(api, view).await;
    match remove(api, view, target, &managers).await {
        Err(Failure::Unwritable(why)) => Err(stop_for_now(api, view, Some(&target.subject), &why).await),
        Err(refusal @ (Failure::Forbidden(_) | Failure::Refused(_))) if is_request_of(view, &target.subject) => {
            // Nothing starts a request again.
            if view.status.phase.is_over() && view.is_observed() {
                return Ok(Some(view.clone()));
            }
            end_as_approver(api, view, refusal).await.map(|_| None)
        }
        Ok(Some(edited)) => {
            managers.remind(view);
            Ok(Some(edited))
        }
        other => other,
    }
}

/// Whether a delegation names the subject, has it in a team or a wildcard, or is the subject's request.
fn reaches(view: &View, subject: &Destination, teams: &[Membership]) -> bool {
    let spec = &view.delegation.spec;
    let includes = |destination: &Destination| {
        matches!(subject, Destination::Named(person) if destination.covers(person))
            || teams.iter().any(|it| it.by_name && it.team == *destination)
    };
    let is_left_out =
        view.is_observed() && others(view, &spec.revoked_subjects, subject).is_some() && view.trouble().is_none();
    let is_destination =
        others(view, &spec.destination_subjects, subject).is_some() || view.destinations().iter().any(includes);
    // One that has completed is included, since more rounds would resume it.
    let may_lend = !spec.revoked || view.status.binding_count > 0;
    may_lend && if view.requester().is_some() { is_request_of(view, subject) } else { is_destination && !is_left_out }
}

/// Kubernetes does not say who is in a group, so every group is named.
fn report_groups(all: &[View], subject: &Destination, teams: &[Membership]) {
    let Destination::Named(person) = subject else { return };
    let mut lines = Vec::new();
    for (view, plan) in
        all.iter().filter(|view| !view.status.phase.is_over()).filter_map(|view| Some((view, view.plan()?)))
    {
        for destination in view.destinations().iter().filter(|destination| *destination != subject) {
            let through_group = match destination {
                Destination::Team(_) => teams.iter().any(|it| it.through_group && it.team == *destination),
                Destination::Named(Subject { kind, .. }) | Destination::Matching { kind, .. } => {
                    *kind == SubjectKind::Group
                }
            };
            if !through_group || person.kind == SubjectKind::Group {
                continue;
            }
            let places = describe::places(plan).join(", ") + &describe::on(&describe::clusters(view));
            lines.push(plain(&format!(
                "  {} in {places}, through membership of {destination} ({})",
                describe::what(plan),
                view.delegation.path()
            )));
        }
    }
    if !lines.is_empty() {
        output::say(&format!("{} may still hold:", plain(&subject.to_string())));
        lines.iter().for_each(|line| output::say(line));
    }
}
