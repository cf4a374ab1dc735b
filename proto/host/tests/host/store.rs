//! A store is never shared, misread or reset in silence.

use std::fs;
use std::path::Path;

use alloy_primitives::{Address, B256};
use parp_core::internals::digest::Deployment;
use parp_host::{Database, Schema, StoreError, Stored};
use parp_net::Multiaddr;
use tempfile::{TempDir, tempdir};

fn deployment() -> Deployment {
    Deployment::new(1, Address::repeat_byte(1))
}

const OWNER: Address = Address::repeat_byte(7);
const STEPS: &[&str] = &[
    "CREATE TABLE notes (amount TEXT NOT NULL) STRICT",
    "ALTER TABLE notes ADD COLUMN mark INTEGER NOT NULL DEFAULT 3",
    "DELETE FROM notes; this step fails",
];

fn open(folder: &Path, version: usize) -> Result<Database, StoreError> {
    Database::open(folder, Schema { name: "test", migrations: &STEPS[..version] }, &deployment(), OWNER)
}

async fn write(store: &Database) {
    store.transact(|db| db.execute("INSERT INTO notes (amount) VALUES (?)", [Stored(u128::MAX)])).await.unwrap();
}

async fn assert_holds_the_note(store: &Database) {
    let read = store.transact(|db| db.query_one("SELECT amount FROM notes", [], |row| row.get::<_, Stored<u128>>(0)));
    assert_eq!(read.await.unwrap().0, u128::MAX);
}

/// A closed store of version 1 with one note.
async fn used() -> TempDir {
    let folder = tempdir().unwrap();
    write(&open(folder.path(), 1).unwrap()).await;
    folder
}

#[tokio::test]
async fn a_second_user_is_locked_out_until_the_first_has_gone() {
    let folder = used().await;
    let first = open(folder.path(), 1).unwrap();
    let Err(error @ StoreError::Locked(_)) = open(folder.path(), 1) else { panic!() };
    assert!(error.to_string().contains("--data-dir"));
    drop(first);
    assert_holds_the_note(&open(folder.path(), 1).unwrap()).await;
}

#[tokio::test]
async fn a_grown_log_is_overwritten_and_leaves_nothing_in_the_store() {
    let (folder, crashed) = (tempdir().unwrap(), tempdir().unwrap());
    let size = |folder: &TempDir, name| fs::metadata(folder.path().join(name)).unwrap().len();
    let store = open(folder.path(), 1).unwrap();
    store.grow_log().await.unwrap();
    let grown = size(&folder, "test.sqlite-wal");
    write(&store).await;
    assert!(grown > 4_000_000 && size(&folder, "test.sqlite-wal") == grown);

    for name in ["test.sqlite", "test.sqlite-wal"] {
        fs::copy(folder.path().join(name), crashed.path().join(name)).unwrap();
    }
    assert_holds_the_note(&open(crashed.path(), 1).unwrap()).await;
    assert!(size(&crashed, "test.sqlite") < 100_000);
}

#[tokio::test]
async fn a_migration_keeps_the_data_and_an_older_release_then_refuses_it() {
    let folder = used().await;
    let store = open(folder.path(), 2).unwrap();
    assert_eq!(
        store.transact(|db| db.query_one("SELECT mark FROM notes", [], |row| row.get::<_, u8>(0))).await.unwrap(),
        3
    );
    drop(store);
    assert!(matches!(open(folder.path(), 1), Err(StoreError::Newer { found: 2, known: 1, .. })));
    assert_holds_the_note(&open(folder.path(), 2).unwrap()).await;
}

#[tokio::test]
async fn a_migration_that_fails_changes_nothing() {
    let folder = used().await;
    assert!(open(folder.path(), 3).is_err());
    assert_holds_the_note(&open(folder.path(), 1).unwrap()).await;
}

#[tokio::test]
async fn the_store_of_another_key_or_network_is_refused_and_not_migrated() {
    let folder = used().await;
    for (deployment, key) in [(deployment(), Address::ZERO), (Deployment::new(1, Address::ZERO), OWNER)] {
        let opened = Database::open(folder.path(), Schema { name: "test", migrations: &STEPS[..2] }, &deployment, key);
        assert!(matches!(opened, Err(StoreError::Foreign { address: OWNER, .. })));
    }
    assert_holds_the_note(&open(folder.path(), 1).unwrap()).await;
}

#[tokio::test]
async fn a_file_that_is_damaged_emptied_or_gone_is_reported_and_left_as_it_is() {
    type Damage = fn(Vec<u8>) -> Option<Vec<u8>>;
    let damages: [Damage; 6] = [
        |bytes| Some(vec![0x55; bytes.len()]),
        |bytes| Some([&bytes[..4096], &vec![0x55; bytes.len() - 4096]].concat()),
        |bytes| Some(bytes[..bytes.len() / 2].into()),
        |bytes| Some(bytes[..1].into()),
        |_| Some(Vec::new()),
        |_| None,
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let folder = used().await;
        let path = folder.path().join("test.sqlite");
        let damaged = damage(fs::read(&path).unwrap());
        damaged.as_ref().map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        let error = open(folder.path(), 1).err();
        assert!(matches!(error, Some(StoreError::Damaged { .. })), "damage {number}: {error:?}");
        assert!(fs::read(&path).ok() == damaged, "damage {number}");
    }
}

#[tokio::test]
async fn what_a_crash_leaves_is_recovered_and_without_its_log_is_not_taken_for_new() {
    let folder = tempdir().unwrap();
    let running = open(folder.path(), 1).unwrap();
    write(&running).await;
    let copy = |names: &[&str]| {
        let copy = tempdir().unwrap();
        for name in names {
            fs::copy(folder.path().join(name), copy.path().join(name)).unwrap();
        }
        copy
    };
    let whole = copy(&["test.sqlite", "test.lock", "test.sqlite-wal"]);
    assert_holds_the_note(&open(whole.path(), 1).unwrap()).await;
    let partial = copy(&["test.sqlite", "test.lock"]);
    assert!(matches!(open(partial.path(), 1), Err(StoreError::Damaged { .. })));
}

#[tokio::test]
async fn a_full_disk_fails_the_whole_transaction_and_says_so() {
    let folder = used().await;
    let store = open(folder.path(), 1).unwrap();
    // SQLite gives the same error at its page limit as when the disk is full.
    store.transact(|db| db.pragma_update(None, "max_page_count", 20)).await.unwrap();
    let outcome = store
        .transact(|db| db.execute_batch("DELETE FROM notes; INSERT INTO notes VALUES (hex(zeroblob(1000000)))"))
        .await;
    assert!(matches!(outcome, Err(StoreError::Full(_))), "{outcome:?}");
    assert_holds_the_note(&store).await;
}

#[tokio::test]
async fn a_folder_that_cannot_be_made_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(matches!(open(file.path(), 1), Err(StoreError::Io { path, .. }) if path == file.path()));
}

#[tokio::test]
async fn columns_and_peers_read_back() {
    let folder = tempdir().unwrap();
    let store = open(&folder.path().join("not/there/yet"), 1).unwrap();
    let values = (Stored(OWNER), Stored(B256::repeat_byte(9)), Stored(u64::MAX));
    let read: (Stored<Address>, Stored<B256>, Stored<u64>) =
        store.transact(move |db| db.query_one("SELECT ?, ?, ?", values, |row| row.try_into())).await.unwrap();
    assert_eq!((read.0.0, read.1.0, read.2.0), (OWNER, B256::repeat_byte(9), u64::MAX));

    let [old, new]: [Multiaddr; 2] = [1, 2].map(|port| format!("/ip4/127.0.0.1/tcp/{port}").parse().unwrap());
    for peers in [vec![old], vec![new.clone(), new.clone()], Vec::new()] {
        store.remember_peers(peers).await.unwrap();
    }
    assert_eq!(store.peers().await.unwrap(), [new]);
}
