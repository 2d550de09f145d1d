//! The page that says why there is no other.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use tracing::warn;

use super::html::{Frame, render, sentence};
use crate::{cluster::ApiError, operations::Failure};

#[derive(Clone, Debug)]
pub struct Problem {
    pub status: StatusCode,
    title: &'static str,
    pub text: String,
    unsent: Option<Box<Unsent>>,
}

/// A form that has come to nothing, kept so that it need not be typed again.
#[derive(Clone, Debug)]
struct Unsent {
    path: String,
    fields: Vec<(String, String)>,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct Page<'a> {
    frame: Frame,
    problem: &'a Problem,
}

impl Problem {
    pub fn new(status: StatusCode, title: &'static str, text: impl Into<String>) -> Self {
        Self { status, title, text: text.into(), unsent: None }
    }

    /// With the form that was posted to `path`, if sending it again could help.
    pub fn keeping(self, path: String, form: &[u8]) -> Self {
        let unsent = Unsent { path, fields: url::form_urlencoded::parse(form).into_owned().collect() };
        Self { unsent: (!matches!(self.status.as_u16(), 200 | 404)).then(|| unsent.into()), ..self }
    }

    pub fn too_busy() -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "Too many requests", "Too many are under way. Try again in a moment.")
    }

    pub fn no_such_page() -> Self {
        Self::new(StatusCode::NOT_FOUND, "No such page", "There is nothing at this address.")
    }

    pub fn out_of_reach() -> Self {
        let text = "The cluster's API server cannot be reached. Try again in a moment, and check whether any change that you sent was made.";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "The cluster is out of reach", text)
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let (status, title) = match &failure {
            Failure::Unauthorized => (StatusCode::UNAUTHORIZED, "Your login has expired"),
            Failure::Forbidden(_) => (StatusCode::FORBIDDEN, "You lack a right"),
            Failure::Missing(_) => (StatusCode::NOT_FOUND, "It is not there"),
            Failure::Changed(_) => (StatusCode::CONFLICT, "It has changed"),
            // The cause names the server, and the reader may not have been authenticated.
            Failure::Unreachable(cause) => {
                warn!("{cause}");
                return Self::out_of_reach();
            }
            _ => (StatusCode::UNPROCESSABLE_ENTITY, "Refused"),
        };
        Self::new(status, title, sentence(&failure.to_string()))
    }
}

impl From<ApiError> for Problem {
    fn from(error: ApiError) -> Self {
        Failure::from(error).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let page = Page { frame: Frame { title: self.title.into(), ..Frame::default() }, problem: &self };
        let mut response = render(self.status, &page);
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response.extensions_mut().insert(self);
        response
    }
}
