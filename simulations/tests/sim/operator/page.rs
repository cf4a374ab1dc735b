//! The node's status page, and the metrics and health routes.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_sim::beacon::Plan;
use parp_sim::ports::reserve_port;
use parp_sim::world::until;
use reqwest::{Method, StatusCode};

use super::{RUN, RunningClient, RunningNode, Site, serve};
use crate::browser::Browser;

async fn ask(method: Method, url: String, headers: &[(&'static str, &str)]) -> Result<(StatusCode, String)> {
    let request = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?.request(method, url);
    let reply = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send().await?;
    Ok((reply.status(), reply.text().await?))
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_and_health_follow_the_node_and_only_its_operator_gives_orders() -> Result<()> {
    let Site { folder, testbed, anvil } = Site::new().await?;
    let node = RunningNode::start(&folder, RUN).await?;
    RunningClient::start(&folder, &node.address).await?.read(0..3).await?;
    let get = |path: &str| ask(Method::GET, format!("{}{path}", node.page), &[]);

    let (_, metrics) = get("/metrics").await?;
    for line in ["serving 1", "requests_answered_total 3", "owed_wei 3000000000", "collected_wei 0", "clients 1"] {
        assert!(metrics.contains(&format!("\nparp_node_{line}\n")), "{line}: {metrics}");
    }
    assert_eq!(get("/health").await?, (StatusCode::OK, "ok\n".into()));
    assert_eq!(get("/nothing").await?.0, StatusCode::NOT_FOUND);
    for path in ["/", "/status", "/metrics", "/health"] {
        let rebound = ask(Method::GET, format!("{}{path}", node.page), &[("host", "rebound.test")]).await?;
        assert_eq!(rebound.0, StatusCode::FORBIDDEN, "{path}");
    }

    let close = format!("{}/control/close", node.page);
    for headers in [&[][..], &[("authorization", "Bearer ")], &[("authorization", "Bearer 0x00")]] {
        assert_eq!(ask(Method::POST, close.clone(), headers).await?.0, StatusCode::FORBIDDEN);
    }
    assert_eq!(get("/control/close").await?.0, StatusCode::METHOD_NOT_ALLOWED);
    assert_eq!(testbed.channels().await?[0].1.status, parp_core::channel::Status::Open);
    let token = std::fs::metadata(folder.path("node/control.json"))?;
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&token) & 0o077, 0);

    anvil.stop().await;
    let ill =
        || async { Ok(Some(get("/health").await?).filter(|(status, _)| *status == StatusCode::SERVICE_UNAVAILABLE)) };
    assert!(until("the node is unhealthy", ill).await?.1.contains("the backend is down"));
    let (_, metrics) = get("/metrics").await?;
    assert!(metrics.contains("\nparp_node_serving 0\n") && !metrics.contains("gas_wei"), "{metrics}");
    folder.fails("parp-node redeem --config node.toml", 3, &["unreachable", "--backend"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dashboard_and_the_alerts_name_real_metrics_and_the_client_has_its_own() -> Result<()> {
    let site = Site::new().await?;
    let _beacon = site.with_beacon(Plan::default(), "60s").await?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    let port = reserve_port()?;
    let mut client = site.folder.start(&format!("{} --daily-limit 2gwei", serve(&node.address, port)))?;
    client.says("RPC URL:").await?;
    let get = |path: &str| ask(Method::GET, format!("http://127.0.0.1:{port}{path}"), &[]);
    assert_eq!(get("/health").await?, (StatusCode::OK, "ok\n".into()));
    for account in [0x41, 0x42].map(Address::repeat_byte) {
        site.folder.text(&format!("parp balance {account} --port {port}")).await?;
    }
    let (_, metrics) = get("/metrics").await?;
    for line in ["ready 1", "channels 1", "responses_valid_total 2", "spent_today_wei 2000000000"] {
        assert!(metrics.contains(&format!("\nparp_client_{line}\n")), "{line}: {metrics}");
    }
    let (status, why) = get("/health").await?;
    assert!(status == StatusCode::SERVICE_UNAVAILABLE && why.contains("--daily-limit"), "{status} {why}");
    let rebound = ask(Method::GET, format!("http://127.0.0.1:{port}/metrics"), &[("host", "rebound.test")]).await?;
    assert_eq!(rebound.0, StatusCode::FORBIDDEN);

    let (_, metrics) = node.get("/metrics").await?;
    let real = Vec::from_iter(metrics.lines().filter_map(|line| line.split([' ', '{']).next()));
    for file in
        [include_str!("../../../../deploy/alerts.yml"), include_str!("../../../../deploy/grafana-dashboard.json")]
    {
        let words = file.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let named = Vec::from_iter(words.filter(|word| word.starts_with("parp_") || word.starts_with("libp2p_")));
        let unknown = Vec::from_iter(named.iter().filter(|name| !real.contains(name)));
        assert!(named.len() > 10 && unknown.is_empty(), "{unknown:?}");
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_shows_earnings_and_a_strangers_text_as_text() -> Result<()> {
    let Some(browser) = Browser::find() else { return Ok(()) };
    let mut site = Site::new().await?;
    // A network file comes from someone else.
    site.testbed.network.name = "<b id=injected>ours</b>".into();
    site.testbed.write_network(&site.folder.path("network.toml"))?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    client.read(0..3).await?;
    site.folder.text("parp-node redeem --config node.toml --all").await?;
    client.read(3..5).await?;

    let page = browser.render(&node.page, "node").await?.to_lowercase();
    let wallet = client.status().await?["wallet"].as_str().context("no wallet")?.to_lowercase();
    for shown in [
        ">serving</span>",
        r#"id="collected">3 gwei<"#,
        r#"id="owed">2 gwei<"#,
        &format!("<td>{wallet}</td><td>open</td><td>0.01 ether</td><td>5 gwei</td><td>3 gwei</td>"),
        &format!(r#"id="backend">{}<"#, site.anvil.url()),
        "&lt;b id=injected&gt;ours",
    ] {
        assert!(page.contains(shown), "{shown}: {page}");
    }
    assert!(!page.contains("<b ") && !page.contains(r#"="http"#) && !page.contains(r#"="//"#), "{page}");
    Ok(())
}
