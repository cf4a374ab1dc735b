//! What a client keeps across restarts.
//!
//! A channel is stored before its opening is sent, and a lie before the read goes on. What a channel has
//! served may be a few reads behind, since a node can show the client's own signature for the rest. What may have been
//! signed, and what gas may have cost, is never behind.

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use parp_core::beacon::Anchor;
use parp_core::channel::Consent;
use parp_core::evidence::{Evidence, Exchange};
use parp_core::header::Header;
use parp_core::ledger::DailyTotal;
use parp_core::network::Checkpoint;
use parp_core::request::Request;
use parp_core::response::Response;
use parp_net::Multiaddr;
use parp_net::host::{Database, Schema, StoreError, Stored};
use rusqlite::types::FromSqlError;
use rusqlite::{OptionalExtension, Row, Transaction};

use crate::Config;

const SCHEMA: Schema = Schema {
    name: "client",
    migrations: &["
        CREATE TABLE state (checkpoint TEXT, recovered INTEGER NOT NULL, day INTEGER NOT NULL, spent TEXT NOT NULL) STRICT;
        INSERT INTO state VALUES (NULL, 0, 0, '0');
        CREATE TABLE beacon (anchor BLOB) STRICT;
        INSERT INTO beacon VALUES (NULL);
        CREATE TABLE channels (
            node BLOB NOT NULL, salt INTEGER NOT NULL, consent BLOB,
            spent TEXT NOT NULL, lost TEXT NOT NULL, retired INTEGER NOT NULL, PRIMARY KEY (node, salt)
        ) STRICT;
        CREATE TABLE salts (node BLOB PRIMARY KEY, settled_below INTEGER NOT NULL) STRICT;
        CREATE TABLE distrusted (node BLOB PRIMARY KEY, until INTEGER NOT NULL) STRICT;
        CREATE TABLE cases (
            node BLOB PRIMARY KEY, salt INTEGER NOT NULL,
            header BLOB NOT NULL, request BLOB NOT NULL, response BLOB NOT NULL
        ) STRICT;",
        "CREATE TABLE allowances (channel BLOB PRIMARY KEY, signed_at_most TEXT NOT NULL, counted TEXT NOT NULL) STRICT;
        CREATE TABLE gas (day INTEGER NOT NULL, spent TEXT NOT NULL, wasted_day INTEGER NOT NULL, wasted TEXT NOT NULL) STRICT;
        INSERT INTO gas VALUES (0, '0', 0, '0');
        ALTER TABLE cases ADD COLUMN evidence BLOB;"],
};

/// A channel that is not finally settled. One that was found from the wallet key alone has no consent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ChannelRow {
    pub(crate) node: Address,
    pub(crate) salt: u64,
    pub(crate) consent: Option<Consent>,
    pub(crate) spent: u128,
    pub(crate) lost: u128,
    pub(crate) retired: bool,
}

/// A day's spending on requests, with every allowance counted as spent.
#[derive(Debug, Clone, Default)]
pub(crate) struct SavedSpending {
    pub(crate) total: DailyTotal,
    pub(crate) allowances: Vec<SavedAllowance>,
}

/// Cumulative amounts of a channel: one that no voucher is above, and one up to which the day's total counts it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SavedAllowance {
    pub(crate) channel: B256,
    pub(crate) signed_at_most: u128,
    pub(crate) counted: u128,
}

/// A day's gas, and the part of it that has had no effect.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SavedGas {
    pub(crate) spent: DailyTotal,
    pub(crate) wasted: DailyTotal,
}

/// Everything in the store.
pub(crate) struct Saved {
    pub(crate) checkpoint: Option<Checkpoint>,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) recovered: bool,
    pub(crate) spending: SavedSpending,
    pub(crate) gas: SavedGas,
    pub(crate) channels: Vec<ChannelRow>,
    pub(crate) distrusted: Vec<(Address, u64)>,
    /// Each with its evidence, if that took a true proof from another node.
    pub(crate) cases: Vec<(Exchange, Option<Evidence>)>,
}

pub(crate) struct Store(Database);

impl Store {
    pub(crate) async fn open(config: &Config) -> Result<(Self, Saved), StoreError> {
        let (deployment, wallet) = (config.network.deployment(), config.key.clone());
        let database = Database::open(&config.data_dir, SCHEMA, &deployment, wallet.address())?;
        let case = move |row: &Row<'_>| {
            let (Stored(node), Stored(salt)) = (row.get(0)?, row.get(1)?);
            let (parties, _) = parp_core::channel::Parties::derive(&deployment, &wallet, node, salt);
            let blob = |column: usize| row.get::<_, Vec<u8>>(column).map(Bytes::from);
            let evidence = row.get::<_, Option<Vec<u8>>>(5)?.map(|bytes| Evidence::decode(&bytes));
            let exchange = Exchange {
                parties,
                header: readable(Header::decode(&blob(2)?))?,
                request: readable(Request::decode(blob(3)?))?,
                response: readable(readable(Response::decode(blob(4)?, parties.id()))?)?,
            };
            Ok((exchange, readable(evidence.transpose())?))
        };
        let load = move |db: &Transaction<'_>| {
            let (checkpoint, recovered, Stored(day), Stored(wei)): (Option<String>, _, _, _) =
                db.query_row("SELECT checkpoint, recovered, day, spent FROM state", [], |row| row.try_into())?;
            let distrusted = |row: &Row<'_>| row.try_into().map(|(Stored(node), Stored(until))| (node, until));
            let anchor: Option<Vec<u8>> = db.query_row("SELECT anchor FROM beacon", [], |row| row.get(0))?;
            Ok(Saved {
                anchor: readable(anchor.map(|bytes| Anchor::decode(bytes.into())).transpose())?,
                checkpoint: readable(checkpoint.map(|text| parp_core::text::from_toml(&text)).transpose())?,
                recovered,
                spending: SavedSpending {
                    total: DailyTotal { day, wei },
                    allowances: all(db, "SELECT channel, signed_at_most, counted FROM allowances", allowance)?,
                },
                gas: db.query_row("SELECT day, spent, wasted_day, wasted FROM gas", [], gas)?,
                channels: all(db, "SELECT node, salt, consent, spent, lost, retired FROM channels", channel)?,
                distrusted: all(db, "SELECT node, until FROM distrusted WHERE until > unixepoch()", distrusted)?,
                cases: all(db, "SELECT node, salt, header, request, response, evidence FROM cases", case)?,
            })
        };
        let saved = database.transact(load).await?;
        Ok((Self(database), saved))
    }

    pub(crate) async fn peers(&self) -> Result<Vec<Multiaddr>, StoreError> {
        self.0.peers().await
    }

    pub(crate) async fn remember_peers(&self, peers: Vec<Multiaddr>) -> Result<(), StoreError> {
        self.0.remember_peers(peers).await
    }

    pub(crate) async fn save_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), StoreError> {
        self.execute("UPDATE state SET checkpoint = ?", (checkpoint.encode(),)).await
    }

    pub(crate) async fn save_anchor(&self, anchor: &Anchor) -> Result<(), StoreError> {
        self.execute("UPDATE beacon SET anchor = ?", (anchor.encode().to_vec(),)).await
    }

    /// Notes that every node was searched for channels that this store does not know.
    pub(crate) async fn mark_recovered(&self) -> Result<(), StoreError> {
        self.execute("UPDATE state SET recovered = 1", ()).await
    }

    pub(crate) async fn add_channel(&self, row: ChannelRow) -> Result<(), StoreError> {
        let consent = row.consent.map(|consent| consent.encode().to_vec());
        let values = (Stored(row.node), Stored(row.salt), consent, Stored(row.spent), Stored(row.lost), row.retired);
        self.execute("INSERT OR REPLACE INTO channels VALUES (?, ?, ?, ?, ?, ?)", values).await
    }

    pub(crate) async fn save_amounts(&self, rows: Vec<ChannelRow>, spending: SavedSpending) -> Result<(), StoreError> {
        let save = move |db: &Transaction<'_>| {
            for row in rows {
                let values = (Stored(row.spent), Stored(row.lost), row.retired, Stored(row.node), Stored(row.salt));
                db.prepare_cached("UPDATE channels SET spent = ?, lost = ?, retired = ? WHERE node = ? AND salt = ?")?
                    .execute(values)?;
            }
            db.prepare_cached("DELETE FROM allowances")?.execute([])?;
            for SavedAllowance { channel, signed_at_most, counted } in spending.allowances {
                db.prepare_cached("INSERT INTO allowances VALUES (?, ?, ?)")?.execute((
                    Stored(channel),
                    Stored(signed_at_most),
                    Stored(counted),
                ))?;
            }
            let DailyTotal { day, wei } = spending.total;
            db.prepare_cached("UPDATE state SET day = ?, spent = ?")?.execute((Stored(day), Stored(wei))).map(drop)
        };
        self.0.transact(save).await
    }

    pub(crate) async fn save_gas(&self, SavedGas { spent, wasted }: SavedGas) -> Result<(), StoreError> {
        let values = (Stored(spent.day), Stored(spent.wei), Stored(wasted.day), Stored(wasted.wei));
        self.execute("UPDATE gas SET day = ?, spent = ?, wasted_day = ?, wasted = ?", values).await
    }

    /// Forgets a channel that is settled for good, or was never opened.
    pub(crate) async fn remove_channel(&self, node: Address, salt: u64, settled: bool) -> Result<(), StoreError> {
        let remove = move |db: &Transaction<'_>| {
            db.execute("DELETE FROM channels WHERE node = ? AND salt = ?", (Stored(node), Stored(salt)))?;
            if settled {
                let raise = "INSERT INTO salts VALUES (?1, ?2) ON CONFLICT DO UPDATE SET settled_below = max(settled_below, ?2)";
                db.execute(raise, (Stored(node), Stored(salt + 1)))?;
            }
            Ok(())
        };
        self.0.transact(remove).await
    }

    /// For each node, a salt below which every channel is settled or in this store.
    pub(crate) async fn first_salts(&self, nodes: Vec<Address>) -> Result<Vec<(Address, u64)>, StoreError> {
        let read = move |db: &Transaction<'_>| {
            let mut query = db.prepare("SELECT settled_below FROM salts WHERE node = ?")?;
            let salt = |node| {
                Ok((node, query.query_row([Stored(node)], |row| row.get(0)).optional()?.map_or(0, |Stored(salt)| salt)))
            };
            nodes.into_iter().map(salt).collect()
        };
        self.0.transact(read).await
    }

    pub(crate) async fn distrust(&self, node: Address, until: u64) -> Result<(), StoreError> {
        self.execute("INSERT OR REPLACE INTO distrusted VALUES (?, ?)", (Stored(node), Stored(until))).await
    }

    /// Keeps the response as it came, in place of any earlier case against the node.
    pub(crate) async fn add_case(&self, exchange: &Exchange, response: &[u8]) -> Result<(), StoreError> {
        let Exchange { parties, header, request, .. } = exchange;
        let values = (
            Stored(parties.node),
            Stored(parties.salt),
            header.raw().to_vec(),
            request.encode().to_vec(),
            response.to_vec(),
        );
        self.execute("INSERT OR REPLACE INTO cases VALUES (?, ?, ?, ?, ?, NULL)", values).await
    }

    pub(crate) async fn add_evidence(&self, exchange: &Exchange, evidence: &Evidence) -> Result<(), StoreError> {
        let values = (evidence.encode().to_vec(), Stored(exchange.parties.node), exchange.request.encode().to_vec());
        self.execute("UPDATE cases SET evidence = ? WHERE node = ? AND request = ?", values).await
    }

    pub(crate) async fn remove_case(&self, exchange: &Exchange) -> Result<(), StoreError> {
        let values = (Stored(exchange.parties.node), exchange.request.encode().to_vec());
        self.execute("DELETE FROM cases WHERE node = ? AND request = ?", values).await
    }

    async fn execute(
        &self,
        sql: &'static str,
        values: impl rusqlite::Params + Send + 'static,
    ) -> Result<(), StoreError> {
        self.0.transact(move |db| db.execute(sql, values).map(drop)).await
    }
}

fn all<T>(
    db: &Transaction<'_>,
    sql: &str,
    read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    db.prepare(sql)?.query_map([], read)?.collect()
}

fn channel(row: &Row<'_>) -> rusqlite::Result<ChannelRow> {
    let (Stored(node), Stored(salt), consent, Stored(spent), Stored(lost), retired): (_, _, Option<Vec<u8>>, _, _, _) =
        row.try_into()?;
    let consent = readable(consent.map(|bytes| Consent::decode(bytes.into())).transpose())?;
    Ok(ChannelRow { node, salt, consent, spent, lost, retired })
}

fn allowance(row: &Row<'_>) -> rusqlite::Result<SavedAllowance> {
    let (Stored(channel), Stored(signed_at_most), Stored(counted)) = row.try_into()?;
    Ok(SavedAllowance { channel, signed_at_most, counted })
}

fn gas(row: &Row<'_>) -> rusqlite::Result<SavedGas> {
    let total = |column: usize| -> rusqlite::Result<_> {
        let (Stored(day), Stored(wei)) = (row.get(column)?, row.get(column + 1)?);
        Ok(DailyTotal { day, wei })
    };
    Ok(SavedGas { spent: total(0)?, wasted: total(2)? })
}

/// A value that does not decode is damage to the store.
fn readable<T>(outcome: Result<T, impl std::error::Error + Send + Sync + 'static>) -> rusqlite::Result<T> {
    outcome.map_err(|error| FromSqlError::other(error).into())
}
