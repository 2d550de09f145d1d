//! Names: the wildcards that match them, and the rules that Kubernetes has for them.

use std::{collections::BTreeMap, ops::Bound};

use super::fault::Findings;
use crate::api::{Labels, Operator, Selector};

/// A name in which only `*` is special, or a regular expression. Case matters.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    wildcard: Option<Box<glob::Pattern>>,
    expression: Option<Box<regex_lite::Regex>>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        // The library gives `?`, `[` and `**` meanings of their own, so the first two are escaped and stars never touch.
        let wildcard = text.contains('*').then(|| {
            let mut escaped = text.split('*').map(glob::Pattern::escape).collect::<Vec<_>>().join("*");
            while escaped.contains("**") {
                escaped = escaped.replace("**", "*");
            }
            glob::Pattern::new(&escaped).ok().map(Box::new)
        });
        Self { text: text.into(), wildcard: wildcard.flatten(), expression: None }
    }

    /// As [`Self::new`], for a namespace. Between slashes it is an expression, which must match the whole name.
    fn namespace(text: &str) -> Result<Self, String> {
        let Some(source) = text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) else {
            return pattern_of(namespace)(text);
        };
        let build = |source: &str| regex_lite::RegexBuilder::new(source).size_limit(32_768).build();
        // Alone first, so that no bracket of its own can close the one put around it.
        match build(source).and_then(|_| build(&format!("^(?:{source})$"))) {
            Ok(_) if source.is_empty() => Err("is an empty expression: for every namespace, write *".into()),
            Ok(expression) => Ok(Self { text: text.into(), wildcard: None, expression: Some(Box::new(expression)) }),
            Err(error) => Err(format!("is not a regular expression ({error}): correct it")),
        }
    }

    /// Whether it is plain that it matches every name that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        // A wildcard that matches the text of another, stars and all, matches all that the other does.
        let comparable = other.literal().is_some() || (self.expression.is_none() && other.expression.is_none());
        self == other || self.text == "*" || (comparable && self.matches(&other.text))
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The one name that it matches, if it has no wildcard.
    pub fn literal(&self) -> Option<&str> {
        (self.wildcard.is_none() && self.expression.is_none()).then_some(&self.text)
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        self.text.split(['*', '/']).next().unwrap_or_default()
    }

    pub fn matches(&self, name: &str) -> bool {
        match (&self.wildcard, &self.expression) {
            (Some(wildcard), _) => wildcard.matches(name),
            (_, Some(expression)) => expression.is_match(name),
            _ => self.text == name,
        }
    }

    /// The entries whose names match, found without reading those that cannot.
    pub fn select<'a, T>(&'a self, all: &'a BTreeMap<String, T>) -> impl Iterator<Item = (&'a String, &'a T)> {
        let (prefix, last) = (self.prefix(), self.literal().map_or(Bound::Unbounded, Bound::Included));
        all.range::<str, _>((Bound::Included(prefix), last))
            .take_while(move |(name, _)| name.starts_with(prefix))
            .filter(|(name, _)| self.matches(name))
    }
}

fn is_dns(name: &str, limit: usize, dots: bool) -> bool {
    let edge = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= limit
        && name.starts_with(edge)
        && name.ends_with(edge)
        && name.chars().all(|c| edge(c) || c == '-' || (dots && c == '.'))
}

pub fn namespace(name: &str) -> Result<String, String> {
    match is_dns(name, 63, false) {
        true => Ok(name.into()),
        false => Err("cannot be a namespace's name: use up to 63 lower-case letters, digits and dashes".into()),
    }
}

pub fn object(name: &str) -> Result<String, String> {
    match is_dns(name, 253, true) {
        true => Ok(name.into()),
        false => Err("cannot be an object's name: use lower-case letters, digits, dashes and dots".into()),
    }
}

pub fn role(name: &str) -> Result<String, String> {
    match name.contains(['/', '%']) || matches!(name, "" | "." | "..") {
        true => Err("cannot be a role's name: give the name alone, without / or %".into()),
        false => Ok(name.into()),
    }
}

/// A pattern, some match of which could pass `check`.
pub fn pattern_of(check: fn(&str) -> Result<String, String>) -> impl Fn(&str) -> Result<Pattern, String> {
    move |text| check(&text.replace('*', "x")).map(|_| Pattern::new(text))
}

pub fn namespace_patterns(field: &str, list: &[String], findings: &mut Findings) -> Vec<Pattern> {
    let each = list.iter().enumerate();
    each.filter_map(|(index, text)| findings.read(&format!("{field}[{index}]"), text, Pattern::namespace)).collect()
}

fn is_label_word(word: &str) -> bool {
    let edge = |c: char| c.is_ascii_alphanumeric();
    word.len() <= 63
        && word.starts_with(edge)
        && word.ends_with(edge)
        && word.chars().all(|c| edge(c) || "-_.".contains(c))
}

pub fn label_key(key: &str) -> Result<(), String> {
    let (prefix, word) = key.split_once('/').unwrap_or(("x", key));
    match is_dns(prefix, 253, true) && is_label_word(word) {
        true => Ok(()),
        false => Err("cannot be a label's key: write one such as app or example.com/tier".into()),
    }
}

fn label_value(value: &str) -> Result<(), String> {
    match value.is_empty() || is_label_word(value) {
        true => Ok(()),
        false => Err("cannot be a label's value: use up to 63 letters, digits, dashes, underscores and dots".into()),
    }
}

pub fn check_labels(labels: &Labels, field: &str, findings: &mut Findings) {
    for (key, value) in labels {
        findings.read(field, key, label_key);
        findings.read(field, value, label_value);
    }
}

/// Refuses a selector that Kubernetes would refuse.
pub fn check_selector(selector: &Selector, field: &str, findings: &mut Findings) {
    check_labels(&selector.match_labels, &format!("{field}.matchLabels"), findings);
    for (index, requirement) in selector.match_expressions.iter().enumerate() {
        let field = format!("{field}.matchExpressions[{index}]");
        findings.read(&format!("{field}.key"), &requirement.key, label_key);
        let (field, operator) = (format!("{field}.values"), requirement.operator);
        match (matches!(operator, Operator::In | Operator::NotIn), requirement.values.is_empty()) {
            (true, true) => findings.refuse(&field, format!("is empty: {operator:?} needs at least one value")),
            (false, false) => findings.refuse(&field, format!("has no meaning for {operator:?}: remove it")),
            _ => {}
        }
        for value in &requirement.values {
            findings.read(&field, value, label_value);
        }
    }
}

/// The same, and one that is empty: it would match everything, and is more often a slip than meant.
pub fn check_narrow_selector(selector: &Selector, field: &str, cure: &str, findings: &mut Findings) {
    if *selector == Selector::default() {
        findings.refuse(field, format!("is empty, and would match everything: {cure}"));
    }
    check_selector(selector, field, findings);
}
