//! The network file, as people save and edit it.

use parp_contracts::Version;
use parp_core::internals::chain::Fork;
use parp_core::internals::network::{Discovery, Heads, Network, NetworkDetails};
use parp_core::units::ETHER;

const ADDRESS: &str = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";

pub(crate) const FILE: &str = r#"# Written by hand.
version = 1
name = "example"
peers = ["/ip4/127.0.0.1/tcp/9595"]

[chain]
id = 1337
forks = [{ fork = "london" }, { fork = "prague", time = 100 }]

[contracts]
fraud_proofs = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed"
unbonding_delay_secs = 7200
dispute_window_secs = 600

[heads.stake_quorum]
max_age_secs = 20
safe_depth = 2
finalized_depth = 4

[heads.stake_quorum.checkpoint]
number = 9
hash = "0x1111111111111111111111111111111111111111111111111111111111111111"
time = 1000

[[heads.stake_quorum.checkpoint.committee]]
node = "0x2222222222222222222222222222222222222222"
stake = "1.5 ether"
"#;

#[test]
fn a_file_reads_and_is_written_back() {
    let network = Network::parse(FILE.as_bytes()).unwrap();
    assert_eq!(
        (network.deployment().chain_id(), network.deployment().fraud_proofs().to_string()),
        (1337, ADDRESS.into())
    );
    assert_eq!(network.discovery, Discovery { mdns: false, upnp: false, dns: false });
    assert_eq!([99, 100].map(|time| network.chain.rules(5, time).fork), [Fork::London, Fork::Prague]);
    let Heads::StakeQuorum(quorum) = &network.heads else { panic!("not a quorum") };
    assert_eq!(quorum.checkpoint.committee.members()[0].stake, 3 * ETHER / 2);
    assert_eq!(parp_core::internals::text::from_toml(&quorum.checkpoint.encode()).as_ref(), Ok(&quorum.checkpoint));
    assert_eq!(Network::parse(network.to_toml().as_bytes()), Ok(network));
}

#[test]
fn only_later_contracts_need_the_later_format() {
    let mut network = Network::parse(FILE.as_bytes()).unwrap();
    assert_eq!((network.deployment().version(), network.to_toml().matches("version").count()), (Version::V1, 1));
    network.contracts.version = Version::V2;
    let read = Network::parse(network.to_toml().as_bytes()).unwrap();
    assert_eq!((read.version, read.deployment().version()), (2, Version::V2));
}

#[test]
fn every_way_to_save_it_reads_the_same() {
    let network = Network::parse(FILE.as_bytes()).unwrap();
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for text in [
        format!("\u{feff}{}", FILE.replace('\n', "\r\n")),
        FILE.replace('\n', " \t\n").trim_end().to_owned(),
        FILE.replace(" = ", "\u{a0}=\u{a0}"),
        FILE.replace(ADDRESS, &ADDRESS.to_lowercase()),
        FILE.replace(ADDRESS, &format!(" {} ", ADDRESS[2..].to_uppercase())),
    ] {
        for bytes in [text.clone().into_bytes(), wide(&text, u16::to_le_bytes), wide(&text, u16::to_be_bytes)] {
            assert_eq!(Network::parse(&bytes).as_ref(), Ok(&network), "{text}");
        }
    }
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (right, wrong, line, cause) in [
        ("0x5aAeb", "0x5AAeb", 11, "checksum"),
        ("0x5aAeb", "0x5aAe", 11, "expected 40 hex digits, found 39"),
        ("safe_depth", "save_depth", 17, "unknown field `save_depth`"),
        (
            "version = 1\n",
            "version = 3\nnew_key = true\n",
            2,
            "format version 3, and this release reads up to 2: upgrade",
        ),
        ("[contracts]", "[contracts]\nversion = 3", 11, "version 3, and this release knows 1 to 2"),
        ("\"prague\"", "\"parg\"", 8, "unknown variant `parg`"),
        ("id = 1337", "id = 1337\nannounced = [{ name = \"see x.io\", time = 5 }]", 8, "one word"),
        ("1.5 ether", "1.5", 27, "ether, gwei or wei"),
        ("1.5 ether", "0 ether", 25, "each with a stake"),
        ("max_age_secs = 20", "max_age_secs = 0", 16, "nonzero"),
        ("dispute_window_secs = 600", "", 10, "missing field `dispute_window_secs`"),
        ("\"example\"", "\"example", 3, "string"),
    ] {
        for ending in ["\n", "\r\n"] {
            let error = Network::parse(FILE.replace(right, wrong).replace('\n', ending).as_bytes()).unwrap_err();
            assert!(error.line == line && error.cause.contains(cause), "{wrong}: {error}");
        }
    }
}
