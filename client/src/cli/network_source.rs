//! `--network`: a file, or a URL whose file is kept and refreshed.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use alloy_primitives::{hex, keccak256};
use parp_core::internals::refresh::refreshed;
use parp_core::internals::text;
use parp_core::network::Network;
use parp_host::http::{download, is_loopback, parse_url};
use parp_host::{Exit, Failure, MAX_FILE_BYTES, parse_network, read_network, write_network};
use reqwest::Url;

use super::args::Joining;
use crate::Config;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct NetworkSource {
    /// What is trusted. The checkpoint of a URL's file stays the first, since several stores may share it.
    pub(super) network: Network,
    /// The host's present file, if it fits that.
    fetched: Option<Network>,
    pub(super) is_url: bool,
}

impl NetworkSource {
    pub(super) async fn load(given: &Path) -> Result<Self, Failure> {
        let Some(text) = given.to_str().filter(|text| text.contains("://")) else {
            return Ok(Self { network: read_network(given)?, fetched: None, is_url: false });
        };
        let url = parse_url(text).filter(|url| url.scheme() == "https" || is_loopback(url));
        let url = url.ok_or_else(|| Exit::Input.because("--network takes a file or an https:// URL"))?;
        let folder = dirs::data_local_dir().unwrap_or_default().join("parp").join("networks");
        let kept = folder.join(hex::encode(&keccak256(url.as_str())[..16]) + ".toml");
        // The rest of a URL may hold a secret.
        let host = url.origin().ascii_serialization();

        let fetched = fetch(&url).await;
        let Ok(kept_at) = kept.metadata().and_then(|file| file.modified()) else {
            let network =
                fetched.map_err(|(exit, cause)| exit.because(format!("the network file at {host}: {cause}")))?;
            std::fs::create_dir_all(&folder).map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
            write_network(&kept, &network)?;
            tracing::warn!(
                "this first time, all of the network file is taken on the word of {host}. It is kept in {}",
                kept.display()
            );
            return Ok(Self { network, fetched: None, is_url: true });
        };
        let network = read_network(&kept)?;
        let kept_at = kept_at.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let outcome = fetched.map_err(|(_, cause)| cause).and_then(|fetched| {
            let refusal = |why| format!("{why}. To trust it all the same, delete {}", kept.display());
            Ok((refreshed(&network, &fetched, kept_at).map_err(refusal)?, fetched))
        });
        match outcome {
            Ok((network, fetched)) => {
                write_network(&kept, &network)?;
                Ok(Self { network, fetched: Some(fetched), is_url: true })
            }
            Err(cause) => {
                tracing::warn!("the kept network file stays in use, and not the one at {host}: {cause}");
                Ok(Self { network, fetched: None, is_url: true })
            }
        }
    }

    pub(super) fn config(&self, joining: &Joining) -> Result<Config, Failure> {
        Ok(self.apply_to(joining.config(self.network.clone())?))
    }

    pub(super) fn apply_to(&self, config: Config) -> Config {
        Config { network: self.network.clone(), fetched: self.fetched.clone().map(Box::new), ..config }
    }
}

async fn fetch(url: &Url) -> Result<Network, (Exit, String)> {
    let bytes = download(url, TIMEOUT, MAX_FILE_BYTES as usize).await.map_err(|cause| (Exit::Unavailable, cause))?;
    let network = text::decode(&bytes).and_then(|text| parse_network(&text));
    network.map_err(|error| (Exit::Input, text::printable(&error.to_string())))
}
