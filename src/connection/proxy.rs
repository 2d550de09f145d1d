//! Which proxy a server is reached through, by Go's rules.

use std::net::IpAddr;

use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use ipnet::IpNet;

#[derive(Clone)]
pub struct Proxy(Intercept);

impl Proxy {
    /// The kubeconfig's `proxy-url` if it has one, or else what the environment says of this server.
    pub fn choose(
        given: &str,
        server: &Uri,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Option<Self>, String> {
        let either =
            |name: &str| [name, &name.to_lowercase()].into_iter().filter_map(variable).find(|value| !value.is_empty());
        let name = if server.scheme_str() == Some("https") { "HTTPS_PROXY" } else { "HTTP_PROXY" };
        let (field, url) = match either(name) {
            _ if !given.is_empty() => ("proxy-url", given.to_owned()),
            Some(url) if !is_exempt(server, &either("NO_PROXY").unwrap_or_default()) => {
                (name, if url.contains("://") { url } else { format!("http://{url}") })
            }
            _ => return Ok(None),
        };
        let known = ["http://", "https://", "socks5://", "socks5h://"].iter().any(|scheme| url.starts_with(scheme));
        // A password may hold an @.
        let url = url.replacen('@', "%40", url.matches('@').count().saturating_sub(1));
        let intercept = known.then(|| Matcher::builder().all(url).build().intercept(server)).flatten();
        let unusable = || format!("{field} is not a proxy's address: start it with http://, https:// or socks5://");
        intercept.map(|it| Some(Self(it))).ok_or_else(unusable)
    }

    pub fn uri(&self) -> &Uri {
        self.0.uri()
    }

    pub fn is_socks(&self) -> bool {
        self.uri().scheme_str().is_some_and(|scheme| scheme.starts_with("socks"))
    }

    pub fn authorization(&self) -> Option<HeaderValue> {
        self.0.basic_auth().cloned()
    }

    pub fn socks_login(&self) -> Option<(&str, &str)> {
        self.0.raw_auth()
    }
}

fn is_exempt(server: &Uri, no_proxy: &str) -> bool {
    let bare = |host: &str| host.trim_matches(['[', ']']).to_lowercase();
    let host = bare(server.host().unwrap_or_default());
    let port = server.port_u16().unwrap_or(if server.scheme_str() == Some("https") { 443 } else { 80 });
    let address = host.parse::<IpAddr>().ok();
    let covers = |entry: &str| {
        if let Ok(network) = entry.parse::<IpNet>() {
            return address.is_some_and(|address| network.contains(&address));
        }
        let with_port = entry.rsplit_once(':').filter(|_| entry.parse::<IpAddr>().is_err() && !entry.ends_with(']'));
        let (name, its_port) = with_port.unwrap_or((entry, ""));
        let name = bare(name.strip_prefix('*').filter(|rest| rest.starts_with('.')).unwrap_or(name));
        let named = match (address, name.starts_with('.')) {
            (Some(_), _) => name.parse().ok() == address,
            (None, true) => host.ends_with(&name),
            (None, false) => !name.is_empty() && (host == name || host.ends_with(&format!(".{name}"))),
        };
        entry == "*" || (named && (its_port.is_empty() || its_port.parse() == Ok(port)))
    };
    host == "localhost" || address.is_some_and(|it| it.is_loopback()) || no_proxy.split(',').map(str::trim).any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_go_reads_it() {
        for (server, no_proxy, exempt) in [
            ("https://127.0.0.2:6443", "", true),
            ("https://[::1]:6443", "", true),
            ("https://localhost", "", true),
            ("https://api.example.com", "", false),
            ("https://api.example.com", "*", true),
            ("https://api.example.com", "other, Example.com", true),
            ("https://api.example.com", "*.example.com", true),
            ("https://example.com", ".example.com", false),
            ("https://notexample.com", "example.com", false),
            ("https://example.com", "example.com:443", true),
            ("https://example.com:6443", "example.com:443", false),
            ("https://192.0.2.7:6443", "192.0.2.0/24", true),
            ("https://192.0.2.7:6443", "192.0.2.7:6443", true),
            ("https://192.0.2.7", "2.7", false),
            ("https://[2001:db8::1]", "2001:db8::1", true),
        ] {
            assert_eq!(is_exempt(&server.parse().unwrap(), no_proxy), exempt, "{server} with {no_proxy}");
        }
    }
}
