//! The status page, in a browser.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_client::EndpointConfig;
use parp_core::units::format_wei;
use parp_node::internals::NodeParts;
use parp_sim::liar::Lie;
use parp_sim::testbed::STAKE;
use parp_sim::world::{until, until_true};

use super::{network, port_of};
use crate::browser::Browser;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// The text of the element with this id, up to its first child or its end.
fn text_of<'a>(html: &'a str, id: &str) -> Option<&'a str> {
    html.split_once(&format!("id=\"{id}\""))?.1.split_once('>')?.1.split('<').next().map(str::trim)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_shows_what_the_client_knows_and_markup_as_text() -> Result<()> {
    let Some(browser) = Browser::find() else { return Ok(()) };
    let (mut world, folder) = network(2).await?;
    let index = world.add_node(STAKE, 1).await?;
    let liar = world.nodes[index].address();
    world.nodes[index].liar.tell([Lie::Amount]);
    let entrance = world.nodes[0].get()?.net().directory();
    until_true("the liar has advertised", || entrance.advert(liar).is_some()).await?;
    let client = world.bonded_client(|config| config.network.name = MARKUP.into()).await?;
    let endpoint = client.get()?.serve(EndpointConfig::default()).await?;
    let url = format!("http://{}", endpoint.address());
    for _ in 0..5 {
        assert!(client.read_something_new().await?);
    }
    client.until("the slash is proven", |status| status.slashed == [liar]).await?;
    let settled = |status: &parp_client::Status| status.channels.iter().filter(|channel| channel.funded).count() == 2;
    client.until("the liar's channel is settled", settled).await?;
    client.until("the spending is logged", |status| status.spending.len() > 1).await?;

    let html = browser.render(&url, "client").await?;
    let status = client.status()?;
    let spent = format!("{} of 0.01 ether", format_wei(status.spent_today));
    let totals =
        format!("{} for reads, {} for gas", format_wei(status.spent_in_all), format_wei(status.gas.spent_in_all));
    assert!(text_of(&html, "lasting").is_some_and(|time| time.ends_with("s at the present rate")), "{html}");
    for (id, expected) in [
        ("state", "ready"),
        ("url", &url),
        ("chain", "31337"),
        ("network", "&lt;img src=x onerror=alert(1)&gt;"),
        ("trust", &status.network.trust.to_string()),
        ("spent", &spent),
        ("totals", &totals),
        ("valid", &status.verdicts.valid.to_string()),
        ("fraud", "1"),
    ] {
        assert_eq!(text_of(&html, id), Some(expected), "{html}");
    }
    let head = status.head.context("there is no head")?.number;
    assert!(text_of(&html, "block").is_some_and(|block| block.starts_with(&format!("{head}, "))), "{html}");
    let row = |node: Address, cells: &str| format!("{node:#x}</td><td>{cells}</td>");
    for node in &world.nodes[..2] {
        assert!(html.contains(&row(node.address(), "1 ether</td><td>1 gwei")), "{html}");
        assert!(html.contains(&row(node.address(), "bonded</td><td>0.01 ether")), "{html}");
    }
    for part in [&row(liar, "settled"), "<td>slashed: ", " ms</td>", "id=\"line\" d=\"M0 100H0"] {
        assert!(html.contains(part) && !html.contains("<img"), "{part}: {html}");
    }

    let evidence = folder.text(&format!("parp evidence --port {}", port_of(&url))).await?;
    assert!(evidence.contains(&format!("{liar}  slashed")) && evidence.contains("1 fraud"), "{evidence}");

    let mut poor = world.new_client().await?;
    poor.config.budget_wei = 2 * parp_sim::world::WALLET;
    poor.start().await?;
    let endpoint = poor.get()?.serve(EndpointConfig::default()).await?;
    let problem = || async {
        Ok(poor.status()?.problem.filter(|problem| problem.contains("has 1 ether") && problem.contains("Send ether")))
    };
    let problem = until("the client misses its funds", problem).await?;
    let html = browser.render(&format!("http://{}", endpoint.address()), "client-unfunded").await?;
    assert_eq!((text_of(&html, "state"), text_of(&html, "problem")), (Some("not ready"), Some(&*problem)));
    Ok(())
}
