//! The status page, `/metrics` and `/health`. The page's script asks for `parp_status` as any other caller would.

mod metrics;

use http::StatusCode;
use jsonrpsee::server::{HttpBody, HttpResponse};
use parp_host::local_page;
use parp_net::METRICS_TYPE;

use crate::status::Monitor;

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn get(path: &str, monitor: Option<&Monitor>) -> HttpResponse {
    let (status, kind, body): (_, _, HttpBody) = match (path, monitor) {
        ("/", _) => (StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html").into()),
        ("/page.css", _) => (StatusCode::OK, "text/css; charset=utf-8", include_str!("page.css").into()),
        ("/page.js", _) => (StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js").into()),
        ("/metrics", Some(monitor)) => {
            (StatusCode::OK, METRICS_TYPE, metrics::render(&monitor.status(), &monitor.net).into())
        }
        ("/health", Some(monitor)) => match monitor.health() {
            Ok(()) => (StatusCode::OK, TEXT, "ok\n".into()),
            Err(problem) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{problem}\n").into()),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "There are /, /metrics and /health, and JSON-RPC takes POST.\n".into()),
    };
    let mut response = HttpResponse::new(body);
    *response.status_mut() = status;
    response.headers_mut().extend(local_page::headers(kind));
    response
}
