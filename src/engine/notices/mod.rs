//! What people are told of delegations, and when.
//!
//! ```text
//! status ──► outline ──► notices ──► mailbox (which are new) ──► queue (whose turn) ──► wording ──► formats
//! ```
//!
//! A notice follows from a delegation's status alone, with the same ID each time. So one that is missed is found again.

pub mod formats;
pub mod mailbox;
pub mod outline;
pub mod queue;
pub mod wording;

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{api::NoticeEvent, digest, text::clip};

/// No older notice is looked for, or kept for a receiver.
pub const KEPT_FOR: SignedDuration = SignedDuration::from_hours(24);
const ID_LENGTH: usize = 24;
const EXAMPLES: usize = 15;

/// Its texts are shortened, and not escaped. Its JSON is stored while it waits.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Notice {
    pub id: String,
    pub event: NoticeEvent,
    pub at: Timestamp,
    pub namespace: String,
    pub name: String,
    pub policy: String,
    pub requester: String,
    pub who: Vec<String>,
    pub what: String,
    #[serde(rename = "where")]
    pub place: String,
    pub until: Option<Timestamp>,
    /// In place of `until`, for a window that has not begun.
    pub lasts: String,
    pub reason: String,
    pub risk: String,
    pub decided_by: Vec<String>,
    pub detail: String,
    /// What is denied is only a later end.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub extension: bool,
}

/// Many notices in one message.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Digest {
    pub id: String,
    /// Of the last.
    pub at: Timestamp,
    /// Whose they are, such as `alice` or `namespace shop`.
    pub source: String,
    pub counts: BTreeMap<NoticeEvent, u64>,
    /// The first of them.
    pub examples: Vec<Example>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Example {
    pub id: String,
    pub event: NoticeEvent,
    /// `NAMESPACE/NAME`.
    pub delegation: String,
    pub who: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Message {
    Notice(Box<Notice>),
    Digest(Digest),
    /// From `sad notify`.
    Test {
        id: String,
        at: Timestamp,
        notifier: String,
    },
}

impl Message {
    pub fn id(&self) -> &str {
        match self {
            Self::Notice(notice) => &notice.id,
            Self::Digest(Digest { id, .. }) | Self::Test { id, .. } => id,
        }
    }

    pub fn at(&self) -> Timestamp {
        match self {
            Self::Notice(notice) => notice.at,
            Self::Digest(Digest { at, .. }) | Self::Test { at, .. } => *at,
        }
    }

    /// How many notices it stands for.
    pub fn count(&self) -> u64 {
        if let Self::Digest(digest) = self { digest.counts.values().sum() } else { 1 }
    }
}

impl Digest {
    fn absorb(&mut self, message: Message) {
        (self.id, self.at) = (id(&[&self.id, message.id()]), self.at.max(message.at()));
        let (counts, examples) = match message {
            Message::Digest(other) => (other.counts, other.examples),
            Message::Notice(notice) => {
                let Notice { id, event, namespace, name, who, .. } = *notice;
                let example =
                    Example { id, event, delegation: format!("{namespace}/{name}"), who: clip(&who.join(", "), 80) };
                ([(event, 1)].into(), vec![example])
            }
            Message::Test { .. } => Default::default(),
        };
        counts.into_iter().for_each(|(event, count)| *self.counts.entry(event).or_default() += count);
        self.examples.extend(examples);
        self.examples.truncate(EXAMPLES);
    }
}

pub fn id(parts: &[&str]) -> String {
    digest::of(parts, ID_LENGTH)
}
