//! Version 3 JSON keystores.

use aes::Aes128;
use aes::cipher::{KeyIvInit, StreamCipher};
use alloy_primitives::{B256, hex, keccak256};
use eth_keystore::{CryptoJson, EthKeystore, KdfparamsType};
use hmac::Hmac;
use parp_core::key::Key;
use rand::TryRngCore;
use rand::rngs::OsRng;
use serde_json::json;
use sha2::Sha256;

use super::files::Cause;
use super::keys::KeyFault;

/// 128 MiB for each guess at a password.
const SCRYPT_LOG_N: u8 = 17;
const SCRYPT_R: u32 = 8;
/// Four times the memory of geth's standard keystore.
const MAX_SCRYPT_BYTES: u64 = 1 << 30;
const IMPOSSIBLE_SIZES: &str = "its cipher or key derivation has impossible sizes";

type Cipher = ctr::Ctr128BE<Aes128>;

pub(super) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    OsRng.try_fill_bytes(&mut bytes).expect("the system has randomness");
    bytes
}

/// The library would do this at a sixteenth of the cost for a guess, and has no setting for that.
pub(super) fn encrypt(key: &Key, password: &str) -> Result<String, Cause> {
    if password.is_empty() {
        return Err(KeyFault::EmptyPassword.into());
    }
    let (salt, iv, mut derived) = (random::<32>(), random::<16>(), [0; 32]);
    let cost = scrypt::Params::new(SCRYPT_LOG_N, SCRYPT_R, 1).expect("the constants are within scrypt's range");
    scrypt::scrypt(password.as_bytes(), &salt, &cost, &mut derived).expect("32 bytes are within scrypt's range");
    let (cipher_key, mac_key) = derived.split_at(16);
    let mut ciphertext = key.expose().0;
    Cipher::new(cipher_key.into(), &iv.into()).apply_keystream(&mut ciphertext);
    let keystore = json!({
        "version": 3,
        "id": uuid::Uuid::new_v4(),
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
pub(super) fn parse(text: &str) -> Result<EthKeystore, KeyFault> {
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
    if sound { Ok(keystore) } else { Err(KeyFault::NotAKeystore(IMPOSSIBLE_SIZES.into())) }
}

/// The library reads only from a path, and a node must open its key on a full disk too.
pub(super) fn decrypt(keystore: &EthKeystore, password: &str) -> Result<B256, Cause> {
    let CryptoJson { kdfparams, cipherparams, ciphertext, mac, .. } = &keystore.crypto;
    let impossible = || KeyFault::NotAKeystore(IMPOSSIBLE_SIZES.into());
    // Both functions give the same first 32 bytes for any longer output, and no more are used.
    let mut derived = [0; 32];
    match kdfparams {
        KdfparamsType::Pbkdf2 { c, salt, .. } => {
            pbkdf2::pbkdf2::<Hmac<Sha256>>(password.as_bytes(), salt, *c, &mut derived)
        }
        KdfparamsType::Scrypt { n, r, p, salt, .. } => {
            let cost = scrypt::Params::new(n.trailing_zeros() as u8, *r, *p).map_err(|_| impossible())?;
            scrypt::scrypt(password.as_bytes(), salt, &cost, &mut derived).map_err(|_| impossible())?;
        }
    }
    let (cipher_key, mac_key) = derived.split_at(16);
    if keccak256([mac_key, ciphertext].concat()) != mac[..] {
        return Err(KeyFault::WrongPassword.into());
    }
    let mut secret = B256::try_from(&ciphertext[..]).map_err(|_| impossible())?;
    Cipher::new_from_slices(cipher_key, &cipherparams.iv).map_err(|_| impossible())?.apply_keystream(&mut secret.0);
    Ok(secret)
}
