//! The status page. Its files are fixed, and its script asks for `parp_status` as any other caller would.

use http::StatusCode;
use jsonrpsee::server::{HttpBody, HttpResponse};
use parp_host::local_page;

pub(super) fn file(path: &str) -> HttpResponse {
    let (status, kind, body) = match path {
        "/" => (StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html")),
        "/page.css" => (StatusCode::OK, "text/css; charset=utf-8", include_str!("page.css")),
        "/page.js" => (StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js")),
        _ => (StatusCode::NOT_FOUND, "text/plain", "The status page is at /, and JSON-RPC takes POST.\n"),
    };
    let mut response = HttpResponse::new(HttpBody::from(body));
    *response.status_mut() = status;
    response.headers_mut().extend(local_page::headers(kind));
    response
}
