//! A role's rules in words, for someone who must decide whether to lend them.

use super::rules::Rule;
use crate::{
    digest,
    text::{plain, some},
};

/// The most text that is kept of one role. `admin` takes about a third of it.
const MAX_BYTES: usize = 16 * 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// Of all the rules, whether or not they are listed.
    pub digest: String,
    /// A rule is listed whole, or not at all.
    pub listed: Vec<String>,
    pub unlisted: usize,
}

impl Summary {
    pub fn of(rules: &[Rule]) -> Self {
        let mut listed = Vec::new();
        let mut room = MAX_BYTES;
        for rule in rules {
            let words = in_words(rule);
            if let Some(left) = room.checked_sub(words.len()) {
                room = left;
                listed.push(words);
            }
        }
        Self { digest: digest::of_value(&rules, 32), unlisted: rules.len() - listed.len(), listed }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        self.listed.iter().map(|words| 40 + words.len()).sum()
    }
}

/// Such as `get, list on deployments of apps named web`.
fn in_words(rule: &Rule) -> String {
    let targets = rule.resources.iter().chain(&rule.non_resource_urls);
    let mut words = format!("{} on {}", rule.verbs.join(", "), some(targets, usize::MAX));
    if rule.api_groups.iter().any(|group| !group.is_empty()) {
        let groups = rule.api_groups.iter().map(|group| if group.is_empty() { "the core group" } else { group });
        words += &format!(" of {}", some(groups, usize::MAX));
    }
    if !rule.resource_names.is_empty() {
        words += &format!(" named {}", rule.resource_names.join(", "));
    }
    plain(&words)
}
