//! The approvals that an edit has overtaken.
//!
//! An approval names the version of the request that it was given to, and the requester can write that version again
//! whenever she likes. By then the request may have another window than the one that the approver was shown. So once a
//! request has been seen to say something else, the approvals that a version has had until then do not count again.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// It is kept in the status, so any more versions than these share one entry, which then holds for every version.
const MOST_VERSIONS: usize = 32;
const ANY_VERSION: &str = "*";

/// By the fingerprint of each version that has been left: when its newest approval was given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Superseded(BTreeMap<String, Timestamp>);

impl Superseded {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes an approval of a version that the request does not now have.
    pub fn add(&mut self, version: &str, given: Timestamp) {
        let has_room = self.0.len() < MOST_VERSIONS || self.0.contains_key(version);
        let key = if has_room { version } else { ANY_VERSION };
        let newest = self.0.entry(key.into()).or_insert(given);
        *newest = given.max(*newest);
    }

    pub fn includes(&self, version: &str, given: Timestamp) -> bool {
        [version, ANY_VERSION].into_iter().filter_map(|key| self.0.get(key)).any(|newest| given <= *newest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_versions_stay_superseded_in_bounded_room_and_a_later_approval_counts() {
        let at = |second: i64| Timestamp::from_second(second).unwrap();
        let mut superseded = Superseded::default();
        superseded.add("first", at(5));
        assert!(!superseded.includes("second", at(5)));
        for version in 0..1_000 {
            superseded.add(&version.to_string(), at(version));
        }
        assert!((0..1_000).all(|version| superseded.includes(&version.to_string(), at(version))));
        assert!(!superseded.includes("first", at(1_000)));
        assert_eq!(superseded.0.len(), MOST_VERSIONS + 1);
    }
}
