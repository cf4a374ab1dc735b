//! Takes a result of many megabytes past jsonrpsee, which would copy it twice, and into the HTTP body as it is.

use std::convert::Infallible;

use bytes::Bytes;
use futures::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use jsonrpsee::server::{HttpBody, HttpResponse, MethodResponse, ResponsePayload};
use jsonrpsee::types::Id;
use serde_json::json;
use serde_json::value::RawValue;

/// A smaller result is copied in no time.
pub(super) const LEAST_BYTES: usize = 1 << 20;

/// The whole response, in pieces.
#[derive(Clone)]
struct Pieces([Bytes; 3]);

/// A stand-in for the response, which carries the real one to [`unpack`].
pub(super) fn pack(id: Id<'_>, result: Box<RawValue>) -> MethodResponse {
    let head = format!(r#"{{"jsonrpc":"2.0","id":{},"result":"#, json!(id));
    let mut stand_in = MethodResponse::response(id, ResponsePayload::success(()), usize::MAX);
    stand_in.extensions_mut().insert(Pieces([head.into(), String::from(Box::<str>::from(result)).into(), "}".into()]));
    stand_in
}

pub(super) fn unpack(mut response: HttpResponse) -> HttpResponse {
    if let Some(Pieces(pieces)) = response.extensions_mut().remove() {
        let frames = pieces.map(|piece| Ok::<_, Infallible>(Frame::data(piece)));
        *response.body_mut() = HttpBody::new(StreamBody::new(stream::iter(frames)));
    }
    response
}
