//! An owner key's reads and transactions, for the commands that stake, leave, withdraw and deploy.
//!
//! The contracts refuse every mistake that is looked for here, but only by the name of an error.

use alloy_primitives::{Address, B256};
use alloy_sol_types::SolCall;
use parp_contracts::deposits;
use parp_core::internals::digest::Deployment;
use parp_core::key::{Key, Signature};
use parp_core::units::format_wei;
use parp_host::{Exit, Failure, waiting_for};
use parp_net::runtime::now_secs;

use super::output::span;
use crate::sender::Sender;
use crate::{Backend, Error, operator};

/// An owner key at one deployment.
pub(super) struct Owner {
    pub(super) backend: Backend,
    pub(super) deployment: Deployment,
    pub(super) sender: Sender,
}

/// A node in the deposit module.
pub(super) struct Deposit {
    pub(super) owner: Option<Address>,
    pub(super) stake: u128,
    pub(super) unbonded_at: Option<u64>,
    slashed: bool,
}

impl Deposit {
    pub(super) fn fate(&self, now: u64) -> String {
        match self.unbonded_at {
            _ if self.slashed => "was slashed".into(),
            _ if self.stake == 0 => "has left, and its stake was withdrawn".into(),
            Some(time) => format!("is leaving, and its stake is free in {}", span(time.saturating_sub(now))),
            None => "is active. Its earnings go straight to the owner, and `parp-node leave` frees its stake".into(),
        }
    }
}

impl Owner {
    pub(super) fn new(backend: Backend, deployment: Deployment, key: Key) -> Self {
        Self { sender: Sender::new(backend.clone(), key, deployment.chain_id()), backend, deployment }
    }

    pub(super) async fn view<C: SolCall>(&self, contract: Address, call: C) -> Result<C::Return, Error> {
        self.backend.view(contract, call).await.map_err(|cause| self.backend.blame(cause))
    }

    pub(super) async fn send(&self, contract: Address, wei: u128, call: impl SolCall) -> Result<B256, Error> {
        Ok(waiting_for("a block", self.sender.send(Some(contract), wei, call.abi_encode().into())).await?.hash)
    }

    pub(super) async fn deposit(&self, node: Address) -> Result<Deposit, Error> {
        let record = self.view(self.deployment.deposits(), deposits::nodesCall { node }).await?;
        Ok(Deposit {
            owner: Some(record.owner).filter(|owner| !owner.is_zero()),
            stake: record.stake.to(),
            unbonded_at: Some(record.unbondedAt.to()).filter(|time| *time != 0),
            slashed: record.slashed,
        })
    }

    pub(super) async fn own_deposit(&self, node: Address) -> Result<Deposit, Failure> {
        let deposit = self.deposit(node).await?;
        let own = self.sender.address();
        let mistake = match deposit.owner {
            Some(owner) if owner == own => return Ok(deposit),
            Some(owner) => format!("{node} belongs to {owner}, not to {own}. Give that key as --owner-key"),
            None => format!("{node} has never staked on this network. Check --node or --key, and --network"),
        };
        Err(Exit::Input.because(mistake))
    }

    pub(super) async fn ensure_active(&self, node: Address) -> Result<(), Failure> {
        let deposit = self.own_deposit(node).await?;
        let active = deposit.stake > 0 && deposit.unbonded_at.is_none();
        if active { Ok(()) } else { Err(format!("{node} {}", deposit.fate(now_secs())).into()) }
    }

    pub(super) async fn register(&self, node: Address, consent: Signature, wei: u128) -> Result<B256, Failure> {
        ensure_apart(node, self.sender.address())?;
        if self.deposit(node).await?.owner.is_some() {
            return Err(Exit::Input.because(format!(
                "{node} has staked already, and a key stakes once. Add to its stake with --top-up, or make a new key"
            )));
        }
        ensure_minimum(wei, self.view(self.deployment.deposits(), deposits::minStakeCall {}).await?.to())?;
        Ok(waiting_for("a block", operator::register(&self.sender, &self.deployment, node, consent, wei)).await?.hash)
    }

    pub(super) async fn give_gas(&self, node: Address, wei: u128) -> Result<(), Error> {
        if wei > 0 {
            waiting_for("a block", self.sender.send(Some(node), wei, Default::default())).await?;
        }
        Ok(())
    }
}

pub(super) fn ensure_apart(node: Address, owner: Address) -> Result<(), Failure> {
    let mistake = "the owner key is the serving key, so a break-in could take the stake. Give another --owner-key";
    if node == owner { Err(Exit::Input.because(mistake)) } else { Ok(()) }
}

pub(super) fn ensure_minimum(wei: u128, least: u128) -> Result<(), Failure> {
    let mistake = || format!("the least stake is {}. Give a higher --amount", format_wei(least));
    if wei < least { Err(Exit::Input.because(mistake())) } else { Ok(()) }
}

pub(super) async fn ensure_funds(backend: &Backend, owner: Address, wei: u128) -> Result<(), Failure> {
    let balance = backend.balance(owner).await.map_err(|cause| backend.blame(cause))?;
    if balance > wei {
        return Ok(());
    }
    let (balance, needed) = (format_wei(balance), format_wei(wei));
    Err(Exit::Unfunded.because(format!("the owner {owner} has {balance}, and needs {needed} and gas. Send it ether")))
}
