//! The rows of channels and of debtors.

use std::num::NonZeroUsize;

use alloy_primitives::{Address, B256};
use parp_core::internals::channel::{Consent, Parties};
use parp_core::internals::ledger::NodeLedger;
use parp_core::internals::request::Voucher;
use parp_core::key::Signature;
use parp_host::{Database, StoreError, Stored};
use rusqlite::types::Type;
use rusqlite::{Row, params};

use super::channel::{Channel, Service};

/// The oldest is forgiven for each further one. Each has cost the gas of a channel.
pub(super) const MAX_DEBTORS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

pub(super) async fn channels(database: &Database) -> Result<Vec<Channel>, StoreError> {
    database.transact(|db| db.prepare("SELECT * FROM channels")?.query_map([], channel)?.collect()).await
}

fn channel(row: &Row<'_>) -> rusqlite::Result<Channel> {
    let Stored(wallet) = row.get("wallet")?;
    let Stored(session_key) = row.get("session_key")?;
    let Stored(node) = row.get("node")?;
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
    let service = match (consent, released_at) {
        (Some(consent), None) => Service::Bound(consent),
        (consent, at) => Service::Released { consent, at: at.unwrap_or_default() },
    };
    Ok(Channel::restored(parties, service, NodeLedger { served, best }))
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
            let Some(channel @ Channel { parties, ledger, .. }) = channel else {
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
                channel.consent().map(|consent| consent.encode().to_vec()),
                channel.released_at().map(Stored),
                Stored(ledger.served),
                ledger.best.map(|best| Stored(best.amount)),
                ledger.best.map(|best| Stored(best.request)),
                ledger.best.map(|best| best.signature.0),
            ])?;
        }
        Ok(())
    };
    database.transact(write).await
}
