//! A message in words that someone woken at night can act on. Tenants' text is made inert here, and each
//! [format](super::formats) escapes what is its own.

use jiff::tz::TimeZone;

use super::{Digest, Message, Notice};
use crate::{
    api::NoticeEvent,
    engine::time::{whole_second, words::moment},
    text::{clip, count, plain},
};

/// In bytes. With these, a message fits the smallest limit of any service, however it is escaped.
const MOST_REASON: usize = 1_400;
const MOST_TEXT: usize = 600;
const MOST_EXAMPLE: usize = 400;

#[derive(Debug)]
pub struct Words {
    /// It holds nothing that a tenant wrote.
    pub title: String,
    /// One line, for a subject or a phone's lock screen.
    pub summary: String,
    /// Each a label and a text.
    pub lines: Vec<(String, String)>,
    pub command: String,
    /// To the web page, if there is one. A tenant gives it nothing but the names of a namespace and an object.
    pub link: Option<String>,
    pub is_urgent: bool,
}

pub fn words(message: &Message, web_url: Option<&str>) -> Words {
    let path = if let Message::Notice(it) = message {
        format!("delegations/{}/{}", it.namespace, it.name)
    } else {
        String::new()
    };
    let words = match message {
        Message::Notice(notice) => of_notice(notice),
        Message::Digest(digest) => of_digest(digest),
        Message::Test { notifier, .. } => Words {
            title: "A test from sad".into(),
            summary: format!("A test of the Notifier {notifier}"),
            lines: vec![("Notifier".into(), notifier.clone())],
            command: "kubectl get notifiers".into(),
            link: None,
            is_urgent: false,
        },
    };
    Words { link: web_url.map(|url| format!("{url}/{path}")), ..words }
}

fn of_notice(notice: &Notice) -> Words {
    let Notice { event, namespace, name, what, place, .. } = notice;
    let (who, this) = (notice.who.join(", "), format!("{name} -n {namespace}"));
    let access = format!("{what} in {place}");
    let (title, summary, command) = match event {
        NoticeEvent::Requested => {
            ("Access requested", format!("{who} asks for {access}"), format!("sad approve {this}"))
        }
        NoticeEvent::Approved => {
            ("Request approved", format!("{who} is approved for {access}"), format!("sad explain {this}"))
        }
        NoticeEvent::Denied if notice.extension => {
            ("Extension denied", format!("{who} is denied more time with {access}"), format!("sad explain {this}"))
        }
        NoticeEvent::Denied => ("Request denied", format!("{who} is denied {access}"), format!("sad explain {this}")),
        NoticeEvent::Granted => {
            ("Access granted", format!("{access} is granted to {who}"), format!("sad revoke {this}"))
        }
        NoticeEvent::Expiring => {
            ("Access expiring", format!("{access} ends soon for {who}"), format!("sad extend {this} --by 30m"))
        }
        NoticeEvent::Ended => {
            ("Access ended", format!("{access} has ended for {who}"), format!("sad history -n {namespace}"))
        }
        NoticeEvent::BreakGlass => (
            "Break-glass: access taken with no approval",
            format!("Break-glass: {who} took {access}"),
            format!("sad revoke {this}"),
        ),
        NoticeEvent::Overdue => (
            "Access overdue: it should have ended",
            format!("Overdue: {who} may still have {access}"),
            format!("sad revoke {this}"),
        ),
        NoticeEvent::Stalled => {
            ("Delegation stalled", format!("{namespace}/{name} is stalled"), format!("sad explain {this}"))
        }
    };
    let until = match (notice.until, &*notice.lasts) {
        (Some(until), _) => moment(whole_second(until), &TimeZone::UTC),
        (None, "") if matches!(event, NoticeEvent::Denied | NoticeEvent::Stalled | NoticeEvent::Overdue) => {
            String::new()
        }
        (None, "") => "no set time".into(),
        (None, lasts) => format!("{lasts} after it is approved"),
    };
    let lines = [
        ("Who", inert(&who, MOST_TEXT)),
        ("What", inert(what, MOST_TEXT)),
        ("Where", inert(place, MOST_TEXT)),
        ("Until", until),
        ("Why", inert(&without_domains(&notice.reason), MOST_REASON)),
        ("Risk", inert(&notice.risk, MOST_TEXT)),
        ("Approved by", inert(&notice.decided_by.join(", "), MOST_TEXT)),
        // It may quote a denier's reason, or an invalid spec.
        ("Note", inert(&without_domains(&notice.detail), MOST_TEXT)),
        ("Policy", inert(&notice.policy, MOST_TEXT)),
        ("At", moment(whole_second(notice.at), &TimeZone::UTC)),
    ];
    let lines =
        lines.into_iter().filter(|(_, text)| !text.is_empty()).map(|(label, text)| (label.into(), text)).collect();
    Words {
        title: title.into(),
        summary: inert(&summary, 200),
        lines,
        command,
        link: None,
        is_urgent: is_urgent(event),
    }
}

fn is_urgent(event: &NoticeEvent) -> bool {
    matches!(event, NoticeEvent::BreakGlass | NoticeEvent::Overdue)
}

fn of_digest(Digest { source, counts, examples, .. }: &Digest) -> Words {
    let total = counts.values().sum::<u64>() as usize;
    let each = counts.iter().map(|(event, number)| format!("{number} {event:?}")).collect::<Vec<_>>().join(", ");
    let mut lines = vec![("From".into(), inert(source, MOST_TEXT))];
    lines.extend(
        examples
            .iter()
            .map(|it| (format!("{:?}", it.event), inert(&format!("{} ({})", it.delegation, it.who), MOST_EXAMPLE))),
    );
    lines.extend((total > examples.len()).then(|| ("And".into(), format!("{} more", total - examples.len()))));
    let command = match counts.keys().next() {
        Some(NoticeEvent::Requested) => "sad list --pending -A",
        Some(NoticeEvent::Overdue) => "sad doctor",
        Some(NoticeEvent::Stalled) => "sad list -A",
        _ => "sad history -A",
    };
    let summary = inert(&format!("{} from {source}: {each}", count(total, "notice")), 200);
    Words {
        title: format!("A digest of {}: {each}", count(total, "notice")),
        summary,
        lines,
        command: command.into(),
        link: None,
        is_urgent: counts.keys().any(is_urgent),
    }
}

/// On one line, with nothing that a reader's program would turn into a link.
fn inert(text: &str, most: usize) -> String {
    let text = plain(text).replace("://", "[://]");
    let is_link = |place: usize| {
        let (before, after) = (text.get(..place).unwrap_or_default(), text.get(place + 1..).unwrap_or_default());
        let has_path = after.trim_start_matches(|it: char| it.is_alphanumeric() || it == ':').starts_with('/');
        starts_a_domain(after)
            && (has_path
                || before.get(before.len().saturating_sub(3)..).is_some_and(|it| it.eq_ignore_ascii_case("www")))
    };
    clip(&bracket_dots(&text, is_link), most)
}

/// A name may be an address, and is left as one. In free text, nothing is left that looks like a domain.
fn without_domains(text: &str) -> String {
    bracket_dots(text, |place| {
        starts_a_domain(text.get(place + 1..).unwrap_or_default())
            && text.get(..place).is_some_and(|it| it.ends_with(char::is_alphanumeric))
    })
}

fn starts_a_domain(text: &str) -> bool {
    text.chars().take(2).filter(|it| it.is_alphabetic()).count() == 2
}

fn bracket_dots(text: &str, applies: impl Fn(usize) -> bool) -> String {
    text.char_indices()
        .map(|(place, it)| if it == '.' && applies(place) { "[.]".into() } else { it.to_string() })
        .collect()
}
