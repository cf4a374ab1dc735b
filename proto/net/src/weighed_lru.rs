//! A cache that is bounded in bytes, for values whose sizes differ widely.

use std::hash::Hash;

use lru::LruCache;

/// Drops the least recently used entries to stay within a number of bytes.
pub struct WeighedLru<K, V> {
    entries: LruCache<K, (V, usize)>,
    bytes: usize,
    max_bytes: usize,
}

impl<K: Hash + Eq, V> WeighedLru<K, V> {
    /// An empty cache.
    pub fn new(max_bytes: usize) -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0, max_bytes }
    }

    /// What its entries weigh together.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The value, which now counts as the last used.
    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    /// Whether it is here. That is no use of it.
    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains(key)
    }

    /// Keeps a value that takes this many bytes, its key and its place included.
    pub fn put(&mut self, key: K, value: V, bytes: usize) {
        self.bytes += bytes;
        self.bytes -= self.entries.put(key, (value, bytes)).map_or(0, |(_, old)| old);
        while self.bytes > self.max_bytes
            && let Some((_, (_, oldest))) = self.entries.pop_lru()
        {
            self.bytes -= oldest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_kept_by_their_bytes_and_not_by_their_number() {
        let mut cache = WeighedLru::new(3_200);
        (0..9).for_each(|key| cache.put(key, (), 700));
        assert_eq!(cache.entries.len(), 4);
        (9..200).chain(9..200).for_each(|key| cache.put(key, (), 2));
        assert_eq!((cache.entries.len(), cache.bytes()), (4 + 191, 4 * 700 + 191 * 2));
    }
}
