//! A peer's SQLite store: locked, versioned, bound to one network and key, and never reset in silence.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alloy_primitives::{Address, B256, hex};
use parking_lot::Mutex;
use parp_core::internals::digest::Deployment;
use parp_net::Multiaddr;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, ErrorCode, ToSql, Transaction};

/// The tables that every store has.
const COMMON_TABLES: &str = "
    CREATE TABLE identity (network BLOB NOT NULL, address BLOB NOT NULL) STRICT;
    CREATE TABLE peers (address TEXT PRIMARY KEY) STRICT;";

/// A kind of store.
#[derive(Debug, Clone, Copy)]
pub struct Schema {
    /// The name of its files.
    pub name: &'static str,
    /// The SQL that takes it from each version to the next. Released steps never change.
    pub migrations: &'static [&'static str],
}

/// Why a store cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has it open.
    #[error("{} is in use by another process. Stop that one, or give another --data-dir", .0.display())]
    Locked(PathBuf),
    /// A later release wrote it.
    #[error("{} has version {found}, and this release reads up to {known}. Upgrade PARP", path.display())]
    Newer {
        /// The file.
        path: PathBuf,
        /// Its version.
        found: usize,
        /// The newest that this release knows.
        known: usize,
    },
    /// It belongs to another network or key.
    #[error("{} belongs to another network or key (it is of {address}). Give another --data-dir", path.display())]
    Foreign {
        /// The file.
        path: PathBuf,
        /// The key that it is of.
        address: Address,
    },
    /// It is there and unreadable, or has gone.
    #[error("{} is damaged: {cause}. Restore it from a backup, or move its folder away to start afresh", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        cause: String,
    },
    /// There is no room to write.
    #[error("cannot write {}: the disk is full. Free some space", .0.display())]
    Full(PathBuf),
    /// The system refused.
    #[error("cannot use {}: {cause}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: String,
    },
}

impl StoreError {
    fn io(path: &Path, error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull => Self::Full(path.into()),
            _ => Self::Io { path: path.into(), cause: error.to_string() },
        }
    }

    fn sqlite(path: &Path, error: &rusqlite::Error) -> Self {
        let path = path.to_owned();
        let cause = error.to_string();
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full(path),
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
                Self::Damaged { path, cause }
            }
            Some(_) => Self::Io { path, cause },
        }
    }
}

/// The platform's usual folder for the data of this key on this network.
pub fn default_data_dir(deployment: &Deployment, address: Address) -> PathBuf {
    let base = dirs::data_local_dir().unwrap_or_else(|| ".".into());
    base.join("parp").join(hex::encode(&deployment.id()[..8])).join(format!("{address:#x}"))
}

impl Schema {
    /// The store's file in a data folder.
    pub fn path_in(&self, folder: &Path) -> PathBuf {
        folder.join(self.name).with_extension("sqlite")
    }

    /// Whether a store was ever opened in this folder, even if its file has gone since.
    pub fn was_used_in(&self, folder: &Path) -> bool {
        let path = self.path_in(folder);
        path.exists() || was_created(&path).unwrap_or(false)
    }
}

/// An open store. A transaction is on disk when it returns. It is cheap to clone.
#[derive(Clone)]
pub struct Database(Arc<Open>);

struct Open {
    path: PathBuf,
    connection: Mutex<Connection>,
    _lock: Option<File>,
}

impl Database {
    /// Opens or creates the store in `folder`, and migrates it to the newest version.
    pub fn open(folder: &Path, schema: Schema, deployment: &Deployment, address: Address) -> Result<Self, StoreError> {
        let path = schema.path_in(folder);
        let mut lock = lock(folder, &path.with_extension("lock"))?;
        let existed = was_created(&path).map_err(|error| StoreError::io(folder, &error))?;
        if existed && !fs::metadata(&path).is_ok_and(|file| file.len() > 0) {
            return Err(StoreError::Damaged { path, cause: "the file is empty or missing".into() });
        }
        let connection = prepare(&path, existed, schema, deployment.id(), address)
            .map_err(|error| StoreError::sqlite(&path, &error))??;
        if !existed {
            writeln!(lock, "This file locks the store beside it.").map_err(|error| StoreError::io(folder, &error))?;
        }
        Ok(Self(Arc::new(Open { path, connection: connection.into(), _lock: Some(lock) })))
    }

    /// An empty store that leaves nothing on disk.
    pub fn in_memory(schema: Schema, deployment: &Deployment, address: Address) -> Result<Self, StoreError> {
        let path = PathBuf::from(":memory:");
        let connection = prepare(&path, false, schema, deployment.id(), address)
            .map_err(|error| StoreError::sqlite(&path, &error))??;
        Ok(Self(Arc::new(Open { path, connection: connection.into(), _lock: None })))
    }

    /// Grows the write-ahead log to its working size, and changes no data. A commit that overwrites the log reaches
    /// the disk a third sooner than one that extends it, as the first thousand after each start would.
    pub async fn grow_log(&self) -> Result<(), StoreError> {
        self.transact(|db| {
            db.execute_batch("SAVEPOINT padding; CREATE TABLE padding (zeros BLOB)")?;
            // Four megabytes, in parts, so that the process does not grow with the log.
            for _ in 0..64 {
                db.execute_batch("PRAGMA shrink_memory; INSERT INTO padding VALUES (zeroblob(65536))")?;
                db.cache_flush()?;
            }
            db.execute_batch("ROLLBACK TO padding")
        })
        .await
    }

    /// Runs `body` in one transaction, on a thread that may block.
    pub async fn transact<T, F>(&self, body: F) -> Result<T, StoreError>
    where
        T: Send + 'static,
        F: FnOnce(&Transaction<'_>) -> rusqlite::Result<T> + Send + 'static,
    {
        let open = self.0.clone();
        let run = move || {
            let mut connection = open.connection.lock();
            let transaction = connection.transaction()?;
            let value = body(&transaction)?;
            transaction.commit().map(|()| value)
        };
        match tokio::task::spawn_blocking(run).await {
            Ok(outcome) => outcome.map_err(|error| StoreError::sqlite(&self.0.path, &error)),
            Err(error) => Err(StoreError::io(&self.0.path, &error.into())),
        }
    }

    /// The peers that were remembered.
    pub async fn peers(&self) -> Result<Vec<Multiaddr>, StoreError> {
        let read =
            |db: &Transaction<'_>| db.prepare("SELECT address FROM peers")?.query_map([], |row| row.get(0))?.collect();
        let addresses: Vec<String> = self.transact(read).await?;
        Ok(addresses.iter().filter_map(|address| address.parse().ok()).collect())
    }

    /// [`replace_peers`] in a transaction of its own.
    pub async fn remember_peers(&self, peers: Vec<Multiaddr>) -> Result<(), StoreError> {
        self.transact(move |db| replace_peers(db, &peers)).await
    }
}

/// Remembers these peers in place of the last ones, unless there are none.
pub fn replace_peers(db: &Transaction<'_>, peers: &[Multiaddr]) -> rusqlite::Result<()> {
    if !peers.is_empty() {
        db.execute("DELETE FROM peers", [])?;
    }
    peers.iter().try_for_each(|peer| db.execute("INSERT OR IGNORE INTO peers VALUES (?)", [peer.to_string()]).map(drop))
}

/// SQLite takes an empty or missing file for a new one. The lock file remembers that it was not.
fn was_created(store: &Path) -> io::Result<bool> {
    Ok(fs::metadata(store.with_extension("lock"))?.len() > 0)
}

fn lock(folder: &Path, path: &Path) -> Result<File, StoreError> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    let file =
        builder.recursive(true).create(folder).and_then(|()| File::options().create(true).append(true).open(path));
    let file = file.map_err(|error| StoreError::io(folder, &error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StoreError::Locked(folder.into())),
        Err(TryLockError::Error(error)) => Err(StoreError::io(path, &error)),
    }
}

fn prepare(
    path: &Path,
    existed: bool,
    schema: Schema,
    network: B256,
    address: Address,
) -> rusqlite::Result<Result<Connection, StoreError>> {
    let mut connection = Connection::open(path)?;
    let check: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if check != "ok" {
        return Ok(Err(StoreError::Damaged {
            path: path.into(),
            cause: parp_core::internals::text::printable(&check),
        }));
    }
    let found = connection.query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0))? as usize;
    // A file cut to a byte, or parted from its log, passes the check as a new one.
    if existed && found == 0 {
        return Ok(Err(StoreError::Damaged { path: path.into(), cause: "its tables are gone".into() }));
    }
    let Some(steps) = schema.migrations.get(found..) else {
        return Ok(Err(StoreError::Newer { path: path.into(), found, known: schema.migrations.len() }));
    };
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;

    let db = connection.transaction()?;
    if found == 0 {
        db.execute_batch(COMMON_TABLES)?;
        db.execute("INSERT INTO identity VALUES (?, ?)", (Stored(network), Stored(address)))?;
    }
    let (Stored(its_network), Stored(its_address)) =
        db.query_row("SELECT network, address FROM identity", [], |row| row.try_into())?;
    if (its_network, its_address) != (network, address) {
        return Ok(Err(StoreError::Foreign { path: path.into(), address: its_address }));
    }
    if !steps.is_empty() {
        steps.iter().try_for_each(|step| db.execute_batch(step))?;
        db.pragma_update(None, "user_version", schema.migrations.len() as u32)?;
    }
    db.commit()?;
    Ok(Ok(connection))
}

/// A value as a column: hashes and addresses are blobs, and wei is decimal text, since it outgrows 64 bits.
#[derive(Debug, Clone, Copy)]
pub struct Stored<T>(pub T);

macro_rules! columns {
    ($($type:ty: $to_column:expr, $from_column:expr;)*) => {$(
        impl ToSql for Stored<$type> {
            fn to_sql(&self, assign: Assign<'_>) -> rusqlite::Result<()> {
                $to_column(self.0).to_sql(assign)
            }
        }

        impl FromSql for Stored<$type> {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                $from_column(FromSql::column_result(value)?).map(Self).map_err(FromSqlError::other)
            }
        }
    )*};
}

columns! {
    Address: <[u8; 20]>::from, |blob: Vec<u8>| Address::try_from(&blob[..]);
    B256: <[u8; 32]>::from, |blob: Vec<u8>| B256::try_from(&blob[..]);
    u128: |wei: u128| wei.to_string(), |text: String| text.parse::<u128>();
    // The bits are kept as they are, so that a salt above 2^63 fits SQLite's signed integers.
    u64: u64::cast_signed, |bits: i64| Ok::<_, std::convert::Infallible>(bits.cast_unsigned());
}
