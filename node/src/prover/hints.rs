//! Finds what a call touches, by running it on the backend's state.
//!
//! The run needs a thread, since revm cannot wait. That thread asks for each value, and the request's own task fetches
//! it. Once that task is done or gone, every further value counts as missing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::map::{AddressMap, B256Map};
use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;
use futures::future::try_join_all;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution, Target};
use parp_core::internals::limits::{MAX_TARGET_SLOTS, MAX_TARGETS};
use parp_core::internals::lookup::{Account, StateReader};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::{Claim, Subclaim};
use parp_core::internals::trie::Pool;
use parp_evm::{Need, Simulation, State};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{Prover, shown};

/// After this a hint has what the run has touched so far. The client fetches the rest.
const RUN_TIME: Duration = Duration::from_secs(5);
/// Others' long runs cost a client its hint, and little time.
const TURN_WAIT: Duration = Duration::from_millis(500);
/// A hint takes no further account once it has this much code.
const CODE_BYTES: usize = 1_500_000;

/// The state that is yet to be proven for one hint.
pub(super) struct Hint {
    known_code: Vec<B256>,
    targets: Vec<Target>,
}

/// What a run has touched, in its order and cut into hints.
struct Pages {
    pages: Vec<Vec<Target>>,
    wanted: usize,
    seen: HashSet<(Address, Option<B256>)>,
    /// Of the last page.
    slots: usize,
    code_bytes: usize,
}

impl Pages {
    fn new(wanted: usize) -> Self {
        Self { pages: vec![Vec::new()], wanted, seen: HashSet::new(), slots: 0, code_bytes: 0 }
    }

    /// None once the wanted pages are full.
    fn add(&mut self, account: Address, slot: Option<B256>) -> Option<()> {
        if self.seen.contains(&(account, slot)) {
            return Some(());
        }
        let last = self.pages.last()?;
        let place = last.iter().position(|target| target.account == account);
        let has_no_place = place.is_none() && (last.len() == MAX_TARGETS || self.code_bytes > CODE_BYTES);
        if has_no_place || slot.is_some() && self.slots == MAX_TARGET_SLOTS {
            if self.pages.len() == self.wanted {
                return None;
            }
            self.pages.push(Vec::new());
            self.slots = 0;
            self.code_bytes = 0;
            return self.add(account, slot);
        }
        let last = self.pages.last_mut()?;
        match place {
            Some(place) => last[place].slots.extend(slot),
            None => last.push(Target { account, slots: Vec::from_iter(slot) }),
        }
        self.slots += usize::from(slot.is_some());
        self.seen.insert((account, slot));
        Some(())
    }
}

type Question = (Need, oneshot::Sender<Value>);

enum Value {
    Account(Account, Bytes),
    Slot(U256),
}

/// The run's end of the line to the task that fetches.
struct Questions(mpsc::Sender<Question>);

impl Questions {
    fn ask(&self, need: Need) -> Option<Value> {
        let (reply, value) = oneshot::channel();
        self.0.blocking_send((need, reply)).ok()?;
        value.blocking_recv().ok()
    }
}

impl State for Questions {
    fn account(&mut self, address: Address) -> Option<Option<Account>> {
        let Value::Account(account, _) = self.ask(Need::Account(address))? else { return None };
        Some((account != Account::default()).then_some(account))
    }

    fn code(&mut self, address: Address) -> Option<alloy_primitives::Bytes> {
        if let Value::Account(_, code) = self.ask(Need::Code(address))? { Some(code.into()) } else { None }
    }

    fn slot(&mut self, address: Address, key: B256) -> Option<U256> {
        if let Value::Slot(value) = self.ask(Need::Slot(address, key))? { Some(value) } else { None }
    }

    /// A hint cannot hold one.
    fn block_hash(&mut self, _: u64) -> Option<B256> {
        None
    }
}

impl Prover {
    /// For each call that asks for a hint, what it is to hold. The pages of one execution share a run.
    pub(super) async fn touched(&self, header: &Header, calls: &[Call]) -> Result<Vec<Option<Hint>>, Refusal> {
        let decode = |call: &Call| match call {
            Call::Touched(bytes) | Call::Hint(bytes) => Some(Execution::decode(bytes.clone())),
            _ => None,
        };
        let asked: Result<Vec<_>, _> = calls.iter().map(|call| decode(call).transpose()).collect();
        let asked = asked.map_err(|error| Reason::Rejected.because(error))?;
        let is_same_run = |a: &Execution, b: &Execution| {
            *a == Execution { page: a.page, known_code: a.known_code.clone(), ..b.clone() }
        };
        let mut runs = Vec::<&Execution>::new();
        for execution in asked.iter().flatten() {
            match runs.iter_mut().find(|run| is_same_run(run, execution)) {
                Some(run) if run.page < execution.page => *run = execution,
                Some(_) => {}
                None => runs.push(execution),
            }
        }
        let touched = try_join_all(runs.iter().map(|run| self.run(header, run))).await?;
        let hint = |execution: &Execution| {
            let pages = runs.iter().zip(&touched).find(|(run, _)| is_same_run(run, execution)).map(|(_, pages)| pages);
            let targets = pages.and_then(|pages| pages.get(execution.page as usize)).cloned().unwrap_or_default();
            Hint { known_code: execution.known_code.clone(), targets }
        };
        Ok(asked.iter().map(|execution| execution.as_ref().map(hint)).collect())
    }

    /// The pages up to the one that `execution` names. A call that fails has touched state too.
    async fn run(&self, header: &Header, execution: &Execution) -> Result<Vec<Vec<Target>>, Refusal> {
        let mut pages = Pages::new(execution.page as usize + 1);
        [Some(execution.from), execution.to].into_iter().flatten().for_each(|account| _ = pages.add(account, None));
        // One round trip for both, which also finds a block whose state is gone before any thread is taken.
        self.prove(header, &pages.pages[0]).await?;
        let simulation = self.chain.as_ref().and_then(|chain| Simulation::of_execution(chain, header, execution).ok());
        let running = async {
            let simulation = Arc::new(simulation?);
            let turn = Arc::new(timeout(TURN_WAIT, self.runs.clone().acquire_owned()).await.ok()?.ok()?);
            let start = || {
                let (sender, questions) = mpsc::channel(1);
                let run = (simulation.clone(), turn.clone());
                tokio::task::spawn_blocking(move || {
                    let (simulation, _turn) = run;
                    simulation.output(&mut Questions(sender));
                });
                questions
            };
            if pages.wanted > 1 {
                self.guess_slots(header, start(), pages.wanted).await;
            }
            let mut questions = start();
            while let Some((need, reply)) = questions.recv().await {
                let _ = reply.send(self.fetch(header, need, &mut pages).await?);
            }
            Some(())
        };
        let _ = timeout(RUN_TIME, running).await;
        Ok(pages.pages)
    }

    /// Fetches together the slots that a run reads when all are zero. Thousands in a row would take seconds.
    async fn guess_slots(&self, header: &Header, mut questions: mpsc::Receiver<Question>, wanted: usize) {
        let mut pages = Pages::new(wanted);
        let mut keys = Vec::new();
        while let Some((need, reply)) = questions.recv().await {
            if let Need::Slot(account, key) = need {
                let Some(()) = pages.add(account, Some(key)) else { break };
                match self.known_slot(header, account, key) {
                    Some(value) => drop(reply.send(Value::Slot(value))),
                    None => keys.push((account, key)),
                }
            } else {
                let Some(value) = self.fetch(header, need, &mut pages).await else { break };
                let _ = reply.send(value);
            }
        }
        drop(questions);
        self.fetch_slots(header, &keys).await;
    }

    fn known_slot(&self, header: &Header, account: Address, key: B256) -> Option<U256> {
        self.slots.lock().get(&(header.hash(), account, key)).copied()
    }

    /// On the backend's word, which only steers the run. Gives the last value.
    async fn fetch_slots(&self, header: &Header, keys: &[(Address, B256)]) -> Option<U256> {
        let values = self.backend.slots(header, keys).await.ok()?;
        let mut slots = self.slots.lock();
        for ((account, key), value) in keys.iter().zip(&values) {
            slots.put((header.hash(), *account, *key), *value);
        }
        values.last().copied()
    }

    async fn fetch(&self, header: &Header, need: Need, pages: &mut Pages) -> Option<Value> {
        match need {
            Need::Account(account) | Need::Code(account) => {
                pages.add(account, None)?;
                let nodes = self.prove(header, &[Target { account, slots: Vec::new() }]).await.ok()?;
                let code =
                    self.code(header, &nodes, vec![account], &[]).await.ok()?.remove(&account).unwrap_or_default();
                pages.code_bytes += if need == Need::Account(account) { code.len() } else { 0 };
                Some(Value::Account(StateReader::new(header, &nodes).account(account).ok()?, code))
            }
            // It is proven later, with the account's other slots.
            Need::Slot(account, key) => {
                pages.add(account, Some(key))?;
                match self.known_slot(header, account, key) {
                    Some(value) => Some(Value::Slot(value)),
                    None => self.fetch_slots(header, &[(account, key)]).await.map(Value::Slot),
                }
            }
            Need::BlockHash(_) => None,
        }
    }

    /// The form for clients of the first release, in which the values are only in the proofs.
    pub(super) async fn hint(&self, header: &Header, hint: Hint) -> Result<Claim, Refusal> {
        let (nodes, code) = self.prove_hint(header, &hint).await?;
        Ok(Claim {
            value: Target::encode_list(&hint.targets),
            proof: nodes.nodes().cloned().collect(),
            items: code.into_values().collect(),
            ..Claim::default()
        })
    }

    pub(super) async fn hint_by_subclaims(&self, header: &Header, hint: Hint) -> Result<Claim, Refusal> {
        let (nodes, mut code) = self.prove_hint(header, &hint).await?;
        let mut subclaims = Vec::new();
        for Target { account, slots } in hint.targets {
            // A proof of code is one of its account too.
            let (call, value) = match code.remove(&account) {
                Some(code) => (Call::Code(account), Some(code)),
                None => (Call::Account(account), None),
            };
            let slots = slots.into_iter().map(|slot| (Call::Storage(account, slot), None));
            for (call, value) in std::iter::once((call, value)).chain(slots) {
                let claim = shown(header, &call, &nodes)?;
                let claim = Claim { value: value.unwrap_or(claim.value), ..claim };
                subclaims.push(Subclaim { header: header.clone(), call, claim });
            }
        }
        Ok(Claim { subclaims, ..Claim::default() })
    }

    /// The nodes that prove it, and each code that the client lacks, under one of the accounts that have it.
    async fn prove_hint(&self, header: &Header, hint: &Hint) -> Result<(Pool, AddressMap<Bytes>), Refusal> {
        let nodes = self.prove(header, &hint.targets).await?;
        let accounts = hint.targets.iter().map(|target| target.account).collect();
        let code = self.code(header, &nodes, accounts, &hint.known_code).await?;
        let distinct: B256Map<_> =
            code.into_iter().map(|(account, code)| (keccak256(&code), (account, code))).collect();
        Ok((nodes, distinct.into_values().collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hint_stays_within_the_limits_and_the_next_goes_on_from_it() {
        let mut pages = Pages::new(3);
        let accounts = (0..200).map(|byte| (Address::repeat_byte(byte), None));
        let slots = (0..2_000u64).map(|key| (Address::ZERO, Some(U256::from(key).into())));
        let taken = accounts.clone().chain(accounts).chain(slots).map_while(|(account, slot)| pages.add(account, slot));
        assert_eq!(taken.count(), 2 * 200 + 2 * MAX_TARGET_SLOTS);
        let sizes = |page: &Vec<Target>| (page.len(), page.iter().map(|target| target.slots.len()).sum());
        assert_eq!(
            Vec::from_iter(pages.pages.iter().map(sizes)),
            [(MAX_TARGETS, 0), (73, MAX_TARGET_SLOTS), (1, MAX_TARGET_SLOTS)]
        );
    }
}
