//! Reads a proven balance through alloy: `cargo run --example balance -- NETWORK_FILE KEY_FILE`

use alloy_provider::Provider;
use parp_client::{Client, Config};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files: Vec<String> = std::env::args().skip(1).collect();
    let [network, key] = &files[..] else { return Err("give a network file and a key file".into()) };
    let client = Client::start(Config::from_files(network, key)?).await?;
    client.ready().await?;

    let provider = client.provider();
    let wallet = client.status().wallet;
    println!("{wallet} has {} wei", provider.get_balance(wallet).await?);
    Ok(client.stop().await?)
}
