//! Whose an object is, and why it needs room.

use serde::Deserialize;

use crate::{
    api::{Decision, Phase},
    cluster::wire::Stored,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Claim {
    #[default]
    Ordinary,
    Request {
        requester: String,
        policy: String,
    },
    /// Nothing depends on it, so it is kept only while there is room to spare.
    FinishedRequest,
    Answer {
        approver: String,
        policy: String,
        denies: bool,
    },
}

impl Claim {
    /// The guard has checked that a requester is the request's author.
    pub fn of_delegation(stored: &Stored) -> Self {
        #[derive(Deserialize)]
        struct Request {
            requester: String,
            policy: String,
        }
        stored.spec().map_or(Self::Ordinary, |Request { requester, policy }| Self::Request { requester, policy })
    }

    pub fn of_approval(stored: &Stored) -> Self {
        #[derive(Deserialize)]
        struct Answer {
            approver: String,
            policy: Named,
            decision: Decision,
        }
        #[derive(Deserialize)]
        struct Named {
            name: String,
        }
        stored.spec().map_or(Self::Ordinary, |Answer { approver, policy, decision }| Self::Answer {
            approver,
            policy: policy.name,
            denies: decision != Decision::Approve,
        })
    }

    /// The policy under which it denies a request.
    pub fn denied_under(&self) -> Option<&str> {
        match self {
            Self::Answer { policy, denies: true, .. } => Some(policy),
            _ => None,
        }
    }
}

/// What a delegation's status says.
pub fn phase_of(stored: &Stored) -> Option<Phase> {
    #[derive(Deserialize)]
    struct Status {
        phase: Phase,
    }
    stored.status::<Status>().ok().map(|status| status.phase)
}
