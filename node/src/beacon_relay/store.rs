//! What a node stores of the beacon chain: where to resume, and the records that new clients need.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use parp_core::internals::beacon::{Anchor, Bootstrap, Settings, Update};
use parp_host::{Database, StoreError, Stored};
use parp_net::{Beacon, Records};
use rusqlite::Transaction;
use tokio::time::sleep;

const ANCHOR: &str = "anchor";
const BOOTSTRAP: &str = "bootstrap";
const UPDATE: &str = "update";
/// Catching up brings many changes at once.
const SAVE_PAUSE: Duration = Duration::from_millis(500);

/// Resumes from the store. A record that cannot be read is fetched again, and is no reason to leave channels unguarded.
pub(crate) async fn restore(settings: &Settings, database: &Database) -> Result<Beacon, StoreError> {
    let read = |db: &Transaction<'_>| {
        db.prepare("SELECT kind, key, record FROM beacon")?.query_map([], |row| row.try_into())?.collect()
    };
    let rows: Vec<(String, Stored<u64>, Vec<u8>)> = database.transact(read).await?;
    let spec = &settings.chain;
    let mut anchor = None;
    let mut records = Records::default();
    for (kind, Stored(key), record) in rows {
        match (kind.as_str(), Bytes::from(record)) {
            (ANCHOR, record) => anchor = Anchor::decode(record).ok(),
            (BOOTSTRAP, record) => {
                let is_sound = |kept: &Bootstrap| kept.check(spec, kept.block.beacon.root()).is_ok();
                records.bootstraps.extend(Bootstrap::decode(record).ok().filter(is_sound).map(|kept| (key, kept)));
            }
            (UPDATE, record) => {
                let is_sound = |kept: &Update| kept.check_proofs(spec).is_ok();
                records.updates.extend(Update::decode(record).ok().filter(is_sound).map(|kept| (key, kept)));
            }
            _ => {}
        }
    }
    let beacon = Beacon::new(settings.clone(), anchor);
    beacon.restore(records);
    Ok(beacon)
}

/// Stores the anchor and the records as they change, until the store fails.
pub(super) async fn keep(beacon: &Beacon, database: &Database) -> StoreError {
    let Err(error) = tokio::try_join!(keep_anchor(beacon, database), keep_records(beacon, database));
    error
}

async fn keep_anchor(beacon: &Beacon, database: &Database) -> Result<Infallible, StoreError> {
    let mut follower = beacon.follower();
    let mut stored_slot = None;
    loop {
        let anchor = follower.borrow_and_update().as_ref().and_then(|follower| follower.anchor());
        if let Some(anchor) = anchor.filter(|anchor| stored_slot != Some(anchor.slot())) {
            stored_slot = Some(anchor.slot());
            replace(database, ANCHOR, vec![(0, anchor.encode())]).await?;
        }
        let _ = tokio::join!(sleep(SAVE_PAUSE), follower.changed());
    }
}

async fn keep_records(beacon: &Beacon, database: &Database) -> Result<Infallible, StoreError> {
    let mut stored = Records::default();
    loop {
        stored = beacon.changed_records(&stored).await;
        replace(database, BOOTSTRAP, stored.bootstraps.iter().map(|(key, kept)| (*key, kept.encode())).collect())
            .await?;
        replace(database, UPDATE, stored.updates.iter().map(|(key, kept)| (*key, kept.encode())).collect()).await?;
        sleep(SAVE_PAUSE).await;
    }
}

async fn replace(database: &Database, kind: &'static str, records: Vec<(u64, Bytes)>) -> Result<(), StoreError> {
    let write = move |db: &Transaction<'_>| {
        db.execute("DELETE FROM beacon WHERE kind = ?", [kind])?;
        let mut insert = db.prepare_cached("INSERT INTO beacon VALUES (?, ?, ?)")?;
        records.iter().try_for_each(|(key, record)| insert.execute((kind, Stored(*key), record.to_vec())).map(drop))
    };
    database.transact(write).await
}
