//! Which module of a crate uses which, read from its source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's path from its crate's root.
pub(super) type Module = Vec<String>;

/// The code of each module of a crate, without comments and tests.
pub(super) struct Source(pub(super) BTreeMap<Module, String>);

impl Source {
    pub(super) fn read(folder: &Path) -> std::io::Result<Self> {
        let mut source = Self(BTreeMap::new());
        source.read_folder(folder, &[]).map(|()| source)
    }

    fn read_folder(&mut self, folder: &Path, module: &[String]) -> std::io::Result<()> {
        for entry in std::fs::read_dir(folder)? {
            let path = entry?.path();
            let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            let inner = [module, std::slice::from_ref(&name)].concat();
            match name.as_str() {
                "tests" | "main" => {}
                _ if path.is_dir() => self.read_folder(&path, &inner)?,
                _ if path.extension().is_none_or(|extension| extension != "rs") => {}
                "lib" | "mod" => _ = self.0.insert(module.to_vec(), code_of(&std::fs::read_to_string(&path)?)),
                _ => _ = self.0.insert(inner, code_of(&std::fs::read_to_string(&path)?)),
            }
        }
        Ok(())
    }

    /// Pairs of sibling modules, of which the first uses the second. A module counts with all that is inside it.
    pub(super) fn uses(&self) -> BTreeSet<(Module, Module)> {
        let mut uses = BTreeSet::new();
        for user in self.0.keys() {
            for used in self.paths_in(user).into_iter().map(|path| self.home_of(path)) {
                if let Some(depth) = user.iter().zip(&used).position(|(own, other)| own != other) {
                    uses.insert((user[..=depth].to_vec(), used[..=depth].to_vec()));
                }
            }
        }
        uses
    }

    /// The module that defines the item at `path`, past any re-exports.
    fn home_of(&self, mut path: Vec<String>) -> Module {
        let mut seen = BTreeSet::new();
        loop {
            let depth = (0..=path.len()).rev().find(|depth| self.0.contains_key(&path[..*depth])).unwrap_or(0);
            let (module, rest) = path.split_at(depth);
            let is_import = |other: &Vec<String>| {
                other.last() == rest.first() && !other.starts_with(&path[..path.len().min(depth + 1)])
            };
            match self.paths_in(module).into_iter().find(is_import) {
                Some(import) if seen.insert(import.clone()) => path = import,
                _ => return module.to_vec(),
            }
        }
    }

    /// Every path into the crate that a module names.
    fn paths_in(&self, module: &[String]) -> Vec<Vec<String>> {
        let spaced = self.0[module].replace("::", " :: ");
        let spaced = spaced.replace(|letter: char| !letter.is_alphanumeric() && !"_:{},".contains(letter), " ");
        let spaced = spaced.replace('{', " { ").replace('}', " } ").replace(',', " , ");
        let mut words = spaced.split_whitespace().peekable();
        let mut paths = Vec::new();
        let mut previous = "";
        while let Some(word) = words.next() {
            let child = [module, &[word.to_owned()]].concat();
            let start = match word {
                "crate" => Some(Vec::new()),
                "self" => Some(module.to_vec()),
                "super" => module.split_last().map(|(_, parent)| parent.to_vec()),
                _ => (previous == "use" && self.0.contains_key(&child)).then_some(child),
            };
            if let Some(start) = start.filter(|_| words.peek() == Some(&"::")) {
                read_tree(start, &mut words, &mut paths);
            }
            previous = word;
        }
        paths
    }
}

/// Reads what follows `path`, as in `::a::{b, c::d}`.
fn read_tree<'a>(
    mut path: Vec<String>,
    words: &mut std::iter::Peekable<impl Iterator<Item = &'a str>>,
    paths: &mut Vec<Vec<String>>,
) {
    while words.next_if_eq(&"::").is_some() {
        match words.next() {
            Some("super") => _ = path.pop(),
            Some("{") => {
                while let Some(word) = words.next().filter(|word| *word != "}") {
                    if word != "," {
                        read_tree([&path[..], &[word.to_owned()]].concat(), words, paths);
                    }
                }
                return;
            }
            word => path.extend(word.map(str::to_owned)),
        }
    }
    paths.push(path);
}

fn code_of(file: &str) -> String {
    let before_tests = file.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    // The core keeps its files beside `lib.rs`, and its modules inside `internals`.
    let before_tests = before_tests.replace("crate::internals::", "crate::");
    before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}
