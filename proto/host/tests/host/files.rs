//! Keys and network files, as people have them.

use std::fs;

use alloy_primitives::B256;
use parp_core::key::Key;
use parp_host::{KeyArgs, random_key, read_key, read_network, write_atomically};
use tempfile::tempdir;

const SECRET: &str = "ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12ab12";
/// `SECRET` under `PASSWORD`, made with Node's crypto module and a cheap scrypt.
const KEYSTORE: &str = include_str!("keystore.json");
const PASSWORD: &str = " pass\u{a0}wörd";

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Every error names its file, and none has any part of the key.
fn read(key: impl AsRef<[u8]>, password: impl AsRef<[u8]>) -> Result<B256, String> {
    let folder = tempdir().unwrap();
    let path = folder.path().join("my.key");
    let password_file = folder.path().join("password");
    fs::write(&path, key).and_then(|()| fs::write(&password_file, password)).unwrap();
    read_key(&path, Some(&password_file)).as_ref().map(Key::expose).map_err(|error| {
        let all = format!("{error} {error:?}").to_lowercase();
        assert!(all.contains("my.key") && !all.contains(&SECRET[..8]), "{all}");
        error.to_string()
    })
}

#[test]
fn a_keystore_may_use_pbkdf2_and_derive_more_than_it_needs() {
    let keystore = include_str!("keystore-pbkdf2.json");
    assert_eq!(read(keystore, PASSWORD), Ok(SECRET.parse().unwrap()));
    assert!(read(keystore, "another").unwrap_err().contains("password"));
}

#[test]
fn a_hex_key_is_read_in_every_spelling() {
    let upper = SECRET.to_uppercase();
    for text in [SECRET.into(), format!("0x{SECRET}\n"), format!("0X{upper}\r\n"), format!("\n \t{upper}\u{a0}\n\n")] {
        for bytes in [text.clone().into_bytes(), format!("\u{feff}{text}").into_bytes(), utf16(&text)] {
            assert_eq!(read(bytes, ""), Ok(SECRET.parse().unwrap()), "{text:?}");
        }
    }
}

#[test]
fn a_keystore_is_read_however_it_and_its_password_were_saved() {
    for keystore in
        [KEYSTORE.into(), KEYSTORE.replace("crypto", "Crypto").into_bytes(), utf16(&KEYSTORE.replace('\n', "\r\n"))]
    {
        for password in
            [PASSWORD.into(), format!("\u{feff}{PASSWORD}\r\nmore").into_bytes(), utf16(&format!("{PASSWORD}\n"))]
        {
            assert_eq!(read(&keystore, password), Ok(SECRET.parse().unwrap()));
        }
    }
    assert_eq!(read(KEYSTORE, format!("{PASSWORD} \t\n")), Ok(SECRET.parse().unwrap()));
    for wrong in ["", PASSWORD.trim(), &PASSWORD.replace('\u{a0}', " ")] {
        assert!(read(KEYSTORE, wrong).unwrap_err().ends_with("wrong password"));
    }
}

#[test]
fn what_is_no_key_is_explained_and_never_quoted() {
    for (text, cause) in [
        (String::new(), "expected 64 hex digits, found 0"),
        (SECRET[1..].into(), "expected 64 hex digits, found 63"),
        (format!("KEY={SECRET}"), "only the hex digits"),
        (format!("{SECRET}\n{SECRET}"), "only the hex digits"),
        ("0".repeat(64), "not a secp256k1 private key"),
        ("f".repeat(64), "not a secp256k1 private key"),
        (SECRET.repeat(20_000), "over 1 MiB"),
        (format!("{{ {SECRET}"), "not a version 3"),
        (format!(r#"{{"privateKey": "{SECRET}"}}"#), "missing field `crypto`"),
        (format!(r#"{{"crypto": "{SECRET}"}}"#), "not a version 3"),
        (KEYSTORE.replace("\"scrypt\"", &format!("{SECRET:?}")), "not a version 3"),
    ] {
        let error = read(text, PASSWORD).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_keystore_with_impossible_sizes_is_refused_before_it_is_used() {
    for (right, wrong) in [
        ("\"dklen\": 32", "\"dklen\": 16"),
        ("\"n\": 16", "\"n\": 2147483648"),
        ("\"n\": 16", "\"n\": 0"),
        ("\"p\": 1", "\"p\": 100000000"),
        ("\"iv\": \"02", "\"iv\": \""),
    ] {
        let error = read(KEYSTORE.replace(right, wrong), PASSWORD).unwrap_err();
        assert!(error.contains("impossible sizes"), "{wrong}: {error}");
    }
}

#[test]
fn a_bad_peer_or_time_in_a_network_file_is_named_with_its_line() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("network.toml");
    assert!(read_network(&path).unwrap_err().to_string().contains("network.toml"));
    let file = |peer: &str| {
        format!(
            r#"version = 1
            name = "test"
            peers = [
                "/ip4/127.0.0.1/tcp/1",
                {peer},
            ]
            chain = {{ id = 1, forks = [] }}
            contracts = {{ fraud_proofs = "{node}", unbonding_delay_secs = 1, dispute_window_secs = 1 }}
            [heads.stake_quorum]
            max_age_secs = 1
            safe_depth = 1
            finalized_depth = 1
            checkpoint = {{ number = 1, hash = "{SECRET}", time = 1, committee = [{{ node = "{node}", stake = "1 wei" }}] }}"#,
            node = &SECRET[..40]
        )
    };
    fs::write(&path, utf16(&file("' /ip4/127.0.0.1/udp/1/quic-v1 '"))).unwrap();
    assert_eq!(read_network(&path).unwrap().peers.len(), 2);
    for peer in ["\"127.0.0.1:9595\"", "'127.0.0.1:9595'", "\"127.0.0.1/tcp/1\"", "\"\""] {
        fs::write(&path, file(peer)).unwrap();
        let error = read_network(&path).unwrap_err().to_string();
        assert!(error.contains("network.toml: line 5: ") && error.contains("not a multiaddr"), "{error}");
    }
    let in_milliseconds = format!("time = {}", parp_net::runtime::now_ms());
    fs::write(&path, file("'/ip4/127.0.0.1/tcp/2'").replace("time = 1", &in_milliseconds)).unwrap();
    let error = read_network(&path).unwrap_err().to_string();
    assert!(error.contains("network.toml: line 13: ") && error.contains("Unix seconds"), "{error}");
}

#[test]
fn a_file_is_replaced_whole_and_is_private() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("file");
    fs::write(&path, "a longer, older text").unwrap();
    write_atomically(&path, b"new").unwrap();
    assert_eq!((fs::read(&path).unwrap(), fs::read_dir(&folder).unwrap().count()), (b"new".into(), 1));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::PermissionsExt::mode(&fs::metadata(&path).unwrap().permissions()) & 0o777, 0o600);
}

#[test]
fn a_new_keystore_is_private_reads_back_and_is_never_replaced() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("keys/new.json");
    let password = folder.path().join("password");
    let args = KeyArgs { key: path.clone(), password_file: Some(password.clone()) };
    let key = random_key();
    fs::write(&password, "\n").unwrap();
    assert!(args.create(&key).unwrap_err().to_string().contains("not empty") && !path.exists());

    fs::write(&password, PASSWORD).unwrap();
    args.create(&key).unwrap();
    assert!(args.create(&random_key()).unwrap_err().to_string().contains("never overwritten"));
    assert_eq!(args.read().unwrap().expose(), key.expose());
    assert_ne!(random_key().address(), key.address());
    let keystore: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    assert_eq!(keystore["crypto"]["kdfparams"]["n"], 1 << 17);
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o777, 0o600);

    fs::remove_file(&password).unwrap();
    assert_eq!(args.address().unwrap(), key.address());
}
