//! An https server on loopback for one network file, with a certificate of its own.

use std::process::Stdio;

use anyhow::{Result, ensure};
use parp_sim::ports::reserve_port;
use parp_sim::world::until;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::program::Folder;

pub(crate) struct WebHost {
    pub(crate) url: String,
    /// It serves `network.toml` from here.
    pub(crate) folder: Folder,
    server: Child,
}

impl WebHost {
    pub(crate) async fn start() -> Result<Self> {
        let folder = Folder::new()?;
        let openssl = |line: &str| {
            let mut command = Command::new("openssl");
            command.args(line.split_whitespace()).current_dir(folder.path("")).kill_on_drop(true);
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        };
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test \
                       -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        ensure!(openssl(request)?.wait().await?.success(), "openssl has made no certificate");
        let address = format!("127.0.0.1:{}", reserve_port()?);
        let server = openssl(&format!("s_server -WWW -cert cert -key key -accept {address}"))?;
        until("the host listens", || async { Ok(TcpStream::connect(&address).await.ok()) }).await?;
        Ok(Self { url: format!("https://{address}/network.toml"), folder, server })
    }

    /// The variable that makes a program trust it.
    pub(crate) fn trust(&self) -> String {
        format!("SSL_CERT_FILE={}", self.folder.path("cert").display())
    }

    pub(crate) async fn stop(&mut self) -> Result<()> {
        Ok(self.server.kill().await?)
    }
}
