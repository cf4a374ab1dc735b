//! Key files: a hex private key, or a JSON keystore.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use alloy_primitives::{Address, B256, hex};
use eth_keystore::{EthKeystore, KdfparamsType, KeystoreError};
use parp_core::key::Key;
use parp_core::text;
use rand_core::{OsRng, RngCore};

use super::files::{Cause, about, read_bytes, write_new};
use super::{FileError, read_text};

/// Four times the memory of geth's standard keystore.
const MAX_SCRYPT_BYTES: u64 = 1 << 30;
const PASSWORD_VARIABLE: &str = "PARP_PASSWORD";

#[derive(Debug, thiserror::Error)]
pub(super) enum KeyFault {
    #[error("this is neither a JSON keystore nor a hex private key: {0}")]
    NotAKey(text::HexError),
    #[error("the number is not a secp256k1 private key")]
    OutOfRange,
    #[error("this is not a version 3 JSON keystore: {0}")]
    NotAKeystore(String),
    #[error(
        "the keystore needs its password: set {PASSWORD_VARIABLE}, give a password file (see --help), or run in a terminal"
    )]
    NoPassword,
    #[error("wrong password")]
    WrongPassword,
    #[error("it exists already, and a key is never overwritten. Give another --key")]
    Exists,
    #[error("a new keystore needs a password that is not empty")]
    EmptyPassword,
    #[error("the two passwords differ")]
    PasswordsDiffer,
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

    /// The key's address. A keystore that states it needs no password, and is taken at its word.
    pub fn address(&self) -> Result<Address, FileError> {
        let json = serde_json::from_str::<serde_json::Value>(&read_text(&self.key)?).unwrap_or_default();
        match json["address"].as_str().and_then(|stated| text::parse_address(stated).ok()) {
            Some(address) => Ok(address),
            None => Ok(self.read()?.address()),
        }
    }

    /// Saves `key` in a new keystore that only its owner can read. It never replaces a file.
    pub fn create(&self, key: &Key) -> Result<(), FileError> {
        let path = &self.key;
        if path.exists() {
            return Err(about(path)(KeyFault::Exists.into()));
        }
        let password = match &self.password_file {
            Some(file) => read_password(file).map_err(about(file))?,
            None => ask_new_password(path).map_err(about(path))?,
        };
        encrypt(key, &password).and_then(|keystore| Ok(write_new(path, keystore.as_bytes())?)).map_err(about(path))
    }
}

/// A new key from the system's randomness.
pub fn random_key() -> Key {
    let mut seed = [0; 32];
    OsRng.fill_bytes(&mut seed);
    Key::from_seed(&seed)
}

/// Reads a hex private key or a JSON keystore.
pub fn read_key(path: &Path, password_file: Option<&Path>) -> Result<Key, FileError> {
    let text = read_text(path)?;
    let secret = if text.trim_start().starts_with('{') {
        let keystore = parse_keystore(&text).map_err(Cause::from).map_err(about(path))?;
        let password = match password_file {
            Some(file) => read_password(file).map_err(about(file))?,
            None => ask_password(path).map_err(about(path))?,
        };
        // Spaces can be a part of a password, or have strayed into its file.
        let trimmed = Some(password.trim_end()).filter(|trimmed| *trimmed != password);
        decrypt(&keystore, &password).or_else(|error| trimmed.map_or(Err(error), |trimmed| decrypt(&keystore, trimmed)))
    } else {
        text::parse_hex(&text).map_err(|error| KeyFault::NotAKey(error).into())
    };
    secret.and_then(|secret| Key::from_bytes(secret).ok_or(KeyFault::OutOfRange.into())).map_err(about(path))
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
        Err(_) => Err(KeyFault::NoPassword.into()),
    }
}

fn ask_new_password(keystore: &Path) -> Result<String, Cause> {
    let password = ask_password(keystore)?;
    let typed = std::env::var(PASSWORD_VARIABLE).is_err();
    if typed && rpassword::prompt_password("The same again: ")? != password {
        return Err(KeyFault::PasswordsDiffer.into());
    }
    Ok(password)
}

fn encrypt(key: &Key, password: &str) -> Result<String, Cause> {
    if password.is_empty() {
        return Err(KeyFault::EmptyPassword.into());
    }
    // The library writes only to a folder.
    let folder = tempfile::tempdir()?;
    eth_keystore::encrypt_key(&folder, &mut OsRng, key.expose(), password, Some("key")).map_err(io::Error::other)?;
    let mut json: serde_json::Value =
        serde_json::from_slice(&read_bytes(&folder.path().join("key"))?).map_err(io::Error::from)?;
    json["address"] = hex::encode(key.address()).into();
    Ok(format!("{json:#}\n"))
}

/// Also checks the sizes that the keystore library would panic on.
fn parse_keystore(text: &str) -> Result<EthKeystore, KeyFault> {
    // serde's other messages quote the value, which in a file of another format may be the key.
    let malformed = |error: serde_json::Error| {
        let (quotes_nothing, message) = (!error.is_data(), error.to_string());
        let shown = quotes_nothing || message.starts_with("missing field");
        KeyFault::NotAKeystore(if shown { message } else { "a field has a value that it cannot have".into() })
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
        Err(KeyFault::NotAKeystore("its cipher or key derivation has impossible sizes".into()))
    }
}

fn decrypt(keystore: &EthKeystore, password: &str) -> Result<B256, Cause> {
    // The library reads only from a path, and only clean UTF-8. The copy is as encrypted as the original.
    let copy = tempfile::NamedTempFile::new()?;
    serde_json::to_writer(copy.as_file(), keystore).map_err(io::Error::from)?;
    match eth_keystore::decrypt_key(copy.path(), password) {
        Ok(secret) => B256::try_from(&secret[..]).map_err(|_| KeyFault::OutOfRange.into()),
        Err(KeystoreError::MacMismatch) => Err(KeyFault::WrongPassword.into()),
        Err(error) => Err(KeyFault::NotAKeystore(error.to_string()).into()),
    }
}
