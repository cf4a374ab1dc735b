//! The status page. Its files are fixed, and its script asks for `parp_status` as any other caller would.

use http::StatusCode;
use http::header::{self, HeaderValue};
use jsonrpsee::server::{HttpBody, HttpResponse};
use parp_net::host::PAGE_POLICY;

pub(super) fn file(path: &str) -> HttpResponse {
    let (status, kind, body) = match path {
        "/" => (StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html")),
        "/page.css" => (StatusCode::OK, "text/css; charset=utf-8", include_str!("page.css")),
        "/page.js" => (StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js")),
        _ => (StatusCode::NOT_FOUND, "text/plain", "The status page is at /, and JSON-RPC takes POST.\n"),
    };
    let mut response = HttpResponse::new(HttpBody::from(body));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, PAGE_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
