//! `sad sweep`

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;

use crate::{
    cli::{Connection, Outcome, output},
    cluster::{Api, ApiError, bindings},
    controller::backstop::sweeper::CONCURRENCY,
    engine::{
        common::turns::Turns,
        rbac::binding::{Binding, BindingKey},
    },
    text::{count, plain, some},
};

/// Remove lent bindings that are past their expiry. Needs no controller and no CRD
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad sweep --dry-run")]
pub struct Args {
    /// Say what would be removed, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let marked = bindings::marked(&api, &bindings::everywhere()).await?;
    let (copies, lent): (Vec<_>, Vec<_>) = marked.into_iter().partition(|(_, binding)| binding.grant.is_copy());
    let (total, now) = (lent.len(), Timestamp::now());
    let (expired, rest): (Vec<_>, Vec<_>) =
        lent.into_iter().partition(|(_, it)| it.lingering || it.grant.expires().is_some_and(|end| end <= now));
    let removed = match args.dry_run {
        true => Ok(expired
            .iter()
            .map(|(key, binding)| output::print(&format!("would remove {}", describe(key, binding))))
            .count()),
        false => remove_all(&api, &expired, true).await,
    };
    for (key, binding) in rest.iter().filter(|(_, binding)| binding.grant.expires().is_none()) {
        output::print(&format!("no expiry on {}", describe(key, binding)));
    }
    warn_of_copies(&copies);
    output::note(&format!("{} of {} had expired.", removed?, count(total, "lent binding")));
    Ok(())
}

pub fn warn_of_copies(copies: &[(BindingKey, Binding)]) {
    for (key, binding) in copies {
        output::note(&format!(
            "warning: other software has made a copy, which is left alone: {}",
            describe(key, binding)
        ));
    }
}

/// Removes each, whatever becomes of the others, and returns how many it removed. With `expired`, leaves one that
/// a controller has carried into the next window since it was read.
pub async fn remove_all(api: &Api, doomed: &[(BindingKey, Binding)], expired: bool) -> Outcome<usize> {
    let remove = async |(key, binding): &(BindingKey, Binding)| -> Result<usize, ApiError> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let result = match expired {
                true => bindings::remove_unless_renewed(api, key, binding).await,
                false => bindings::remove(api, key, binding, false).await,
            };
            match result {
                Ok(false) => return Ok(0),
                Ok(true) => break,
                // Another binding has taken its name.
                Err(error) if error.is_conflict() && !expired => return Ok(0),
                Err(error) if attempts == 4 || matches!(error.code(), Some(401 | 403)) => return Err(error),
                Err(_) => tokio::time::sleep(Duration::from_millis(100 << attempts)).await,
            }
        }
        output::say(&format!("removed {}", describe(key, binding)));
        Ok(1)
    };
    let mut turns = Turns::default();
    doomed.iter().for_each(|each| drop(turns.push(each.1.grant.lender(), 0, each)));
    let (mut running, mut results) = (FuturesUnordered::new(), Vec::new());
    while turns.waiting() + running.len() > 0 {
        let room = api.slots(CONCURRENCY).saturating_sub(running.len());
        running.extend(std::iter::from_fn(|| turns.pop(|_, _, _, _| true)).take(room).map(|(_, each)| remove(each)));
        // Slow calls make room for more, so it looks again even when none has finished.
        results.extend(tokio::time::timeout(Duration::from_millis(250), running.next()).await.ok().flatten());
    }
    let errors: Vec<&ApiError> = results.iter().filter_map(|result| result.as_ref().err()).collect();
    match errors.first() {
        Some(error) => {
            Err(format!("{} could not be removed, and still gives access: {error}", count(errors.len(), "binding"))
                .into())
        }
        None => Ok(results.iter().flatten().sum()),
    }
}

fn describe(key: &BindingKey, binding: &Binding) -> String {
    let grant = &binding.grant;
    let owner = grant
        .mark
        .as_ref()
        .map(|mark| &*mark.owner)
        .filter(|owner| !owner.is_empty())
        .unwrap_or("an unknown delegation");
    let until = grant.expires().map(|end| format!(" until {end:.0}")).unwrap_or_default();
    plain(&format!("{key}: {} for {}, lent by {owner}{until}", grant.role, some(grant.subjects.iter(), 20)))
}
