//! A program's metrics and its swarm's, for Prometheus. No label holds a peer's own words.

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::Net;

/// The content type of [`Net::metrics_with`].
pub const METRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

impl Net {
    /// Takes names, help texts and values. One that is not known is left out, and one that ends in `_total` is a counter.
    pub fn metrics_with(&self, prefix: &str, own: &[(&str, &str, Option<u128>)]) -> String {
        let mut registry = Registry::with_prefix(prefix);
        for (name, help, value) in own.iter().filter_map(|(name, help, value)| Some((*name, *help, (*value)?))) {
            match (name.strip_suffix("_total"), i64::try_from(value)) {
                (Some(name), _) => registry.register(name, help, ConstCounter::new(value as u64)),
                (None, Ok(exact)) => registry.register(name, help, ConstGauge::new(exact)),
                (None, Err(_)) => registry.register(name, help, ConstGauge::new(value as f64)),
            }
        }
        let mut text = self.metrics();
        // Writing to a string cannot fail.
        let _ = encode_registry(&mut text, &registry).and_then(|()| encode_eof(&mut text));
        text
    }
}
