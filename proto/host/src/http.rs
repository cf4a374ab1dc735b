//! HTTP to an execution client, a beacon node or a network file's host. No error holds the URL, which may have a password or an API key.

use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Response, Url};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A batch of proofs. No more is set aside on the word of a header.
const EXPECTED_BODY_BYTES: u64 = 512 << 10;

/// `None` unless it is an http:// or https:// URL.
pub fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// A client for requests to `url`, each of which may take `timeout`.
pub fn client(url: &Url, timeout: Duration) -> Result<Client, String> {
    builder(url, timeout).build().map_err(root_cause)
}

/// Fetches a small file. An https URL is never left for an http one, and an http URL for none.
pub async fn download(url: &Url, timeout: Duration, limit: usize) -> Result<Vec<u8>, String> {
    let builder = builder(url, timeout);
    let builder = if url.scheme() == "https" { builder.https_only(true) } else { builder.redirect(Policy::none()) };
    let mut response = builder.build().map_err(root_cause)?.get(url.clone()).send().await.map_err(root_cause)?;
    if !response.status().is_success() {
        return Err(format!("the server answers {}", response.status()));
    }
    read_body(&mut response, limit).await
}

fn builder(url: &Url, timeout: Duration) -> ClientBuilder {
    let builder = Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(timeout);
    let builder = if is_loopback(url) { builder.no_proxy() } else { builder };
    // Loading the system's certificates is slow, and fails where there are none.
    if url.scheme() == "http" { builder.tls_certs_only([]) } else { builder }
}

/// Whether nobody can be on the way to it.
pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

/// The body, unless it has more than `limit` bytes.
pub async fn read_body(response: &mut Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body =
        Vec::with_capacity(response.content_length().map_or(0, |length| length.min(EXPECTED_BODY_BYTES) as usize));
    while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
        if body.len() + chunk.len() > limit {
            return Err("the reply is too large".into());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The innermost cause, such as a refused connection.
pub fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
