//! Why a call failed.

use std::time::Duration;

use serde_json::Value;

use crate::text::{clip, plain};

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{message}")]
    Refused {
        code: u16,
        message: String,
        /// The API server says that the object that was asked for does not exist.
        gone: bool,
        retry_after: Option<Duration>,
    },
    #[error("cannot reach the API server at {server}: {cause}")]
    Unreachable { server: String, cause: String },
    #[error("cannot understand the API server's reply: {0}")]
    Garbled(String),
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    pub fn is_not_found(&self) -> bool {
        self.code() == Some(404)
    }

    pub fn is_conflict(&self) -> bool {
        self.code() == Some(409)
    }

    /// Whether the object would be larger than etcd, or the API server, takes.
    pub fn is_too_large(&self) -> bool {
        let words = ["request is too large", "larger than max", "entity too large"];
        self.code() == Some(413)
            || (self.code() == Some(500) && words.iter().any(|words| self.to_string().contains(words)))
    }

    /// Whether the connection broke before the reply came.
    pub(super) fn is_cut_off(&self) -> bool {
        let words = ["reset by peer", "closed before message completed", "close_notify", "end of file"];
        matches!(self, Self::Unreachable { cause, .. } if words.iter().any(|words| cause.contains(words)))
    }

    /// How long the server has asked us to wait before the same call is made again.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Refused { code: 429 | 500.., retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// Reads a Kubernetes Status, or whatever a gateway sent in its place, in reply to a call for `path`.
    pub(super) fn refusal(code: u16, body: &[u8], path: &str, retry_after: Option<Duration>) -> Self {
        let status: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = String::from_utf8_lossy(body);
        let message = match status["message"].as_str().filter(|_| status["kind"] == "Status") {
            Some(message) => message.to_owned(),
            None if text.contains("HTTP request to an HTTPS server") => {
                "the server speaks TLS, and its address does not say so: start the kubeconfig's server with https://"
                    .into()
            }
            None => format!("HTTP {code} {}", clip(text.trim(), 200)),
        };
        let gone = code == 404 && status["reason"] == "NotFound" && is_about(&status, path);
        Self::Refused { code, message: plain(&clip(&message, 2_000)), gone, retry_after }
    }
}

/// Whether a Status names the object at `path`, or the namespace that it would be in.
pub(super) fn is_about(status: &Value, path: &str) -> bool {
    let (details, path) = (&status["details"], path.split('?').next().unwrap_or_default());
    let named = details["kind"].as_str().zip(details["name"].as_str());
    status["kind"] == "Status"
        && named.is_some_and(|(kind, name)| {
            format!("{path}/").contains(&format!("/{kind}/{}/", super::resource::escape(name)))
        })
}

/// Turns "not found" into `None`. A 404 that does not name the object, as a gateway's does not, stays an error.
pub fn found<T>(result: Result<T, ApiError>) -> Result<Option<T>, ApiError> {
    match result {
        Err(ApiError::Refused { gone: true, .. }) => Ok(None),
        other => other.map(Some),
    }
}
