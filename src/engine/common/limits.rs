//! What one delegation, one requester and one namespace may cost. docs/limits.md gives each limit's reason.
//!
//! Time is counted in steps and memory in estimated bytes, so that a limit means the same on any machine and at any
//! load. A step is about ten nanoseconds of work.

use std::cell::{Cell, RefCell};

use super::fault::Problem;
use crate::text::{nearest, quoted, some};

/// The reason of a delegation that is stalled by a limit.
pub const OVER_LIMIT: &str = "OverLimit";

/// These three add up to less than the 1.5 MiB that etcd takes, so they cannot be raised. The guard enforces the first two.
pub const MAX_SPEC_BYTES: usize = 256 * 1024;
pub const MAX_METADATA_BYTES: usize = 320 * 1024;
pub const MAX_STATUS_BYTES: usize = 820_000;
/// An approval holds a spec, and a little more.
pub const MAX_APPROVAL_BYTES: usize = MAX_SPEC_BYTES + 16 * 1024;
/// What an edit that takes access away may add to an object that is at its limit: room for its entry in `managedFields`.
pub const EDIT_BYTES: usize = 512;
/// The part of a status that the records of watched objects may take: about 20,000 objects.
pub const MAX_RECORD_BYTES: usize = 600_000;

const MIB: u64 = 1024 * 1024;

/// A limit that an administrator can raise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Limit {
    DecisionSteps,
    Subjects,
    ObjectBytes,
    NamespaceSteps,
    NamespaceEventSteps,
    NamespaceSpecBytes,
    NamespaceLoanBytes,
    NamespaceObjectBytes,
    PersonSteps,
    PersonEventSteps,
    PersonSpecBytes,
    PersonLoanBytes,
}

/// Each limit, its name and its default.
const TABLE: [(Limit, &str, u64); 12] = [
    (Limit::DecisionSteps, "decision-steps", 8_000_000),
    (Limit::Subjects, "subjects", 2_000),
    (Limit::ObjectBytes, "object-bytes", 2 * MIB),
    (Limit::NamespaceSteps, "namespace-steps", 200_000_000),
    (Limit::NamespaceEventSteps, "namespace-event-steps", 20_000_000),
    (Limit::NamespaceSpecBytes, "namespace-spec-bytes", 96 * MIB),
    (Limit::NamespaceLoanBytes, "namespace-loan-bytes", 56 * MIB),
    (Limit::NamespaceObjectBytes, "namespace-object-bytes", 40 * MIB),
    (Limit::PersonSteps, "person-steps", 24_000_000),
    (Limit::PersonEventSteps, "person-event-steps", 2_500_000),
    (Limit::PersonSpecBytes, "person-spec-bytes", 2 * MIB),
    (Limit::PersonLoanBytes, "person-loan-bytes", 7 * MIB),
];

impl Limit {
    pub fn name(self) -> &'static str {
        TABLE[self as usize].1
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits([u64; TABLE.len()]);

impl Default for Limits {
    fn default() -> Self {
        Self(TABLE.map(|(.., default)| default))
    }
}

impl Limits {
    /// The defaults, but for these.
    pub fn with(settings: &[(Limit, u64)]) -> Self {
        let mut limits = Self::default();
        settings.iter().for_each(|(limit, value)| limits.0[*limit as usize] = *value);
        limits
    }

    pub fn get(&self, limit: Limit) -> u64 {
        self.0[limit as usize]
    }

    /// Says that `what` is past a limit, which one, and what to do.
    pub fn problem(&self, limit: Limit, what: &str, cure: &str) -> Problem {
        let value = match self.get(limit) {
            bytes if bytes > 0 && bytes % MIB == 0 => format!("{}Mi", bytes / MIB),
            number => number.to_string(),
        };
        let name = limit.name();
        Problem::new(
            OVER_LIMIT,
            format!("{what}, past the limit {name}={value}: {cure}, or have an administrator raise it"),
        )
    }
}

/// Reads `NAME=VALUE`. The value may end in `k`, `M`, `G`, `Ki`, `Mi` or `Gi`, as a Kubernetes quantity does.
pub fn setting(text: &str) -> Result<(Limit, u64), String> {
    let names = || TABLE.iter().map(|(_, name, _)| *name);
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE, such as subjects=5000")?;
    let (limit, ..) = TABLE.into_iter().find(|(_, known, _)| *known == name).ok_or_else(|| {
        let cure = nearest(name, names()).map_or_else(
            || format!("use one of {}", some(names(), TABLE.len())),
            |near| format!("did you mean {near}?"),
        );
        format!("{} is not a limit: {cure}", quoted(name))
    })?;
    let (digits, unit) = value.split_at(value.find(|c: char| !c.is_ascii_digit()).unwrap_or(value.len()));
    let units =
        [("", 1), ("k", 1_000), ("M", 1_000_000), ("G", 1_000_000_000), ("Ki", 1024), ("Mi", MIB), ("Gi", 1024 * MIB)];
    let scale = units.into_iter().find(|(known, _)| *known == unit).map(|(_, scale)| scale);
    let number = digits.parse::<u64>().ok().zip(scale).and_then(|(number, scale)| number.checked_mul(scale));
    let number = number.filter(|number| (1..1 << 50).contains(number));
    number.map(|number| (limit, number)).ok_or_else(|| {
        format!("{} is not a value for {name}: write a whole number above 0, such as 5000, 20M or 128Mi", quoted(value))
    })
}

/// What one decision may still use. Work is paid for before it is done, and once something has been refused, all is.
#[derive(Debug)]
pub struct Budget {
    pub limits: Limits,
    /// The limit that its steps come from, and how many it has. Then the same of its bytes.
    most_steps: (Limit, u64),
    most_bytes: (Limit, u64),
    steps: Cell<u64>,
    bytes: Cell<u64>,
    refusal: RefCell<Option<Problem>>,
}

impl Default for Budget {
    fn default() -> Self {
        Self::full(Limits::default())
    }
}

impl Budget {
    pub fn new(limits: Limits, most_steps: (Limit, u64), most_bytes: (Limit, u64)) -> Self {
        Self { limits, most_steps, most_bytes, steps: Cell::new(0), bytes: Cell::new(0), refusal: RefCell::default() }
    }

    /// For a delegation that has its namespace to itself.
    pub fn full(limits: Limits) -> Self {
        let steps = (Limit::DecisionSteps, limits.get(Limit::DecisionSteps));
        Self::new(limits, steps, (Limit::NamespaceLoanBytes, limits.get(Limit::NamespaceLoanBytes)))
    }

    /// Returns whether the work may be done.
    pub fn spend(&self, steps: usize) -> bool {
        let ((limit, most), total) = (self.most_steps, self.steps.get().saturating_add(steps as u64));
        if total > most && !self.is_exhausted() {
            let (what, cure) = match limit {
                Limit::NamespaceSteps => {
                    ("The delegations in this namespace take too much work together", "simplify or delete some")
                }
                Limit::NamespaceEventSteps => {
                    ("The event triggers in this namespace take too much work each second", "give them narrower names")
                }
                Limit::PersonSteps => ("This requester's requests here take too much work together", "revoke some"),
                Limit::PersonEventSteps => {
                    ("This requester's event triggers here take too much work each second", "give them narrower names")
                }
                _ => ("It takes too much work to decide", "use fewer or simpler patterns, or lend in fewer places"),
            };
            self.refuse(self.limits.problem(limit, what, cure));
        }
        if !self.is_exhausted() {
            self.steps.set(total);
        }
        !self.is_exhausted()
    }

    /// Returns whether the memory may be kept until the next decision.
    pub fn hold(&self, bytes: usize) -> bool {
        let total = self.bytes.get().saturating_add(bytes as u64);
        let (limit, most) = self.most_bytes;
        if total > most {
            let what = match limit {
                Limit::PersonLoanBytes => "This requester's requests here lend and record too much together",
                _ => "The delegations in this namespace lend and record too much together",
            };
            self.refuse(self.limits.problem(limit, what, "lend in fewer places or to groups, or delete some"));
        }
        if !self.is_exhausted() {
            self.bytes.set(total);
        }
        !self.is_exhausted()
    }

    /// Ends the decision. The first refusal is the one that is reported.
    pub fn refuse(&self, problem: Problem) {
        self.refusal.borrow_mut().get_or_insert(problem);
    }

    pub fn is_exhausted(&self) -> bool {
        self.refusal.borrow().is_some()
    }

    pub fn refusal(&self) -> Option<Problem> {
        self.refusal.borrow().clone()
    }

    pub fn steps(&self) -> u64 {
        self.steps.get()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_takes_kubernetes_units_and_a_slip_gets_its_cure() {
        assert_eq!(setting("object-bytes=4Mi"), Ok((Limit::ObjectBytes, 4 * MIB)));
        assert_eq!(setting("decision-steps=20M"), Ok((Limit::DecisionSteps, 20_000_000)));
        assert!(setting("subject=1").unwrap_err().contains("did you mean subjects?"));
        for bad in ["subjects", "subjects=", "subjects=0", "subjects=-1", "subjects=1.5k", "subjects=99999999999G"] {
            assert!(setting(bad).unwrap_err().contains("such as"), "{bad}");
        }
    }

    #[test]
    fn the_manual_has_each_limit_with_its_default() {
        let page = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/limits.md"));
        for (index, (limit, name, default)) in TABLE.into_iter().enumerate() {
            assert_eq!(limit as usize, index);
            let row = page.lines().find(|line| line.starts_with(&format!("| `{name}` |"))).expect(name);
            let stated = row.split('|').nth(2).unwrap().trim();
            assert_eq!(setting(&format!("{name}={stated}")), Ok((limit, default)));
        }
    }

    #[test]
    fn once_something_is_refused_nothing_more_is_paid_for() {
        let budget = Budget::new(Limits::default(), (Limit::NamespaceSteps, 10), (Limit::NamespaceLoanBytes, 10));
        assert!(budget.spend(10) && budget.hold(10));
        assert!(!budget.spend(1) && !budget.spend(0) && !budget.hold(0));
        assert!(budget.refusal().unwrap().message.contains("namespace-steps=200000000"));
        assert_eq!((budget.steps(), budget.bytes()), (10, 10));
    }
}
