//! Subjects as the command line spells them: `alice`, `group:sre`, `sa:NAMESPACE/NAME`.

use crate::{
    api::{DestinationKind, DestinationSubject},
    engine::{fault::Findings, plan::Destination},
};

pub fn parse(text: &str) -> Result<DestinationSubject, String> {
    let (kind, name, namespace) = match text.split_once(':') {
        Some(("group", name)) => (DestinationKind::Group, name, None),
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
