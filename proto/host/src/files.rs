//! The files that users give a program.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use parp_core::internals::network::{Heads, Network};
use parp_core::internals::text::{self, TextError};
use parp_net::parse_peer;
use parp_net::runtime::now_secs;
use tempfile::NamedTempFile;

use crate::file_error::{Cause, FileError, about};

/// No file that a user gives is larger.
pub const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_CLOCK_SKEW_SECS: u64 = 3600;

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, Cause> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(Cause::TooLarge) } else { Ok(bytes) }
}

/// Reads a small text file, however it was saved.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    read_bytes(path).and_then(|bytes| Ok(text::decode(&bytes)?)).map_err(about(path))
}

/// Reads a network file.
pub fn read_network(path: &Path) -> Result<Network, FileError> {
    parse_network(&read_text(path)?).map_err(Cause::from).map_err(about(path))
}

/// Reads a network file's text.
pub fn parse_network(text: &str) -> Result<Network, TextError> {
    Network::parse(text.as_bytes()).and_then(|network| {
        for peer in &network.peers {
            let at = ['"', '\''].iter().find_map(|quote| text.find(&format!("{quote}{peer}{quote}")));
            let line = text::line_at(text, at.unwrap_or(0));
            parse_peer(peer).map_err(|error| TextError { line, cause: error.to_string() })?;
        }
        // A checkpoint from the future would never expire, and no stored one would ever replace it.
        if let Heads::StakeQuorum(quorum) = &network.heads
            && quorum.checkpoint.time > now_secs() + MAX_CLOCK_SKEW_SECS
        {
            let line = text::line_at(text, text.find(&quorum.checkpoint.time.to_string()).unwrap_or(0));
            let cause = "the checkpoint's time is in the future. It must be in Unix seconds: check it, and the clock";
            return Err(TextError { line, cause: cause.into() });
        }
        Ok(network)
    })
}

/// Writes a network file like [`write_atomically`], for everyone to read: it holds no secret.
pub fn write_network(path: &Path, network: &Network) -> Result<(), FileError> {
    let write = || {
        let file = staged(path, network.to_toml().as_bytes())?;
        #[cfg(unix)]
        file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
        file.persist(path).map(drop).map_err(|error| error.error)
    };
    write().map_err(Cause::Io).map_err(about(path))
}

/// Replaces a file in one step, so that a reader or a crash sees either all of it or none. Only its owner can read it.
pub fn write_atomically(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    let write = || staged(path, contents)?.persist(path).map(drop).map_err(|error| error.error);
    write().map_err(Cause::Io).map_err(about(path))
}

/// Like [`write_atomically`], for a file that must neither replace another nor be lost in a power cut.
pub(crate) fn write_new(path: &Path, contents: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder_of(path))?;
    staged(path, contents)?.persist_noclobber(path).map_err(|error| error.error)?;
    if cfg!(unix) { File::open(folder_of(path))?.sync_all() } else { Ok(()) }
}

fn staged(path: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
