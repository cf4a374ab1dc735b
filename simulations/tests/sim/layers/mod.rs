//! No crate has a cycle among its modules, and the client and the node keep to their layers.

mod imports;

use std::collections::BTreeSet;
use std::path::Path;

use self::imports::{Module, Source};

const CRATES: [&str; 8] =
    ["contracts", "proto/core", "proto/evm", "proto/net", "proto/host", "client", "node", "simulations"];

fn uses_in(name: &str) -> BTreeSet<(Module, Module)> {
    Source::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"))
        .expect("the crate is there")
        .uses()
}

/// The uses that lie on a cycle.
fn cycles(uses: &BTreeSet<(Module, Module)>) -> Vec<String> {
    let leads_back = |(user, used): &&(Module, Module)| {
        let mut reached = BTreeSet::new();
        let mut next = vec![used];
        while let Some(module) = next.pop() {
            next.extend(uses.iter().filter(|(from, to)| from == module && reached.insert(to)).map(|(_, to)| to));
        }
        reached.contains(user)
    };
    uses.iter().filter(leads_back).map(|(user, used)| format!("{} uses {}", user.join("::"), used.join("::"))).collect()
}

#[test]
fn no_crate_has_a_cycle() {
    let found = CRATES.map(|name| (name, cycles(&uses_in(name))));
    assert!(found.iter().all(|(_, cycles)| cycles.is_empty()), "{found:#?}");
}

#[test]
fn a_cycle_is_found_through_a_re_export_and_a_nested_module() {
    let module = |path: &str| Vec::from_iter(path.split_terminator("::").map(str::to_owned));
    let files = [
        ("", "pub use a::A;"),
        ("a", "use crate::{b::{B}, c};"),
        ("b", ""),
        ("b::inner", "fn f(_: crate::A) {}"),
        ("c", ""),
    ];
    let source = Source(files.map(|(path, code)| (module(path), code.to_owned())).into());
    assert_eq!(cycles(&source.uses()), ["a uses b", "b uses a"]);
}

#[test]
fn each_module_uses_only_the_layers_that_the_manual_draws_below_it() {
    let manual = include_str!("../../../../docs/architecture.md");
    let picture = manual.split("```text\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let rows = Vec::from_iter(picture.lines().map(|row| Vec::from_iter(row.split('|'))));
    for (column, name) in ["client", "node"].into_iter().enumerate() {
        let layer = |module: &str| {
            let row = rows.iter().skip(1).position(|row| row[column].split([' ', ',']).any(|drawn| drawn == module));
            row.unwrap_or_else(|| panic!("the picture lacks the {name}'s {module}"))
        };
        for (user, used) in uses_in(name).iter().filter(|(user, _)| user.len() == 1) {
            assert!(layer(&user[0]) <= layer(&used[0]), "the {name}'s {user:?} uses {used:?}, which is above it");
        }
    }
}
