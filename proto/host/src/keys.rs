//! Key files: a hex private key, or a JSON keystore.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use alloy_primitives::Address;
use parp_core::internals::key::seeded_key;
use parp_core::internals::text;
use parp_core::key::Key;

use crate::file_error::{Cause, KeyFault, PASSWORD_VARIABLE, about};
use crate::files::{read_bytes, write_new};
use crate::keystore::{self, decrypt, encrypt};
use crate::{FileError, read_text};

/// The flags that name a key.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
pub struct KeyArgs {
    /// A file with a hex private key, or a JSON keystore
    #[cfg_attr(feature = "cli", arg(long, env = "PARP_KEY", value_name = "FILE"))]
    pub key: PathBuf,
    /// A file whose first line is the keystore's password. Without it, PARP_PASSWORD or a prompt is used
    #[cfg_attr(feature = "cli", arg(long, env = "PARP_PASSWORD_FILE", value_name = "FILE"))]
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
    seeded_key(&keystore::random::<32>())
}

/// Reads a hex private key or a JSON keystore.
pub fn read_key(path: &Path, password_file: Option<&Path>) -> Result<Key, FileError> {
    let text = read_text(path)?;
    let secret = if text.trim_start().starts_with('{') {
        let keystore = keystore::parse(&text).map_err(Cause::from).map_err(about(path))?;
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
