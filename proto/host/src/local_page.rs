//! What guards a program's port on loopback against web pages.

use http::Request;
use http::header::{self, HeaderName, HeaderValue};
use http::uri::Authority;

/// A status page gets its own files, its own port, and nothing else.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The headers for a file of a status page.
pub fn headers(content_type: &'static str) -> [(HeaderName, HeaderValue); 4] {
    [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ]
    .map(|(name, value)| (name, HeaderValue::from_static(value)))
}

/// Browsers resolve these names themselves, so no DNS server can lend them to a page. Any port will do, for tunnels.
pub fn is_loopback(authority: &Authority) -> bool {
    let host = authority.host().to_ascii_lowercase();
    !authority.as_str().contains('@')
        && (matches!(&*host, "localhost" | "127.0.0.1" | "[::1]") || host.ends_with(".localhost"))
}

/// Whether a request was meant for this machine. A web page can point its own name at 127.0.0.1, but then sends that
/// name: in a header with HTTP/1, and in the URI with HTTP/2.
pub fn names_loopback<B>(request: &Request<B>) -> bool {
    let headers = request.headers().get_all(header::HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let mut names = headers.chain(request.uri().authority().cloned().map(Some)).peekable();
    names.peek().is_some() && names.all(|name| name.as_ref().is_some_and(is_loopback))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_of_loopback_are_served() {
        let is_served = |host| names_loopback(&Request::builder().header(header::HOST, host).body(()).unwrap());
        for host in ["127.0.0.1", "127.0.0.1:9597", "LocalHost:1", "[::1]", "[::1]:80"] {
            assert!(is_served(host), "{host}");
        }
        for host in ["", "site.test", "localhost.site.test", "127.0.0.1.site.test:80", "localhost:80@site.test"] {
            assert!(!is_served(host), "{host}");
        }
    }
}
