//! User names that do not stand for one person over time, and names that may stand for the same one.

/// AWS's tools name a session by one of these and the time, when they are given no name for it.
const SESSION_PREFIXES: [&str; 5] =
    ["botocore-session-", "aws-go-sdk-", "aws-sdk-java-", "aws-sdk-js-", "aws-sdk-js-session-"];
const SECONDS_DIGITS: usize = 10;
/// Some use the time alone. That counts only in an assumed role, since some providers number people.
const ASSUMED_ROLE: &str = ":assumed-role/";
const MILLISECONDS_DIGITS: usize = 13;
/// The session that `aws eks get-token --role-arn` gives to everybody.
const SHARED_SESSION: &str = "EKSGetTokenAuth";
/// The cure for such a name.
pub const NAME_EACH_PERSON: &str = "log in through IAM Identity Center or OIDC, or set role_session_name in your AWS profile to your own name, and give `aws eks get-token` that profile in place of --role-arn";

/// The names of the administrator's credentials that installers and providers hand out.
const SHARED_ADMINISTRATORS: [&str; 8] = [
    "kubernetes-admin",
    "kubernetes-super-admin",
    "masterclient",
    "clusterAdmin",
    "clusterUser",
    "kube:admin",
    "system:admin",
    "minikube-user",
];

/// A regular expression, for the guard, that finds the names which stand for no one person on AWS.
pub fn aws_session_expression() -> String {
    let prefixes = SESSION_PREFIXES.join("|");
    format!(
        "(({prefixes})[0-9]{{{SECONDS_DIGITS},}}|{ASSUMED_ROLE}.*/[0-9]{{{MILLISECONDS_DIGITS},}}|{SHARED_SESSION})$"
    )
}

fn is_for_one_session(user: &str) -> bool {
    let stem = user.trim_end_matches(|it: char| it.is_ascii_digit());
    let digits = user.len() - stem.len();
    (digits >= SECONDS_DIGITS && SESSION_PREFIXES.iter().any(|prefix| stem.ends_with(prefix)))
        || (digits >= MILLISECONDS_DIGITS && stem.contains(ASSUMED_ROLE) && stem.ends_with('/'))
}

/// Whether the guard refuses an approval in this name.
pub fn is_aws_session(user: &str) -> bool {
    is_for_one_session(user) || user.ends_with(SHARED_SESSION)
}

/// What goes wrong if access is lent to a user of this name, and the cure. It follows the name in a sentence.
pub fn caveat(user: &str) -> Option<String> {
    const IS_SHARED: &str = "is shared by everyone who logs in that way, and all of them gain the access";
    if SHARED_ADMINISTRATORS.contains(&user) {
        return Some(format!("{IS_SHARED}: give each person a login of their own"));
    }
    if user.ends_with(SHARED_SESSION) {
        return Some(format!("{IS_SHARED}: {NAME_EACH_PERSON}"));
    }
    is_for_one_session(user)
        .then(|| format!("is made up for one session, so the access is lost at the next login: {NAME_EACH_PERSON}"))
}

/// Whether two names that Kubernetes tells apart look like one person's. They may differ in case, in spaces around
/// them, in a provider's prefix such as `oidc:`, or in that only one has a mail domain.
pub fn look_alike(one: &str, other: &str) -> bool {
    let bare = |name: &str| name.trim().rsplit([':', '#', '/', '\\']).next().unwrap_or_default().to_lowercase();
    let (one, other) = (bare(one), bare(other));
    let is_mailbox_of = |mailbox: &str, address: &str| address.split_once('@').is_some_and(|(it, _)| it == mailbox);
    !one.is_empty() && (one == other || is_mailbox_of(&one, &other) || is_mailbox_of(&other, &one))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_and_a_shared_login_are_told_from_a_person() {
        let expression = regex_lite::Regex::new(&aws_session_expression()).unwrap();
        let caveat = |name: &str| {
            let found = caveat(name);
            assert_eq!(expression.is_match(name), found.is_some() && name != "masterclient", "{name}");
            found
        };
        let role = "arn:aws:sts::123456789012:assumed-role/dev";
        for session in ["botocore-session-1798000000", "aws-go-sdk-1798000000123456789", "1798000000123456789"] {
            assert!(caveat(&format!("{role}/{session}")).unwrap().contains("one session"), "{session}");
        }
        assert!(caveat("dev:aws-sdk-js-session-1798000000123").unwrap().contains("one session"));
        for shared in [&format!("{role}/EKSGetTokenAuth"), "masterclient"] {
            assert!(caveat(shared).unwrap().contains("is shared"), "{shared}");
        }
        for person in [&format!("{role}/ann@example.com"), &format!("{role}/1234567890"), "oidc:108234567890123456789"]
        {
            assert_eq!(caveat(person), None, "{person}");
        }
    }

    #[test]
    fn names_look_alike_only_if_they_may_be_one_persons() {
        let ann = "ann.lee@example.com";
        for alike in ["Ann.Lee@Example.com", "oidc:ann.lee@example.com", "https://id.example.com#ann.lee", "ann.lee "] {
            assert!(look_alike(ann, alike) && look_alike(alike, ann), "{alike}");
        }
        for other in ["ann.lea@example.com", "ann.lee@example.org", "ann", "oidc:"] {
            assert!(!look_alike(ann, other), "{other}");
        }
    }
}
