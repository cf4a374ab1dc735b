//! The certificate with which https pages reach a node.

use std::fmt;

use libp2p::websocket::tls;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio::sync::watch;

/// A TLS certificate with its key. Clones share it, so it can be renewed while the swarm runs.
#[derive(Clone)]
pub struct Certificate(watch::Sender<tls::Config>);

/// Why a certificate cannot be served.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BadCertificate {
    /// The chain is empty or damaged.
    #[error("the certificate's file has no whole \"BEGIN CERTIFICATE\" block")]
    Chain,
    /// The key is missing, damaged or encrypted.
    #[error("the key's file has no whole \"BEGIN PRIVATE KEY\" block, or it is encrypted")]
    Key,
    /// TLS cannot use the two together.
    #[error("the key does not fit the certificate ({0})")]
    Pair(String),
}

impl Certificate {
    /// Reads a chain and its private key, both in PEM.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, BadCertificate> {
        Ok(Self(watch::Sender::new(tls_config(chain, key)?)))
    }

    /// Serves another certificate from the next connection on. If it is bad, the old one stays.
    pub fn renew(&self, chain: &[u8], key: &[u8]) -> Result<(), BadCertificate> {
        self.0.send_replace(tls_config(chain, key)?);
        Ok(())
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<tls::Config> {
        self.0.subscribe()
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Certificate")
    }
}

fn tls_config(chain: &[u8], key: &[u8]) -> Result<tls::Config, BadCertificate> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or(BadCertificate::Chain)?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| BadCertificate::Key)?;
    // libp2p panics on bytes that have no key's form.
    PrivateKeyDer::try_from(key.secret_der()).map_err(|_| BadCertificate::Key)?;
    let chain = chain.iter().map(|certificate| tls::Certificate::new(certificate.to_vec()));
    tls::Config::new(tls::PrivateKey::new(key.secret_der().into()), chain)
        .map_err(|error| BadCertificate::Pair(error.to_string()))
}
