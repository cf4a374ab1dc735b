//! The accounts that a transaction reads, or what it changes in them.
//!
//! It follows from the state that a run leaves. The builder in `revm-inspectors` gives neither code hashes nor empty
//! accounts, which geth does.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256};
use alloy_rpc_types_trace::geth::{AccountState, DiffMode, PreStateConfig, PreStateFrame, PreStateMode};
use revm::context::TxEnv;
use revm::context_interface::transaction::AuthorizationTr;
use revm::state::{Account, AccountInfo, EvmStorageSlot};

use crate::changes::is_deleted;
use crate::environment::Scene;
use crate::error::Stop;
use crate::overlay::Overlay;
use crate::room::Room;

pub(super) fn trace(
    state: &mut Overlay,
    scene: &Scene,
    transaction: TxEnv,
    config: PreStateConfig,
) -> Result<PreStateFrame, Stop> {
    // geth shows these whether or not the run reads them.
    let authorities = transaction.authorization_list.iter().filter_map(AuthorizationTr::authority);
    let mut addresses = BTreeSet::from_iter(authorities.chain([scene.block.beneficiary]));
    let run = state.transact(scene, transaction)?;
    addresses.extend(run.state.keys());

    let mut room = Room::default();
    let mut diff = DiffMode::default();
    for address in addresses {
        let Entry { pre, post } = entry(state, address, run.state.get(&address), config);
        for account in pre.iter().chain(&post) {
            room.take_item(account.code.as_ref().map_or(0, |code| code.len()) + 64 * account.storage.len());
        }
        room.check()?;
        diff.pre.extend(pre.map(|account| (address, account)));
        diff.post.extend(post.map(|account| (address, account)));
    }
    Ok(if config.is_diff_mode() { PreStateFrame::Diff(diff) } else { PreStateFrame::Default(PreStateMode(diff.pre)) })
}

struct Entry {
    pre: Option<AccountState>,
    post: Option<AccountState>,
}

fn entry(state: &mut Overlay, address: Address, after: Option<&Account>, config: PreStateConfig) -> Entry {
    let before = state.account(address);
    let existed = before.is_some();
    let before = before.unwrap_or_default();
    let is_shown = !before.is_empty() || config.include_empty == Some(true);
    let slots = || after.iter().filter(|_| config.storage_enabled()).flat_map(|account| &account.storage);
    let mut whole = |storage| {
        let code = (config.code_enabled()).then(|| state.code(before.code_hash).original_bytes());
        AccountState {
            code_hash: Some(before.code_hash).filter(|hash| *hash != KECCAK256_EMPTY),
            storage,
            ..AccountState::from_account_info(before.nonce, before.balance, code)
        }
    };
    if !config.is_diff_mode() || after.is_some_and(Account::is_selfdestructed) {
        let read = slots().map(|(key, slot)| (B256::from(*key), B256::from(slot.original_value)));
        return Entry { pre: is_shown.then(|| whole(read.collect())), post: None };
    }

    let changed = || slots().filter(|(_, slot)| slot.is_changed());
    let non_zero = |value: fn(&EvmStorageSlot) -> U256| {
        let slots = changed().map(|(key, slot)| (B256::from(*key), B256::from(value(slot))));
        BTreeMap::from_iter(slots.filter(|(_, value)| !value.is_zero()))
    };
    let exists = after.filter(|account| account.is_touched()).map_or(existed, |account| !is_deleted(account));
    let now = after.map_or(&before, |account| &account.info);
    let post = AccountState { storage: non_zero(|slot| slot.present_value), ..changes(&before, now, exists, config) };
    if post == AccountState::default() && changed().next().is_none() {
        return Entry { pre: None, post: None };
    }
    Entry { pre: is_shown.then(|| whole(non_zero(|slot| slot.original_value))), post: Some(post) }
}

/// The fields that have changed. geth gives an absent account the code hash zero, and counts that as a change.
fn changes(before: &AccountInfo, now: &AccountInfo, exists: bool, config: PreStateConfig) -> AccountState {
    let has_new_code = now.code_hash != before.code_hash && config.code_enabled();
    AccountState {
        balance: Some(now.balance).filter(|balance| *balance != before.balance),
        nonce: Some(now.nonce).filter(|nonce| *nonce != before.nonce),
        code_hash: Some(if exists { now.code_hash } else { B256::ZERO }).filter(|hash| *hash != before.code_hash),
        code: has_new_code.then(|| now.code.clone().unwrap_or_default().original_bytes()),
        storage: BTreeMap::new(),
    }
}
