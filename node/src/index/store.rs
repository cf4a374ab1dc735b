//! The index's own SQLite file. All in it can be built again, so a damaged one is thrown away.

use std::path::{Path, PathBuf};

use alloy_primitives::B256;
use rusqlite::{Connection, ErrorCode, params};

use super::Place;

/// Rows come in both directions, and only appending fills SQLite's pages. So their order is in an index of its own.
const SET_UP: &str = "
    PRAGMA page_size = 65536;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 256;
    CREATE TABLE IF NOT EXISTS seed (one INTEGER PRIMARY KEY, seed INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS blocks (place INTEGER NOT NULL UNIQUE, row BLOB NOT NULL);";
/// A row's key is its block's number and this many bits of its hash. A clash only makes one of two forks be built again.
const HASH_BITS: u32 = 16;

pub(super) struct Store {
    path: PathBuf,
    connection: Connection,
    pub(super) seed: u64,
}

impl Store {
    pub(super) fn open(path: &Path) -> rusqlite::Result<Self> {
        Self::connect(path, rand::random())
            .or_else(|error| if is_damage(&error) { Self::anew(path, rand::random()) } else { Err(error) })
    }

    fn connect(path: &Path, new_seed: u64) -> rusqlite::Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SET_UP)?;
        connection.execute("INSERT OR IGNORE INTO seed VALUES (1, ?)", [new_seed.cast_signed()])?;
        let seed = connection.query_row("SELECT seed FROM seed", [], |row| row.get(0).map(i64::cast_unsigned))?;
        Ok(Self { path: path.into(), connection, seed })
    }

    fn anew(path: &Path, seed: u64) -> rusqlite::Result<Self> {
        tracing::warn!("the index of logs is damaged, and is built again");
        for ending in ["sqlite", "sqlite-wal", "sqlite-shm"] {
            // If one stays, opening says so.
            let _ = std::fs::remove_file(path.with_extension(ending));
        }
        Self::connect(path, seed)
    }

    /// Runs `work`, and once more on an empty file if this one turns out damaged.
    pub(super) fn mending<T>(&mut self, mut work: impl FnMut(&Self) -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        match work(self) {
            Err(error) if is_damage(&error) => {
                self.connection = Connection::open_in_memory()?;
                *self = Self::anew(&self.path, self.seed)?;
                work(self)
            }
            outcome => outcome,
        }
    }

    pub(super) fn put(&self, place: Place, row: &[u8]) -> rusqlite::Result<()> {
        self.connection.prepare_cached("REPLACE INTO blocks VALUES (?, ?)")?.execute(params![key(place), row]).map(drop)
    }

    pub(super) fn drop_before(&self, number: u64) -> rusqlite::Result<()> {
        let first = key(Place { number, hash: B256::ZERO });
        self.connection.prepare_cached("DELETE FROM blocks WHERE place < ?")?.execute([first]).map(drop)
    }

    /// Hands `next` the row at `from`, and then the one at the place that it returns, which is always a block further
    /// back. It ends when `next` returns none, or a row is missing.
    pub(super) fn descend(&self, from: Place, mut next: impl FnMut(&[u8]) -> Option<Place>) -> rusqlite::Result<()> {
        let mut wanted = key(from);
        let mut select =
            self.connection.prepare_cached("SELECT place, row FROM blocks WHERE place <= ? ORDER BY place DESC")?;
        let mut rows = select.query([wanted])?;
        while let Some(row) = rows.next()? {
            match row.get::<_, i64>(0)? {
                of_another_fork if of_another_fork > wanted => {}
                found
                    if found == wanted
                        && let Some(place) = next(row.get_ref(1)?.as_blob().unwrap_or_default()) =>
                {
                    wanted = key(place);
                }
                _ => break,
            }
        }
        Ok(())
    }
}

fn key(Place { number, hash }: Place) -> i64 {
    (number << HASH_BITS | u64::from(u16::from_be_bytes([hash[0], hash[1]]))).cast_signed()
}

/// Whether the file is at fault, and not the disk or its permissions.
fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        None | Some(
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown | ErrorCode::ConstraintViolation
        )
    )
}
