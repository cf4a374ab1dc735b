//! The node's tables, and the rows that are no channels.

use alloy_primitives::B256;
use parp_core::internals::ledger::DailyTotal;
use parp_host::{Database, Schema, StoreError, Stored};
use rusqlite::{OptionalExtension, Row};

pub(crate) const SCHEMA: Schema = Schema {
    name: "node",
    migrations: &[
        "
        CREATE TABLE channels (
            id BLOB PRIMARY KEY,
            wallet BLOB NOT NULL, session_key BLOB NOT NULL, node BLOB NOT NULL, salt INTEGER NOT NULL,
            consent BLOB, released_at INTEGER, served TEXT NOT NULL,
            amount TEXT, request BLOB, signature BLOB
        ) STRICT, WITHOUT ROWID;
        CREATE TABLE duty (signs_heads_until INTEGER NOT NULL) STRICT;
        INSERT INTO duty VALUES (0);",
        "CREATE TABLE earnings (settled TEXT NOT NULL) STRICT;
        INSERT INTO earnings VALUES ('0');",
        "CREATE TABLE last_head (one INTEGER PRIMARY KEY, number INTEGER NOT NULL, hash BLOB NOT NULL, time INTEGER NOT NULL) STRICT;
        CREATE TABLE beacon (kind TEXT NOT NULL, key INTEGER NOT NULL, record BLOB NOT NULL, PRIMARY KEY (kind, key)) STRICT;",
        "CREATE TABLE debtors (wallet BLOB NOT NULL UNIQUE) STRICT;
        CREATE TABLE witness_losses (day INTEGER NOT NULL, wei TEXT NOT NULL) STRICT;
        INSERT INTO witness_losses VALUES (0, '0');",
        "CREATE TABLE group_roots (id INTEGER PRIMARY KEY, root BLOB NOT NULL) STRICT;
        CREATE TABLE group_hashes (id INTEGER PRIMARY KEY, hashes BLOB NOT NULL) STRICT;
        CREATE TABLE ring_records (number INTEGER PRIMARY KEY, hash BLOB NOT NULL, record BLOB NOT NULL) STRICT;",
    ],
};

/// What a node keeps of the last head that it has stood by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LastHead {
    pub(crate) number: u64,
    pub(crate) hash: B256,
    pub(crate) timestamp: u64,
}

/// Until when some client may count on this node's attestations, in Unix seconds.
pub(crate) async fn signs_heads_until(database: &Database) -> Result<u64, StoreError> {
    let Stored(time) =
        database.transact(|db| db.query_row("SELECT signs_heads_until FROM duty", [], |row| row.get(0))).await?;
    Ok(time)
}

pub(crate) async fn sign_heads_until(database: &Database, time: u64) -> Result<(), StoreError> {
    database.transact(move |db| db.execute("UPDATE duty SET signs_heads_until = ?", [Stored(time)]).map(drop)).await
}

pub(crate) async fn last_head(database: &Database) -> Result<Option<LastHead>, StoreError> {
    let read = |row: &Row<'_>| {
        row.try_into().map(|(Stored(number), Stored(hash), Stored(timestamp))| LastHead { number, hash, timestamp })
    };
    database.transact(move |db| db.query_row("SELECT number, hash, time FROM last_head", [], read).optional()).await
}

pub(crate) async fn save_last_head(database: &Database, head: LastHead) -> Result<(), StoreError> {
    let values = (Stored(head.number), Stored(head.hash), Stored(head.timestamp));
    database.transact(move |db| db.execute("REPLACE INTO last_head VALUES (1, ?, ?, ?)", values).map(drop)).await
}

/// The gas of the last day's reports of fraud that have failed, or whose outcome is not known.
pub(crate) async fn witness_losses(database: &Database) -> Result<DailyTotal, StoreError> {
    let read = |row: &Row<'_>| row.try_into().map(|(Stored(day), Stored(wei))| DailyTotal { day, wei });
    database.transact(move |db| db.query_row("SELECT day, wei FROM witness_losses", [], read)).await
}

pub(crate) async fn save_witness_losses(database: &Database, total: DailyTotal) -> Result<(), StoreError> {
    let values = (Stored(total.day), Stored(total.wei));
    database.transact(move |db| db.execute("UPDATE witness_losses SET day = ?, wei = ?", values).map(drop)).await
}
