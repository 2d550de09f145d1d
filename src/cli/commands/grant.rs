//! `sad grant`

use crate::{
    api::DestinationSubject,
    cli::{
        Connection, Failure, Outcome,
        common::{
            author::{self, OriginFlags, Terms},
            interrupts,
        },
    },
    operations::wording::subjects,
};

/// Lend a role, or someone's rights, for a time
#[derive(clap::Args)]
#[command(after_help = "A subject is alice, group:sre, sa:NAMESPACE/NAME or team:shop.

Example:
  sad grant --cluster-role edit --to alice --for 2h -n shop --reason INC-204
  sad grant --like bob --to carol --cron '0 9 * * MON-FRI' --for 8h \\
      --until 2027-03-31 --time-zone Europe/London")]
pub struct Args {
    #[command(flatten)]
    origin: OriginFlags,
    /// Who gains it; may be repeated
    #[arg(long, required = true, value_name = "SUBJECT", value_parser = subjects::parse)]
    to: Vec<DestinationSubject>,
    /// Open a window on this schedule, each lasting --for
    #[arg(long, value_name = "SCHEDULE", conflicts_with = "at", requires = "length")]
    cron: Option<String>,
    #[command(flatten)]
    terms: Terms,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let (terms, usage) = (&args.terms, |message: &str| Failure::Usage(message.into()));
    let origin =
        args.origin.given().ok_or_else(|| usage("say what to lend: pass --role, --cluster-role, --level or --like"))?;
    if terms.length.is_none() && terms.until.is_none() {
        return Err(usage("say when the access ends: pass --for or --until"));
    }
    let mut spec = terms.spec(origin, args.to.clone())?;
    if let Some(schedule) = &args.cron {
        spec.triggers = vec![author::cron(schedule)];
    }
    let api = connection.open().await;
    if terms.dry_run {
        return terms.print_draft(&terms.draft(spec, connection.namespace_offline(&api))?);
    }
    let api = api?;
    let draft = terms.draft(spec, api.default_namespace())?;
    author::check_role(&api, &draft).await?;
    terms.report(&terms.submit(&api, &draft, &mut interrupts::listen()?).await?)
}
