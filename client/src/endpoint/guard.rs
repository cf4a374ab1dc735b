//! Who may ask. Every read costs money, and any web page can make a browser send requests to loopback.
//!
//! The `Origin` check stops such a page. The `Host` check stops one that has pointed its own name at 127.0.0.1.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{self, BoxFuture};
use http::header::{self, HeaderValue};
use http::uri::Authority;
use http::{Method, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use jsonrpsee::server::http::response::too_large;
use jsonrpsee::server::ws::is_upgrade_request;
use jsonrpsee::server::{HttpBody, HttpRequest, HttpResponse};
use parp_host::local_page::{is_loopback, names_loopback};
use tower::{BoxError, Service};

use super::{EndpointError, MAX_BODY_BYTES, large, page};
use crate::status::Monitor;

/// How long the sender of too large a body may go on sending.
const LINGER: Duration = Duration::from_secs(2);
const EXTENSION_SCHEMES: [&str; 3] = ["chrome-extension", "moz-extension", "safari-web-extension"];

/// Marks the requests that came over a WebSocket.
#[derive(Clone, Copy)]
pub(super) struct OverSocket;

/// The origins that the user has listed.
#[derive(Clone)]
pub(super) struct Origins(Arc<[String]>);

impl Origins {
    pub(super) fn new(listed: &[String]) -> Result<Self, EndpointError> {
        let tidy = |text: &String| {
            let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
            let (scheme, authority) = split(&origin).ok_or_else(|| EndpointError::Origin(text.clone()))?;
            // Browsers leave the usual port out.
            let usual = matches!((scheme, authority.port_u16()), ("http", Some(80)) | ("https", Some(443)));
            Ok(format!("{scheme}://{}", if usual { authority.host() } else { authority.as_str() }))
        };
        listed.iter().map(tidy).collect::<Result<_, _>>().map(Self)
    }

    fn allow(&self, origin: &HeaderValue) -> bool {
        let Ok(origin) = origin.to_str() else { return false };
        let by_default = split(origin).is_some_and(|(scheme, authority)| {
            EXTENSION_SCHEMES.contains(&scheme) || (matches!(scheme, "http" | "https") && is_loopback(&authority))
        });
        by_default || self.0.iter().any(|listed| listed.eq_ignore_ascii_case(origin))
    }
}

fn split(origin: &str) -> Option<(&str, Authority)> {
    let (scheme, rest) = origin.split_once("://")?;
    Some((scheme, rest.parse().ok().filter(|_| !scheme.is_empty() && !rest.contains(['@', '*']))?))
}

/// Refuses strangers before their request is read, and does CORS and serves the status page for the rest.
#[derive(Clone)]
pub(super) struct Guard<S> {
    origins: Origins,
    monitor: Option<Arc<Monitor>>,
    inner: S,
}

impl<S> Guard<S> {
    pub(super) fn new(origins: Origins, monitor: Option<Arc<Monitor>>, inner: S) -> Self {
        Self { origins, monitor, inner }
    }
}

impl<S, B> Service<HttpRequest<B>> for Guard<S>
where
    S: Service<HttpRequest, Response = HttpResponse, Error: Send + 'static, Future: Send + 'static>,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    type Response = HttpResponse;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<HttpResponse, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: HttpRequest<B>) -> Self::Future {
        if !names_loopback(&request) {
            return Box::pin(future::ok(forbidden("Unknown Host: reach this endpoint as localhost or 127.0.0.1.\n")));
        }
        if !request.headers().get_all(header::ORIGIN).iter().all(|origin| self.origins.allow(origin)) {
            return Box::pin(future::ok(forbidden("This origin may not spend here: list it with --allow-origin.\n")));
        }
        let origin = request.headers().get(header::ORIGIN).cloned();
        if request.method() == Method::OPTIONS {
            return Box::pin(future::ok(shared_with(origin, preflight(&request))));
        }
        if request.body().size_hint().lower() > MAX_BODY_BYTES.into() {
            tokio::spawn(tokio::time::timeout(LINGER, discard(request.into_body())));
            return Box::pin(future::ok(shared_with(origin, too_large(MAX_BODY_BYTES))));
        }
        if is_upgrade_request(&request) {
            request.extensions_mut().insert(OverSocket);
        } else if matches!(*request.method(), Method::GET | Method::HEAD) {
            return Box::pin(future::ok(page::get(request.uri().path(), self.monitor.as_deref())));
        }
        // A body in chunks does not tell its size beforehand.
        let is_too_large = Arc::new(AtomicBool::new(false));
        let response = self.inner.call(request.map(|body| limited(body, is_too_large.clone())));
        Box::pin(async move {
            let response = large::unpack(response.await?);
            Ok(shared_with(
                origin,
                if is_too_large.load(Ordering::Relaxed) { too_large(MAX_BODY_BYTES) } else { response },
            ))
        })
    }
}

fn limited(
    body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    is_too_large: Arc<AtomicBool>,
) -> HttpBody {
    HttpBody::new(Limited::new(body, MAX_BODY_BYTES as usize).map_err(move |error| {
        is_too_large.store(error.is::<LengthLimitError>(), Ordering::Relaxed);
        error
    }))
}

/// If the connection closed under a sender that is still writing, it would see a broken pipe and not the refusal.
async fn discard(mut body: impl Body + Unpin) {
    while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
}

fn forbidden(why: &'static str) -> HttpResponse {
    let mut response = HttpResponse::new(HttpBody::from(why));
    *response.status_mut() = StatusCode::FORBIDDEN;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}

fn preflight<B>(request: &HttpRequest<B>) -> HttpResponse {
    let mut response = HttpResponse::new(HttpBody::empty());
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("POST"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    // Chromium asks for this before a public page may reach loopback.
    headers.insert("access-control-allow-private-network", HeaderValue::from_static("true"));
    if let Some(wanted) = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    response
}

fn shared_with(origin: Option<HeaderValue>, mut response: HttpResponse) -> HttpResponse {
    if let Some(origin) = origin {
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.headers_mut().insert(header::VARY, HeaderValue::from_static("origin"));
    }
    response
}
