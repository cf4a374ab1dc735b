//! The files that users give a program: the network file and keys.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use alloy_primitives::B256;
use eth_keystore::{EthKeystore, KdfparamsType, KeystoreError};
use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::text::{self, TextError};

use crate::parse_peer;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// Four times the memory of geth's standard keystore.
const MAX_SCRYPT_BYTES: u64 = 1 << 30;
const PASSWORD_VARIABLE: &str = "PARP_PASSWORD";

/// A file that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it is over 1 MiB, so it is not the right file")]
    TooLarge,
    #[error("this is neither a JSON keystore nor a hex private key: {0}")]
    NotAKey(text::HexError),
    #[error("the number is not a secp256k1 private key")]
    OutOfRange,
    #[error("this is not a version 3 JSON keystore: {0}")]
    NotAKeystore(String),
    #[error("the keystore needs its password: set {PASSWORD_VARIABLE}, give --password-file, or run in a terminal")]
    NoPassword,
    #[error("wrong password")]
    WrongPassword,
}

fn about(path: &Path) -> impl Fn(Cause) -> FileError {
    |cause| FileError { path: path.to_owned(), cause }
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, Cause> {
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
    let text = read_text(path)?;
    let network = Network::parse(text.as_bytes()).and_then(|network| {
        for peer in &network.peers {
            let at = ['"', '\''].iter().find_map(|quote| text.find(&format!("{quote}{peer}{quote}")));
            let line = text::line_at(&text, at.unwrap_or(0));
            parse_peer(peer).map_err(|error| TextError { line, cause: error.to_string() })?;
        }
        Ok(network)
    });
    network.map_err(Cause::from).map_err(about(path))
}

/// Replaces a file in one step, so that a reader or a crash sees either all of it or none. Only its owner can read it.
pub fn write_atomically(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    let write = || {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|error| error.error)
    };
    write().map_err(Cause::Io).map_err(about(path))
}

/// The flags that name a key.
#[derive(Debug, Clone, clap::Args)]
pub struct KeyArgs {
    /// A file with a hex private key, or a JSON keystore
    #[arg(long, env = "PARP_KEY", value_name = "FILE")]
    pub key: PathBuf,
    /// A file whose first line is the keystore's password. Without it, PARP_PASSWORD or a prompt is used
    #[arg(long, env = "PARP_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,
}

impl KeyArgs {
    /// Reads the key.
    pub fn read(&self) -> Result<Key, FileError> {
        read_key(&self.key, self.password_file.as_deref())
    }
}

/// Reads a hex private key or a JSON keystore.
pub fn read_key(path: &Path, password_file: Option<&Path>) -> Result<Key, FileError> {
    let text = read_text(path)?;
    let secret = if text.trim_start().starts_with('{') {
        let keystore = parse_keystore(&text).map_err(about(path))?;
        let password = match password_file {
            Some(file) => read_password(file).map_err(about(file))?,
            None => ask_password(path).map_err(about(path))?,
        };
        decrypt(&keystore, &password)
    } else {
        text::parse_hex(&text).map_err(Cause::NotAKey)
    };
    secret.and_then(|secret| Key::from_bytes(secret).ok_or(Cause::OutOfRange)).map_err(about(path))
}

fn read_password(path: &Path) -> Result<String, Cause> {
    Ok(text::decode_verbatim(&read_bytes(path)?)?.lines().next().unwrap_or_default().to_owned())
}

fn ask_password(keystore: &Path) -> Result<String, Cause> {
    match std::env::var(PASSWORD_VARIABLE) {
        Ok(password) => Ok(password),
        Err(_) if io::stdin().is_terminal() => {
            Ok(rpassword::prompt_password(format!("Password of {}: ", keystore.display()))?)
        }
        Err(_) => Err(Cause::NoPassword),
    }
}

/// Also checks the sizes that the keystore library would panic on.
fn parse_keystore(text: &str) -> Result<EthKeystore, Cause> {
    // serde's other messages quote the value, which in a file of another format may be the key.
    let malformed = |error: serde_json::Error| {
        let (quotes_nothing, message) = (!error.is_data(), error.to_string());
        let shown = quotes_nothing || message.starts_with("missing field");
        Cause::NotAKeystore(if shown { message } else { "a field has a value that it cannot have".into() })
    };
    let mut json: serde_json::Map<_, _> = serde_json::from_str(text).map_err(malformed)?;
    // ethers and MyEtherWallet write this key with a capital.
    if let Some(crypto) = json.remove("Crypto") {
        json.insert("crypto".into(), crypto);
    }
    let keystore: EthKeystore = serde_json::from_value(json.into()).map_err(malformed)?;
    let sound_kdf = match keystore.crypto.kdfparams {
        KdfparamsType::Pbkdf2 { dklen, .. } => dklen >= 32,
        KdfparamsType::Scrypt { dklen, n, r, p, .. } => {
            dklen >= 32 && n.is_power_of_two() && u64::from(n.max(p)) * u64::from(r) <= MAX_SCRYPT_BYTES / 128
        }
    };
    let sound = sound_kdf && keystore.crypto.cipherparams.iv.len() == 16 && keystore.crypto.ciphertext.len() == 32;
    if sound {
        Ok(keystore)
    } else {
        Err(Cause::NotAKeystore("its cipher or key derivation has impossible sizes".into()))
    }
}

fn decrypt(keystore: &EthKeystore, password: &str) -> Result<B256, Cause> {
    // The library reads only from a path, and only clean UTF-8. The copy is as encrypted as the original.
    let copy = tempfile::NamedTempFile::new()?;
    serde_json::to_writer(copy.as_file(), keystore).map_err(io::Error::from)?;
    match eth_keystore::decrypt_key(copy.path(), password) {
        Ok(secret) => B256::try_from(&secret[..]).map_err(|_| Cause::OutOfRange),
        Err(KeystoreError::MacMismatch) => Err(Cause::WrongPassword),
        Err(error) => Err(Cause::NotAKeystore(error.to_string())),
    }
}
