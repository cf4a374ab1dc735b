//! Computes a history root from every header since genesis. On mainnet that takes hours, so it keeps notes to go on from.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use alloy_eips::BlockNumberOrTag;
use alloy_primitives::{B256, keccak256};
use futures::{StreamExt, stream};
use parp_core::header::Header;
use parp_core::internals::history::{GROUP_BLOCKS, HistoryRoot, HistoryTree, group_root};
use parp_core::internals::network::{Heads, Network};

use crate::{Backend, BackendError};

const GROUPS_AT_ONCE: usize = 4;
/// A group's root, its last block's hash, and a checksum over those and the note before.
const NOTE_BYTES: usize = 3 * 32;

/// How many blocks, from block 0, a new root may cover.
pub(crate) async fn finalized_blocks(backend: &Backend, network: &Network) -> Result<u64, BackendError> {
    let last = match network.heads {
        Heads::Beacon(_) => backend.header_at(BlockNumberOrTag::Finalized).await?.number,
        Heads::StakeQuorum(_) => backend.head().await?.number.saturating_sub(network.finalized_depth()),
    };
    Ok(last + 1)
}

/// The root over the backend's first `blocks`, with each parent hash checked. `progress` is told how many are done.
pub(crate) async fn survey(
    backend: &Backend,
    blocks: u64,
    notes: Option<&Path>,
    mut progress: impl FnMut(u64),
) -> Result<HistoryRoot, BackendError> {
    let mut notes = Notes::open(notes);
    notes.groups.truncate(usize::try_from(blocks / GROUP_BLOCKS).unwrap_or(usize::MAX));
    if let Some(last) = notes.groups.last() {
        let number = notes.groups.len() as u64 * GROUP_BLOCKS - 1;
        if backend.header_at(number.into()).await?.hash() != last.last_hash {
            notes.groups.clear();
        }
    }
    let read = |group| backend.header_chain(group * GROUP_BLOCKS..blocks.min((group + 1) * GROUP_BLOCKS));
    let groups = notes.groups.len() as u64..blocks.div_ceil(GROUP_BLOCKS);
    let mut groups = stream::iter(groups).map(read).buffered(GROUPS_AT_ONCE);
    let mut unfinished = Vec::new();
    while let Some(headers) = groups.next().await.transpose()? {
        let group = notes.groups.len() as u64;
        let first = group * GROUP_BLOCKS;
        if notes.groups.last().zip(headers.first()).is_some_and(|(last, next)| next.parent_hash != last.last_hash) {
            return Err(BackendError::malformed(format_args!("block {first} does not follow the one before it")));
        }
        let hashes = Vec::from_iter(headers.iter().map(Header::hash));
        match hashes.get(GROUP_BLOCKS as usize - 1) {
            Some(last_hash) => notes.add(group_root(group, &hashes), *last_hash),
            None => unfinished = hashes,
        }
        progress(first + headers.len() as u64);
    }
    let tree = HistoryTree::from_iter(notes.groups.iter().map(|note| note.root));
    let prefix = tree.prefix(blocks, &unfinished).ok_or_else(|| BackendError::malformed("blocks are missing"))?;
    Ok(prefix.root())
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Note {
    root: B256,
    last_hash: B256,
    checksum: B256,
}

impl Note {
    fn after(before: Option<&Self>, root: B256, last_hash: B256) -> Self {
        let before = before.map(|note| note.checksum).unwrap_or_default();
        Self { root, last_hash, checksum: keccak256([before, root, last_hash].concat()) }
    }
}

/// The groups that are done. Their file only saves time, so the work goes on without it.
struct Notes {
    groups: Vec<Note>,
    file: Option<File>,
}

impl Notes {
    /// Takes the notes up to the first that is damaged.
    fn open(path: Option<&Path>) -> Self {
        let mut bytes = Vec::new();
        let open = |path| {
            let mut file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?;
            file.read_to_end(&mut bytes).map(|_| file)
        };
        let file = path.map(open).and_then(|opened| opened.inspect_err(cannot_keep).ok());
        let mut groups = Vec::new();
        for [root, last_hash, checksum] in bytes.as_chunks::<32>().0.as_chunks().0 {
            let note = Note::after(groups.last(), root.into(), last_hash.into());
            if note.checksum != checksum {
                break;
            }
            groups.push(note);
        }
        Self { groups, file }
    }

    fn add(&mut self, root: B256, last_hash: B256) {
        let note = Note::after(self.groups.last(), root, last_hash);
        let place = io::SeekFrom::Start((self.groups.len() * NOTE_BYTES) as u64);
        self.groups.push(note);
        let bytes = [note.root, note.last_hash, note.checksum].concat();
        let write = |file: &mut File| file.seek(place).and_then(|_| file.write_all(&bytes));
        self.file.take_if(|file| write(file).inspect_err(cannot_keep).is_err());
    }
}

fn cannot_keep(error: &io::Error) {
    tracing::warn!(%error, "cannot keep notes on the history, so an interrupted run would start again");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_are_read_up_to_where_they_are_torn_or_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notes");
        let mut notes = Notes::open(Some(&path));
        (0..5).for_each(|group| notes.add(B256::repeat_byte(group), B256::ZERO));
        let mut bytes = std::fs::read(&path).unwrap();
        assert_eq!(Notes::open(Some(&path)).groups, notes.groups);

        std::fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
        assert_eq!(Notes::open(Some(&path)).groups, notes.groups[..4]);
        bytes[2 * NOTE_BYTES] ^= 1;
        std::fs::write(&path, bytes).unwrap();
        let mut mended = Notes::open(Some(&path));
        assert_eq!(mended.groups, notes.groups[..2]);
        mended.add(B256::repeat_byte(9), B256::ZERO);
        assert_eq!(Notes::open(Some(&path)).groups, mended.groups);
    }
}
