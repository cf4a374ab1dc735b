//! The TLS certificate in the operator's files, read again when it is renewed.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parp_net::{Certificate, Multiaddr, is_secure_websocket};
use tokio::time::sleep;

use crate::Error;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// A chain has a few kilobytes.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The PEM files of a certificate, as certbot writes them. The node takes up a renewed one within seconds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CertificateFiles {
    /// The node's certificate, and after it those of its issuers.
    pub chain: PathBuf,
    /// Its private key, not encrypted.
    pub key: PathBuf,
}

/// A certificate that is being served.
pub(crate) struct Served {
    pub(crate) certificate: Certificate,
    files: CertificateFiles,
    contents: [Vec<u8>; 2],
}

impl CertificateFiles {
    /// The two files, which may be one.
    pub fn new(chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { chain: chain.into(), key: key.into() }
    }

    fn read(&self) -> Result<[Vec<u8>; 2], Error> {
        Ok([read(&self.chain)?, read(&self.key)?])
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let outcome = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    outcome.map_err(|cause| Error::Certificate(format!("cannot read {}: {cause}", path.display())))?;
    // Some editors begin a file with a byte order mark.
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

impl Served {
    /// Reads the files, which there must be if and only if an address needs them.
    pub(crate) fn load(files: Option<&CertificateFiles>, listen: &[Multiaddr]) -> Result<Option<Self>, Error> {
        let files = match (files, listen.iter().find(|address| is_secure_websocket(address))) {
            (None, None) => return Ok(None),
            (None, Some(address)) => return Err(Error::Certificate(format!("{address} needs one"))),
            (Some(_), None) => return Err(Error::Certificate("no --listen address ends in /tls/ws".into())),
            (Some(files), Some(_)) => files.clone(),
        };
        let contents = files.read()?;
        let certificate = Certificate::from_pem(&contents[0], &contents[1]);
        Ok(Some(Self {
            certificate: certificate.map_err(|cause| Error::Certificate(cause.to_string()))?,
            files,
            contents,
        }))
    }

    pub(crate) async fn keep_renewing(mut self) {
        let mut last_failure = None;
        let mut failures_in_a_row = 0;
        loop {
            sleep(LOOK_INTERVAL).await;
            let failure = self.renew().err().map(|error| error.to_string());
            failures_in_a_row = if failure == last_failure { failures_in_a_row + 1 } else { 1 };
            // A renewal writes one file and then the other, so one look may fall between them.
            if let Some(error) = failure.as_ref().filter(|_| failures_in_a_row == 2) {
                tracing::warn!(error, "the old TLS certificate stays in use");
            }
            last_failure = failure;
        }
    }

    fn renew(&mut self) -> Result<(), Error> {
        let contents = self.files.read()?;
        if contents != self.contents {
            self.certificate
                .renew(&contents[0], &contents[1])
                .map_err(|cause| Error::Certificate(cause.to_string()))?;
            self.contents = contents;
            tracing::info!("a renewed TLS certificate is in use");
        }
        Ok(())
    }
}
