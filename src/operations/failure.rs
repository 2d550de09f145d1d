//! Why an operation failed, as one sentence.

use crate::cluster::ApiError;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Usage(String),
    #[error("the cluster does not accept your credentials: log in again")]
    Unauthorized,
    /// It names the right that is missing.
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Unreachable(String),
    /// The API server cannot store the write, as when etcd is out of space.
    #[error("{0}")]
    Unwritable(String),
    /// What was to be acted on is no longer what the person was shown.
    #[error("{0}")]
    Changed(String),
    /// A signal has stopped the command. It says what has become of its work.
    #[error("{0}")]
    Interrupted(String),
    /// The command has already said all that there is to say.
    #[error("see above")]
    Reported,
    /// It has done its work, and found what a job should alert on.
    #[error("see above")]
    Alarm,
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Refused(message)
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        let message = error.to_string();
        match (error.code(), message.split_once("denied request: ")) {
            (_, Some((_, reason))) => Self::Refused(reason.into()),
            (Some(403), _) => Self::Forbidden(missing_right(&message).unwrap_or(message)),
            (Some(401), _) => Self::Unauthorized,
            (Some(404), _)
                if message.ends_with("404 page not found")
                    || message.contains("could not find the requested resource") =>
            {
                Self::Refused("sad is not installed in this cluster: an administrator can run `sad install`".into())
            }
            (None | Some(502..=504), _) => Self::Unreachable(message),
            (Some(500 | 507), _) => Self::Unwritable(message),
            _ => Self::Refused(message),
        }
    }
}

/// `None` for what the person may not read.
pub fn unless_forbidden<T>(result: Result<T, impl Into<Failure>>) -> Outcome<Option<T>> {
    match result.map_err(Into::into) {
        Err(Failure::Forbidden(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// Shortens the API server's `... User "a" cannot list resource "b" in API group "c" in the namespace "d"`.
fn missing_right(message: &str) -> Option<String> {
    let (_, rest) = message.split_once("User \"")?;
    let (user, rest) = rest.split_once("\" cannot ")?;
    let (verb, rest) = rest.split_once(" resource \"")?;
    let (resource, rest) = rest.split_once('"')?;
    let namespace = rest.split_once("in the namespace \"").and_then(|(_, rest)| rest.split_once('"'));
    let place = namespace.map_or("cluster-wide".into(), |(namespace, _)| format!("in namespace {namespace}"));
    Some(format!("you ({user}) need `{verb}` on {resource} {place}"))
}
