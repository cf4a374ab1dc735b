//! The store as one SQLite file.

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::beacon::Anchor;
use parp_core::internals::channel::Consent;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::ledger::DailyTotal;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_host::{Database, Schema, StoreError, Stored, replace_peers};
use rusqlite::types::FromSqlError;
use rusqlite::{Row, ToSql, Transaction, params};

use super::records::{Change, ChannelRow, PastSpending, Saved, SavedAllowance, SavedGas, SavedSpending};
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
        ALTER TABLE cases ADD COLUMN evidence BLOB;",
        "CREATE TABLE registry (hash BLOB PRIMARY KEY, node BLOB NOT NULL) STRICT;",
        "CREATE TABLE landmarks (hash BLOB PRIMARY KEY, header BLOB NOT NULL) STRICT;",
        "CREATE TABLE past (since INTEGER NOT NULL, spent TEXT NOT NULL, last_day INTEGER NOT NULL, last_spent TEXT NOT NULL) STRICT;
        INSERT INTO past VALUES (unixepoch(), '0', 0, '0');
        ALTER TABLE gas ADD COLUMN in_all TEXT NOT NULL DEFAULT '0';"],
};

pub(super) struct Storage(Database);

impl Storage {
    pub(super) async fn open(config: &Config) -> Result<(Self, Saved), StoreError> {
        let deployment = config.network.deployment();
        let identity = config.identity();
        let database = Database::open(&config.data_dir, SCHEMA, &deployment, identity.wallet)?;
        let case = move |row: &Row<'_>| {
            let (Stored(node), Stored(salt)) = (row.get(0)?, row.get(1)?);
            let (parties, _) = identity.channel(&deployment, node, salt);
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
        let peers = database.peers().await?;
        let load = move |db: &Transaction<'_>| {
            let (checkpoint, recovered, Stored(day), Stored(wei)): (Option<String>, _, _, _) =
                db.query_row("SELECT checkpoint, recovered, day, spent FROM state", [], |row| row.try_into())?;
            let by_node = |row: &Row<'_>| row.try_into().map(|(Stored(node), Stored(number))| (node, number));
            let anchor: Option<Vec<u8>> = db.query_row("SELECT anchor FROM beacon", [], |row| row.get(0))?;
            Ok(Saved {
                anchor: readable(anchor.map(|bytes| Anchor::decode(bytes.into())).transpose())?,
                checkpoint: readable(checkpoint.map(|text| parp_core::internals::text::from_toml(&text)).transpose())?,
                recovered,
                spending: SavedSpending {
                    total: DailyTotal { day, wei },
                    past: db.query_row("SELECT since, spent, last_day, last_spent FROM past", [], past)?,
                    allowances: all(db, "SELECT channel, signed_at_most, counted FROM allowances", allowance)?,
                },
                gas: db.query_row("SELECT day, spent, wasted_day, wasted, in_all FROM gas", [], gas)?,
                channels: all(db, "SELECT node, salt, consent, spent, lost, retired FROM channels", channel)?,
                distrusted: all(db, "SELECT node, until FROM distrusted WHERE until > unixepoch()", by_node)?,
                first_salts: all(db, "SELECT node, settled_below FROM salts", by_node)?,
                peers,
                registry: all(db, "SELECT node FROM registry", |row| row.get::<_, Vec<u8>>(0).map(Bytes::from))?,
                landmarks: all(db, "SELECT hash, header FROM landmarks", landmark)?.into_iter().flatten().collect(),
                cases: all(db, "SELECT node, salt, header, request, response, evidence FROM cases", case)?,
            })
        };
        let saved = database.transact(load).await?;
        Ok((Self(database), saved))
    }

    pub(super) async fn write(&self, change: Change) -> Result<(), StoreError> {
        self.0.transact(move |db| write(db, change)).await
    }
}

fn write(db: &Transaction<'_>, change: Change) -> rusqlite::Result<()> {
    let run = |sql, values: &[&dyn ToSql]| db.prepare_cached(sql)?.execute(values).map(drop);
    match change {
        Change::Checkpoint(checkpoint) => run("UPDATE state SET checkpoint = ?", params![checkpoint.encode()]),
        Change::Anchor(anchor) => run("UPDATE beacon SET anchor = ?", params![&anchor.encode()[..]]),
        Change::Landmark(header) => {
            run("REPLACE INTO landmarks VALUES (?, ?)", params![Stored(header.hash()), &header.raw()[..]])
        }
        Change::Peers(peers) => replace_peers(db, &peers),
        Change::Registry { added, removed } => {
            removed
                .into_iter()
                .try_for_each(|hash| run("DELETE FROM registry WHERE hash = ?", params![Stored(hash)]))?;
            added.iter().try_for_each(|node| {
                run("REPLACE INTO registry VALUES (?, ?)", params![Stored(node.hash()), &node.rlp()[..]])
            })
        }
        Change::Recovered => run("UPDATE state SET recovered = 1", &[]),
        Change::Channel(row) => {
            let consent = row.consent.map(|consent| consent.encode().to_vec());
            let values =
                params![Stored(row.node), Stored(row.salt), consent, Stored(row.spent), Stored(row.lost), row.retired];
            run("REPLACE INTO channels VALUES (?, ?, ?, ?, ?, ?)", values)
        }
        Change::Amounts(rows, SavedSpending { total, past, allowances }) => {
            for row in rows {
                let values =
                    params![Stored(row.spent), Stored(row.lost), row.retired, Stored(row.node), Stored(row.salt)];
                run("UPDATE channels SET spent = ?, lost = ?, retired = ? WHERE node = ? AND salt = ?", values)?;
            }
            run("DELETE FROM allowances", &[])?;
            for SavedAllowance { channel, signed_at_most, counted } in allowances {
                run(
                    "INSERT INTO allowances VALUES (?, ?, ?)",
                    params![Stored(channel), Stored(signed_at_most), Stored(counted)],
                )?;
            }
            let values = params![Stored(past.wei), Stored(past.last_day.day), Stored(past.last_day.wei)];
            run("UPDATE past SET spent = ?, last_day = ?, last_spent = ?", values)?;
            run("UPDATE state SET day = ?, spent = ?", params![Stored(total.day), Stored(total.wei)])
        }
        Change::ChannelEnded { parties: Parties { node, salt, .. }, was_opened } => {
            if was_opened {
                let raise = "INSERT INTO salts VALUES (?1, ?2) ON CONFLICT DO UPDATE SET settled_below = max(settled_below, ?2)";
                run(raise, params![Stored(node), Stored(salt + 1)])?;
            }
            run("DELETE FROM channels WHERE node = ? AND salt = ?", params![Stored(node), Stored(salt)])
        }
        Change::Gas(SavedGas { spent, wasted, in_all }) => {
            let values =
                params![Stored(spent.day), Stored(spent.wei), Stored(wasted.day), Stored(wasted.wei), Stored(in_all)];
            run("UPDATE gas SET day = ?, spent = ?, wasted_day = ?, wasted = ?, in_all = ?", values)
        }
        Change::Distrusted { node, until } => {
            run("REPLACE INTO distrusted VALUES (?, ?)", params![Stored(node), Stored(until)])
        }
        Change::Case(lie, response, evidence) => {
            let Parties { node, salt, .. } = lie.parties;
            let request = lie.request.encode();
            let evidence = evidence.map(|evidence| evidence.encode().to_vec());
            let values =
                params![Stored(node), Stored(salt), &lie.header.raw()[..], &request[..], &response[..], evidence];
            run("REPLACE INTO cases VALUES (?, ?, ?, ?, ?, ?)", values)
        }
        Change::Evidence(lie, evidence) => {
            let values = params![&evidence.encode()[..], Stored(lie.parties.node), &lie.request.encode()[..]];
            run("UPDATE cases SET evidence = ? WHERE node = ? AND request = ?", values)
        }
        Change::CaseEnded(lie) => run(
            "DELETE FROM cases WHERE node = ? AND request = ?",
            params![Stored(lie.parties.node), &lie.request.encode()[..]],
        ),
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

/// One that is damaged can be proven again.
fn landmark(row: &Row<'_>) -> rusqlite::Result<Option<Header>> {
    let (Stored(hash), raw): (Stored<B256>, Vec<u8>) = row.try_into()?;
    Ok(Header::decode(&raw).ok().filter(|header| header.hash() == hash))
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
    let Stored(in_all) = row.get(4)?;
    Ok(SavedGas { spent: total(0)?, wasted: total(2)?, in_all })
}

fn past(row: &Row<'_>) -> rusqlite::Result<PastSpending> {
    let (Stored(since_secs), Stored(wei), Stored(day), Stored(last)) = row.try_into()?;
    Ok(PastSpending { since_secs, wei, last_day: DailyTotal { day, wei: last } })
}

/// A value that does not decode is damage to the store.
fn readable<T>(outcome: Result<T, impl std::error::Error + Send + Sync + 'static>) -> rusqlite::Result<T> {
    outcome.map_err(|error| FromSqlError::other(error).into())
}
