//! Version 3 JSON keystores. `eth-keystore` would make a guess at a password sixteen times cheaper, and reads only
//! from a path.

use aes::Aes128;
use aes::cipher::{KeyIvInit, StreamCipher};
use alloy_primitives::{B256, Bytes, hex, keccak256};
use hmac::Hmac;
use parp_core::key::Key;
use rand::TryRngCore;
use rand::rngs::OsRng;
use serde::Deserialize;
use serde_json::json;
use sha2::Sha256;

use crate::file_error::{Cause, KeyFault};

/// 128 MiB for each guess at a password.
const SCRYPT_LOG_N: u8 = 17;
const SCRYPT_R: u32 = 8;
/// Four times the memory of geth's standard keystore.
const MAX_SCRYPT_BYTES: u64 = 1 << 30;
const IMPOSSIBLE_SIZES: &str = "its cipher or key derivation has impossible sizes";

type Cipher = ctr::Ctr128BE<Aes128>;

#[derive(Deserialize)]
pub(crate) struct Keystore {
    /// ethers and MyEtherWallet write this key with a capital.
    #[serde(alias = "Crypto")]
    crypto: Crypto,
}

#[derive(Deserialize)]
struct Crypto {
    cipherparams: CipherParams,
    ciphertext: Bytes,
    #[expect(dead_code, reason = "reading it refuses an unknown one, and the parameters tell which it is")]
    kdf: Kdf,
    kdfparams: Derivation,
    mac: Bytes,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kdf {
    Pbkdf2,
    Scrypt,
}

#[derive(Deserialize)]
struct CipherParams {
    iv: Bytes,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Derivation {
    Pbkdf2 { c: u32, dklen: u8, salt: Bytes },
    Scrypt { dklen: u8, n: u32, p: u32, r: u32, salt: Bytes },
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    OsRng.try_fill_bytes(&mut bytes).expect("the system has randomness");
    bytes
}

pub(crate) fn encrypt(key: &Key, password: &str) -> Result<String, Cause> {
    if password.is_empty() {
        return Err(KeyFault::EmptyPassword.into());
    }
    let salt = random::<32>();
    let iv = random::<16>();
    let mut derived = [0; 32];
    let cost = scrypt::Params::new(SCRYPT_LOG_N, SCRYPT_R, 1).expect("the constants are within scrypt's range");
    scrypt::scrypt(password.as_bytes(), &salt, &cost, &mut derived).expect("32 bytes are within scrypt's range");
    let (cipher_key, mac_key) = derived.split_at(16);
    let mut ciphertext = key.expose().0;
    Cipher::new(cipher_key.into(), &iv.into()).apply_keystream(&mut ciphertext);
    let keystore = json!({
        "version": 3,
        "id": uuid::Builder::from_random_bytes(random()).into_uuid().to_string(),
        "address": hex::encode(key.address()),
        "crypto": {
            "cipher": "aes-128-ctr",
            "cipherparams": { "iv": hex::encode(iv) },
            "ciphertext": hex::encode(ciphertext),
            "kdf": "scrypt",
            "kdfparams": { "dklen": 32, "n": 1 << SCRYPT_LOG_N, "r": SCRYPT_R, "p": 1, "salt": hex::encode(salt) },
            "mac": hex::encode(keccak256([mac_key, &ciphertext].concat())),
        },
    });
    Ok(format!("{keystore:#}\n"))
}

/// Also checks its sizes, so that a damaged file is named before a password is asked for.
pub(crate) fn parse(text: &str) -> Result<Keystore, KeyFault> {
    // serde's other messages quote the value, which in a file of another format may be the key.
    let malformed = |error: serde_json::Error| {
        let (quotes_nothing, message) = (!error.is_data(), error.to_string());
        let shown = quotes_nothing || message.starts_with("missing field");
        KeyFault::NotAKeystore(if shown { message } else { "a field has a value that it cannot have".into() })
    };
    let keystore: Keystore = serde_json::from_str(text).map_err(malformed)?;
    let sound_kdf = match keystore.crypto.kdfparams {
        Derivation::Pbkdf2 { dklen, .. } => dklen >= 32,
        Derivation::Scrypt { dklen, n, r, p, .. } => {
            dklen >= 32 && n.is_power_of_two() && u64::from(n.max(p)) * u64::from(r) <= MAX_SCRYPT_BYTES / 128
        }
    };
    let sound = sound_kdf && keystore.crypto.cipherparams.iv.len() == 16 && keystore.crypto.ciphertext.len() == 32;
    if sound { Ok(keystore) } else { Err(KeyFault::NotAKeystore(IMPOSSIBLE_SIZES.into())) }
}

pub(crate) fn decrypt(keystore: &Keystore, password: &str) -> Result<B256, Cause> {
    let Crypto { kdfparams, cipherparams, ciphertext, mac, .. } = &keystore.crypto;
    let impossible = || KeyFault::NotAKeystore(IMPOSSIBLE_SIZES.into());
    // Both functions give the same first 32 bytes for any longer output, and no more are used.
    let mut derived = [0; 32];
    match kdfparams {
        Derivation::Pbkdf2 { c, salt, .. } => {
            pbkdf2::pbkdf2::<Hmac<Sha256>>(password.as_bytes(), salt, *c, &mut derived)
        }
        Derivation::Scrypt { n, r, p, salt, .. } => {
            let cost = scrypt::Params::new(n.trailing_zeros() as u8, *r, *p).map_err(|_| impossible())?;
            scrypt::scrypt(password.as_bytes(), salt, &cost, &mut derived).map_err(|_| impossible())?;
        }
    }
    let (cipher_key, mac_key) = derived.split_at(16);
    if keccak256([mac_key, ciphertext].concat())[..] != mac[..] {
        return Err(KeyFault::WrongPassword.into());
    }
    let mut secret = B256::try_from(&ciphertext[..]).map_err(|_| impossible())?;
    Cipher::new_from_slices(cipher_key, &cipherparams.iv).map_err(|_| impossible())?.apply_keystream(&mut secret.0);
    Ok(secret)
}
