//! The node's tables.

use alloy_primitives::{Address, B256};
use parp_core::channel::{Consent, Parties, State};
use parp_core::key::Signature;
use parp_core::ledger::{DailyTotal, Till};
use parp_core::request::Voucher;
use parp_net::host::{Database, Schema, StoreError, Stored};
use rusqlite::types::Type;
use rusqlite::{OptionalExtension, Row, params};

use super::{Channel, MAX_DEBTORS};
use crate::heads::LastHead;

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
    ],
};

pub(super) async fn channels(database: &Database) -> Result<Vec<Channel>, StoreError> {
    database.transact(|db| db.prepare("SELECT * FROM channels")?.query_map([], channel)?.collect()).await
}

fn channel(row: &Row<'_>) -> rusqlite::Result<Channel> {
    let (Stored(wallet), Stored(session_key), Stored(node)) =
        (row.get("wallet")?, row.get("session_key")?, row.get("node")?);
    let (Stored(salt), Stored(served)) = (row.get("salt")?, row.get("served")?);
    let parties = Parties { wallet, session_key, node, salt };
    let consent = row.get::<_, Option<Vec<u8>>>("consent")?.map(|bytes| Consent::decode(bytes.into())).transpose();
    let consent = consent.map_err(|error| rusqlite::Error::FromSqlConversionFailure(0, Type::Blob, error.into()))?;
    let best = match row.get("amount")? {
        Some(Stored(amount)) => {
            let Stored(request) = row.get("request")?;
            Some(Voucher { channel: parties.id(), amount, request, signature: Signature(row.get("signature")?) })
        }
        None => None,
    };
    let released_at = row.get::<_, Option<Stored<u64>>>("released_at")?.map(|time| time.0);
    Ok(Channel { till: Till { served, best }, released_at, ..Channel::new(parties, consent, State::default()) })
}

/// Wei that the deleted channels had paid.
pub(super) async fn settled(database: &Database) -> Result<u128, StoreError> {
    let Stored(wei) =
        database.transact(|db| db.query_row("SELECT settled FROM earnings", [], |row| row.get(0))).await?;
    Ok(wei)
}

/// The wallets that have left a channel with a debt, oldest first.
pub(super) async fn debtors(database: &Database) -> Result<Vec<Address>, StoreError> {
    let wallet = |row: &Row<'_>| row.get(0).map(|Stored(wallet)| wallet);
    database
        .transact(move |db| db.prepare("SELECT wallet FROM debtors ORDER BY rowid")?.query_map([], wallet)?.collect())
        .await
}

/// Writes these channels, and deletes the ids that have none, whose earnings are in `settled`.
pub(super) async fn save(
    database: &Database,
    rows: Vec<(B256, Option<Channel>)>,
    settled: u128,
    new_debtors: Vec<Address>,
) -> Result<(), StoreError> {
    let write = move |db: &rusqlite::Transaction<'_>| {
        for wallet in new_debtors {
            db.execute("REPLACE INTO debtors VALUES (?)", [Stored(wallet)])?;
            db.execute("DELETE FROM debtors WHERE rowid <= last_insert_rowid() - ?", [MAX_DEBTORS.get() as i64])?;
        }
        for (id, channel) in rows {
            let Some(Channel { parties, consent, till, released_at, .. }) = channel else {
                db.prepare_cached("DELETE FROM channels WHERE id = ?")?.execute([Stored(id)])?;
                db.prepare_cached("UPDATE earnings SET settled = ?")?.execute([Stored(settled)])?;
                continue;
            };
            db.prepare_cached("REPLACE INTO channels VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(params![
                Stored(id),
                Stored(parties.wallet),
                Stored(parties.session_key),
                Stored(parties.node),
                Stored(parties.salt),
                consent.map(|consent| consent.encode().to_vec()),
                released_at.map(Stored),
                Stored(till.served),
                till.best.map(|best| Stored(best.amount)),
                till.best.map(|best| Stored(best.request)),
                till.best.map(|best| best.signature.0),
            ])?;
        }
        Ok(())
    };
    database.transact(write).await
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
