//! The real programs on hosts of their own: behind routers, on a slow link, with a new address, and cut off.

mod hosts;
mod programs;

use alloy_primitives::{Address, Bytes};
use anyhow::{Result, ensure};
use parp_core::units::GWEI;
use serde_json::{Value, json};
use tokio::time::Instant;

use self::hosts::{Internet, Router};
use self::programs::{Peer, Programs};
use super::Options;
use crate::anvil::funded_key;
use crate::measure::rounded;
use crate::report::Recorder;
use crate::wait::until;

const PUBLIC: usize = 4;
const FILE: &str = "network.toml";
const RECOVERY_SECS: f64 = 10.0;
/// Answers every question with one TXT record, which is its argument.
const NAME_SERVER: &str = r#"
    const socket = require("dgram").createSocket("udp4"), text = Buffer.from(process.argv[1]);
    socket.on("message", (query, from) => {
        const head = Buffer.from([...query.subarray(0, 2), 0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0]);
        const answer = Buffer.from([0xc0, 12, 0, 16, 0, 1, 0, 0, 0, 60, 0, text.length + 1, text.length]);
        socket.send(Buffer.concat([head, query.subarray(12, query.indexOf(0, 12) + 5), answer, text]), from.port, from.address);
    }).bind(53, "127.0.0.1");"#;

struct Story<'a> {
    recorder: &'a Recorder,
    internet: &'a Internet,
    programs: &'a Programs,
    seed_ip: &'a str,
}

pub(super) async fn play(recorder: Recorder, _: Options) -> Result<()> {
    let internet = Internet::new()?;
    let hosts = (0..PUBLIC).map(|_| internet.host()).collect::<Result<Vec<_>>>()?;
    let programs = Programs::found(internet.host()?, PUBLIC + 2, &hosts[0]).await?;
    let nodes = hosts
        .iter()
        .enumerate()
        .map(|(index, host)| programs.node(index, host, FILE, ""))
        .collect::<Result<Vec<_>>>()?;
    let story = Story { recorder: &recorder, internet: &internet, programs: &programs, seed_ip: &hosts[0].ip };

    let homes = [internet.home(Router::Usual)?, internet.home(Router::Strict)?];
    let usual = programs.node(
        PUBLIC,
        &homes[0].1,
        &programs.file_with("mdns")?,
        &format!("--price 0.5gwei {}", story.peer()),
    )?;
    let strict = programs.node(PUBLIC + 1, &homes[1].1, FILE, "--price 0.25gwei")?;
    story.addresses(&nodes, [&usual, &strict]).await?;
    story.selling_from_home(&strict, Router::Strict, "0.25gwei").await?;
    drop(strict);
    story.selling_from_home(&usual, Router::Usual, "0.5gwei").await?;
    story.slow_link().await?;
    story.new_address_and_outage().await?;
    story.other_ways_in(&usual).await
}

impl Story<'_> {
    fn peer(&self) -> String {
        format!("--peer /ip4/{}/udp/9595/quic-v1", self.seed_ip)
    }

    async fn addresses(&self, public: &[Peer<'_>], at_home: [&Peer<'_>; 2]) -> Result<()> {
        let mut faults = Vec::new();
        let expected = public.iter().map(|node| (node, "directly")).chain(at_home.map(|node| (node, "through relays")));
        for (node, words) in expected {
            let is_reached = |run: &Value| run["reached"].as_str().is_some_and(|reached| reached.starts_with(words));
            let run = node.until_run(&format!("a node is reached {words}"), is_reached).await?;
            let addresses = run["addresses"].as_array().into_iter().flatten().filter_map(Value::as_str);
            faults.extend(addresses.filter(|address| !address.starts_with("/ip4/11.")).map(str::to_owned));
        }
        self.recorder.event("every node knows how it is reached");
        self.recorder.check_none("no advert has a private address", &faults, format_args!("{} nodes", PUBLIC + 2));
        Ok(())
    }

    async fn selling_from_home(&self, node: &Peer<'_>, router: Router, price: &str) -> Result<()> {
        let (_router, host) = self.internet.home(Router::Usual)?;
        let flags = format!("--max-price {price} --channels 1");
        let client = self.programs.client(&format!("{router:?}"), &host, FILE, &flags).await?;
        self.programs.until_served(&client).await?;
        let run = node.until_run("the node's status is read", |_| true).await?;
        if router == Router::Usual {
            // Nothing else gets through the router.
            let is_direct = |line: &str| {
                line.starts_with("libp2p_swarm_connections_established")
                    && line.contains("Listener")
                    && line.contains("/ip4")
                    && !line.contains("p2p-circuit")
            };
            let accepted = || async { Ok(node.metrics().await?.lines().any(is_direct).then_some(())) };
            until("a hole is punched", accepted).await?;
        }
        let path = if router == Router::Usual { "a punched hole" } else { "a relay" };
        let detail = format!("through {path}");
        let name = format!("a node behind a {router:?} router sells").to_lowercase();
        self.recorder.event(&name);
        self.recorder.check(name, run["answered"].as_u64() > Some(0), detail);
        Ok(())
    }

    async fn slow_link(&self) -> Result<()> {
        let programs = self.programs;
        let host = self.internet.host()?;
        let _delay = self.internet.delay(&host, 50, programs.folder())?;
        let client = programs.client("slow", &host, FILE, "").await?;
        programs.until_served(&client).await?;

        programs.chain("evm_setIntervalMining", json!([0])).await?;
        for _ in 0..20 {
            let input = Bytes::from_iter(rand::random_iter::<u8>().take(100_000));
            let heavy =
                json!({ "from": funded_key().address(), "to": Address::ZERO, "input": input, "gas": "0x4c4b40" });
            programs.chain("eth_sendTransaction", json!([heavy])).await?;
        }
        programs.chain("evm_mine", json!([])).await?;
        let block = programs.chain("eth_blockNumber", json!([])).await?;
        programs.chain("evm_setIntervalMining", json!([2])).await?;
        programs.until_served(&client).await?;

        self.internet.limit(&host, "2mbit")?;
        self.recorder.fault("a client has 2 Mbit/s and a round trip of 100 ms");
        let bytes_before = host.received_bytes()?;
        let began = Instant::now();
        let large = async {
            anyhow::Ok((client.call("eth_getBlockTransactionCountByNumber", json!([block])).await?, began.elapsed()))
        };
        let small = async {
            until("the block is coming in", || async {
                Ok((host.received_bytes()? > bytes_before + 300_000).then_some(()))
            })
            .await?;
            let asked = Instant::now();
            client.call("eth_getBalance", json!([Address::repeat_byte(0x51), "latest"])).await?;
            anyhow::Ok((asked.elapsed(), began.elapsed()))
        };
        let ((count, large_ended), (small_took, small_ended)) = tokio::try_join!(large, small)?;
        ensure!(
            count == programs.chain("eth_getBlockTransactionCountByNumber", json!([block])).await?,
            "the block has {count} transactions"
        );
        let megabytes = rounded((host.received_bytes()? - bytes_before) as f64 / 1e6);
        self.recorder.check(
            "a block of 2 MB is bought once",
            megabytes < 3.0,
            format_args!("{megabytes} MB in {large_ended:.1?}"),
        );
        self.recorder.check(
            "a small read passes a large one",
            small_ended < large_ended,
            format_args!("in {small_took:.1?}"),
        );
        Ok(())
    }

    async fn new_address_and_outage(&self) -> Result<()> {
        let host = self.internet.host()?;
        host.sh("nft add table tcp_only; nft add chain tcp_only out '{ type filter hook output priority 0; }'
            nft add rule tcp_only out meta l4proto udp drop")?;
        let client = self.programs.client("moving", &host, FILE, &format!("--max-price {}wei", 2 * GWEI)).await?;
        let bonded = || async {
            let status = client.call("parp_status", json!([])).await.unwrap_or_default();
            let channels = status["channels"].as_array().into_iter().flatten();
            Ok(Vec::from_iter(
                channels.filter(|channel| channel["state"] == "bonded").map(|channel| channel["id"].clone()),
            ))
        };
        let channels = until("three channels are bonded", || async {
            bonded().await.map(|ids| Some(ids).filter(|ids| ids.len() == 3))
        })
        .await?;
        self.programs.until_served(&client).await?;

        host.sh(&format!("ip address flush dev eth0; ip address add {}0/8 dev eth0", host.ip))?;
        self.recorder.fault("a client with no UDP gets a new address");
        self.recovery("a new address", &client).await?;

        self.internet.plug(&host, false)?;
        self.recorder.fault("its cable is pulled");
        let is_stale = || async {
            let read =
                client.call("eth_getBalance", json!([Address::from(rand::random::<[u8; 20]>()), "latest"])).await;
            Ok(read.err().filter(|error| error.to_string().contains("may be cut off")))
        };
        until("the client says that it is cut off", is_stale).await?;
        self.internet.plug(&host, true)?;
        self.recovery("an outage", &client).await?;
        let kept = bonded().await?;
        let detail = format!("{} are bonded", kept.len());
        self.recorder.check("being offline closes no channel", channels.iter().all(|id| kept.contains(id)), detail);
        Ok(())
    }

    async fn recovery(&self, from: &str, client: &Peer<'_>) -> Result<()> {
        let began = Instant::now();
        // A block that is mined later than the fault.
        let last = self.programs.chain("eth_blockNumber", json!([])).await?;
        until("a block is mined", || async {
            Ok((self.programs.chain("eth_blockNumber", json!([])).await? != last).then_some(()))
        })
        .await?;
        self.programs.until_served(client).await?;
        let seconds = rounded(began.elapsed().as_secs_f64());
        self.recorder.check(
            format!("a client recovers from {from} in time"),
            seconds < RECOVERY_SECS,
            format_args!("{seconds} s"),
        );
        Ok(())
    }

    async fn other_ways_in(&self, at_home: &Peer<'_>) -> Result<()> {
        let programs = self.programs;
        let neighbour = programs.client("mdns", at_home.host, &programs.file_with("mdns")?, "").await?;
        programs.until_served(&neighbour).await?;
        self.recorder.event("a client with no peer has joined by mDNS");

        let host = self.internet.host()?;
        let record = format!("dnsaddr=/ip4/{}/udp/9595/quic-v1", self.seed_ip);
        let _names = host.start("node", ["-e", NAME_SERVER, &record], &programs.folder().join("names.log"))?;
        let client = programs.client("dns", &host, &programs.file_with("dns")?, "--peer /dnsaddr/parp.test").await?;
        programs.until_served(&client).await?;
        self.recorder.event("a client has joined by /dnsaddr");
        Ok(())
    }
}
