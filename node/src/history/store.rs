//! The rows of a node's history. All can be had again, from the backend or from other nodes.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::B256;
use parp_core::internals::ring::RingRecord;
use parp_host::{Database, StoreError, Stored};
use rusqlite::{OptionalExtension, Row, Transaction};

async fn all<T: Send + 'static, C: FromIterator<T> + Send + 'static>(
    database: &Database,
    sql: &'static str,
    read: fn(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<C, StoreError> {
    database.transact(move |db| db.prepare(sql)?.query_map([], read)?.collect()).await
}

pub(super) async fn group_roots(database: &Database) -> Result<Vec<B256>, StoreError> {
    all(database, "SELECT root FROM group_roots ORDER BY id", |row| row.get(0).map(|Stored(root)| root)).await
}

/// Replaces the roots from group `first` on.
pub(super) async fn save_group_roots(database: &Database, first: u64, roots: Vec<B256>) -> Result<(), StoreError> {
    let save = move |db: &Transaction<'_>| {
        db.execute("DELETE FROM group_roots WHERE id >= ?", [Stored(first)])?;
        let mut insert = db.prepare_cached("INSERT INTO group_roots VALUES (?, ?)")?;
        (first..).zip(roots).try_for_each(|(id, root)| insert.execute((Stored(id), Stored(root))).map(drop))
    };
    database.transact(save).await
}

pub(super) async fn recorded_blocks(database: &Database) -> Result<BTreeMap<u64, B256>, StoreError> {
    let read = |row: &Row<'_>| row.try_into().map(|(Stored(number), Stored(hash))| (number, hash));
    all(database, "SELECT number, hash FROM ring_records", read).await
}

/// One that does not verify is left out.
pub(super) async fn records(database: &Database, first: u64, most: usize) -> Result<Vec<RingRecord>, StoreError> {
    let Ok(first) = i64::try_from(first) else { return Ok(Vec::new()) };
    let read = move |db: &Transaction<'_>| {
        let mut select =
            db.prepare_cached("SELECT record FROM ring_records WHERE number >= ? ORDER BY number LIMIT ?")?;
        select.query_map((first, most as i64), |row| row.get(0))?.collect()
    };
    let rows: Vec<Vec<u8>> = database.transact(read).await?;
    Ok(rows.into_iter().filter_map(|bytes| RingRecord::decode(bytes.into()).ok()).collect())
}

pub(super) async fn save_record(database: &Database, record: &RingRecord) -> Result<(), StoreError> {
    let values = (Stored(record.header().number), Stored(record.header().hash()), record.encode().to_vec());
    database.transact(move |db| db.execute("REPLACE INTO ring_records VALUES (?, ?, ?)", values).map(drop)).await
}

pub(super) async fn groups_with_hashes(database: &Database) -> Result<BTreeSet<u64>, StoreError> {
    all(database, "SELECT id FROM group_hashes", |row| row.get(0).map(|Stored(id)| id)).await
}

pub(super) async fn hashes(database: &Database, group: u64) -> Result<Option<Vec<B256>>, StoreError> {
    let read = move |db: &Transaction<'_>| {
        db.query_row("SELECT hashes FROM group_hashes WHERE id = ?", [Stored(group)], |row| row.get(0)).optional()
    };
    let joined: Option<Vec<u8>> = database.transact(read).await?;
    Ok(joined.map(|joined| joined.as_chunks::<32>().0.iter().map(B256::from).collect()))
}

/// Also drops those of the groups before `oldest`.
pub(super) async fn save_hashes(
    database: &Database,
    group: u64,
    hashes: &[B256],
    oldest: u64,
) -> Result<(), StoreError> {
    let joined = Vec::from_iter(hashes.iter().flat_map(|hash| hash.0));
    let save = move |db: &Transaction<'_>| {
        db.execute("DELETE FROM group_hashes WHERE id < ?", [Stored(oldest)])?;
        db.execute("REPLACE INTO group_hashes VALUES (?, ?)", (Stored(group), joined)).map(drop)
    };
    database.transact(save).await
}
