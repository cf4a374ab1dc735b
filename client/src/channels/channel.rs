//! One channel, and the events that move it through the paper's states.

use std::time::Duration;

use alloy_primitives::{Address, B256};
use parp_contracts::Version;
use parp_core::internals::call::Call;
use parp_core::internals::channel::{Consent, Parties, State, Status};
use parp_core::internals::digest::Deployment;
use parp_core::internals::key::marked_key;
use parp_core::internals::ledger::{CannotPay, ClientLedger};
use parp_core::internals::refusal::Standing;
use parp_core::key::Key;
use parp_net::runtime::Instant;
use serde::{Deserialize, Serialize};

use super::reputation::{Moment, Rank, Reputation};
use super::spending::{Charge, Declined, Spending, Terms};
use crate::config::Identity;
use crate::store::ChannelRow;

/// A device that has just paid is likely to pay again, and a node shows only the best voucher. So this many further
/// reads may be that device's.
const SHARED_READS: u128 = 16;

/// The paper's five states of a light client, here for each channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChannelState {
    /// The channel is settled.
    Idle,
    /// The node is being asked for its consent.
    Handshaking,
    /// The node has consented, and the opening is not proven yet.
    Unbonded,
    /// The channel is proven open, and the node serves it.
    Bonded,
    /// The channel is on its way to being settled.
    Unbonding,
}

/// Each [`State`] is as proven at the newest head, so a reorg can lead from any phase to any other. But a channel that
/// is retired never becomes Unbonded or Bonded again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Unopened {
        absence: Absence,
        is_retired: bool,
    },
    /// It is open, and the node has yet to acknowledge it.
    Unbonded(State),
    Bonded(State),
    /// It is retired, and still open or in its dispute window.
    Unbonding(State),
    Idle {
        state: State,
        since_block: u64,
    },
}

/// What is known of a channel that is not known to be on the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Absence {
    /// The chain has not been read since the start.
    Unproven,
    Proven,
    /// Its consent has expired too.
    Lapsed {
        since_block: u64,
    },
}

#[derive(Debug, Clone)]
pub(crate) enum Event {
    /// The node has consented to an opening, which is mined by `due` if at all.
    Consented {
        consent: Consent,
        due: Option<Instant>,
    },
    /// No transaction that the wallet has sent so far can be mined any more.
    NonceUsed,
    Proven {
        state: State,
        block: u64,
        block_time: u64,
    },
    /// The node has shown the terms of a channel that the store did not know. The `standing` has the session key's signature.
    Adopted {
        consent: Consent,
        standing: Option<Standing>,
    },
    /// Those terms are too dear for this device, and may suit another.
    LeftAlone,
    /// The node will not have it topped up.
    TopUpRefused,
    /// The node has acknowledged it.
    Bound,
    /// The node no longer knows it.
    Forgotten,
    /// No more is paid on it, and it is to be closed.
    Retired,

    /// A request that was paid for has its answer. Only light ones are timed.
    Answered {
        price: u128,
        latency: Option<Duration>,
    },
    /// It was refused. The `standing` has this client's own signature.
    Refused {
        price: u128,
        standing: Option<Standing>,
    },
    Unanswered {
        price: u128,
    },
    /// Another device with the same key has signed this amount.
    SignedElsewhere(u128),

    Failed(Moment),
    /// A refusal that could have been the request's fault has turned out not to be.
    Inexcusable(Moment),
    Overtaken(Instant),
    Pinged {
        reached: bool,
        moment: Moment,
    },
    /// The node has denied a transaction that another has proven.
    Denied(Instant),
    /// This client has no fresh head, so failures say nothing about the node.
    CutOff,
}

#[derive(Debug, Clone)]
pub(crate) struct Channel {
    parties: Parties,
    id: B256,
    /// With a mark that tells this run's vouchers from another device's.
    session_key: Key,
    /// None from when it is found on the chain by the wallet's key alone until it is adopted.
    consent: Option<Consent>,
    phase: Phase,
    is_left_alone: bool,
    /// What a top-up leaves in it. None if it cannot have one.
    allotment: Option<u128>,
    /// Until when its opening may be in a pool.
    opening_due: Option<Instant>,
    ledger: ClientLedger,
    reputation: Reputation,
}

impl Channel {
    pub(super) fn new(
        deployment: &Deployment,
        identity: &Identity,
        row: &ChannelRow,
        budget: u128,
        opening_due: Option<Instant>,
    ) -> Self {
        let (parties, session_key) = identity.channel(deployment, row.node, row.salt);
        Self {
            parties,
            id: parties.id(),
            session_key: marked_key(session_key, rand::random()),
            consent: row.consent,
            phase: Phase::Unopened { absence: Absence::Unproven, is_retired: row.retired },
            is_left_alone: false,
            allotment: (deployment.version() > Version::V1).then_some(budget),
            opening_due,
            ledger: ClientLedger::resume(row.spent, row.lost),
            reputation: Reputation::default(),
        }
    }

    pub(super) fn on(&mut self, event: Event) {
        match (event, self.phase) {
            (Event::Consented { consent, due }, _) => {
                self.consent = Some(consent);
                self.opening_due = due;
            }
            (Event::Adopted { consent, standing }, _) => {
                self.consent = Some(consent);
                standing.inspect(|standing| _ = self.ledger.catch_up(standing));
            }
            (Event::LeftAlone, _) => self.is_left_alone = true,
            (Event::TopUpRefused, _) => self.allotment = None,
            (Event::NonceUsed, Phase::Unopened { .. }) => self.opening_due = None,
            (Event::Proven { state, block, block_time }, before) => {
                self.phase = self.phase_at(state, block, block_time);
                if matches!((before, self.phase), (Phase::Unopened { .. }, Phase::Unbonded(_))) {
                    self.forget_consent_unless_for(state.budget);
                }
            }
            (Event::Bound, Phase::Unbonded(state)) => self.phase = Phase::Bonded(state),
            (Event::Forgotten, Phase::Bonded(state)) => self.phase = Phase::Unbonded(state),
            (Event::Retired, Phase::Unbonded(state) | Phase::Bonded(state)) => self.phase = Phase::Unbonding(state),
            (Event::Retired, Phase::Unopened { absence, .. }) => {
                self.phase = Phase::Unopened { absence, is_retired: true }
            }
            (Event::NonceUsed | Event::Bound | Event::Forgotten | Event::Retired, _) => {}

            (Event::Answered { price, latency }, _) => {
                self.ledger.answered(price);
                self.reputation.served(latency);
            }
            (Event::Refused { price, standing }, _) => {
                self.ledger.refused(price);
                standing.inspect(|standing| _ = self.ledger.catch_up(standing));
            }
            (Event::Unanswered { price }, _) => self.ledger.unanswered(price),
            (Event::SignedElsewhere(amount), _) => {
                self.ledger.note_other_device(amount, SHARED_READS * u128::from(self.price_level()))
            }

            (Event::Failed(moment), _) => self.reputation.failed(moment),
            (Event::Inexcusable(moment), _) => self.reputation.was_of_no_use(moment),
            (Event::Overtaken(now), _) => self.reputation.avoid(now),
            (Event::Pinged { reached, moment }, _) => self.reputation.reached(reached, moment),
            (Event::Denied(now), _) => self.reputation.denied(now),
            (Event::CutOff, _) => self.reputation.forget_failures(),
        }
    }

    /// Another device may have won the race to open it, with a budget of its own. It is then adopted.
    fn forget_consent_unless_for(&mut self, budget: u128) {
        let may_have_risen = self.allotment.is_some();
        self.consent.take_if(|consent| consent.budget > budget || consent.budget < budget && !may_have_risen);
    }

    fn phase_at(&self, state: State, block: u64, block_time: u64) -> Phase {
        let is_retired = self.is_retired();
        let since_block = self.over_since().unwrap_or(block);
        match (state.status, self.phase) {
            (Status::None, _) if self.consent.is_some_and(|consent| block_time <= consent.expiry) => {
                Phase::Unopened { absence: Absence::Proven, is_retired }
            }
            (Status::None, _) => Phase::Unopened { absence: Absence::Lapsed { since_block }, is_retired },
            (Status::Open, Phase::Bonded(_)) => Phase::Bonded(state),
            (Status::Open, _) if !is_retired => Phase::Unbonded(state),
            (Status::Open | Status::Closing, _) => Phase::Unbonding(state),
            (Status::Closed, _) => Phase::Idle { state, since_block },
        }
    }

    /// Counts a request as paid, if the user's limits allow. An event must then tell its outcome.
    pub(super) fn charge(
        &mut self,
        spending: &mut Spending,
        calls: &[Call],
        now_secs: u64,
    ) -> Result<Charge, Declined> {
        // It may have been retired, and its release asked for, since it was picked.
        let consent = self.consent.filter(|_| self.is_wanted()).ok_or(Declined::Channel(CannotPay::Budget))?;
        let terms = Terms { channel: self.id, prices: consent.prices, budget: self.on_chain().budget };
        spending.charge(terms, &mut self.ledger, calls, now_secs)
    }

    pub(crate) fn id(&self) -> B256 {
        self.id
    }

    pub(crate) fn parties(&self) -> Parties {
        self.parties
    }

    pub(crate) fn node(&self) -> Address {
        self.parties.node
    }

    pub(super) fn session_key(&self) -> &Key {
        &self.session_key
    }

    pub(crate) fn consent(&self) -> Option<Consent> {
        self.consent
    }

    pub(crate) fn ledger(&self) -> &ClientLedger {
        &self.ledger
    }

    pub(crate) fn reputation(&self) -> &Reputation {
        &self.reputation
    }

    pub(crate) fn state(&self) -> ChannelState {
        match self.phase {
            Phase::Unopened { .. } | Phase::Unbonded(_) => ChannelState::Unbonded,
            Phase::Bonded(_) => ChannelState::Bonded,
            Phase::Unbonding(_) => ChannelState::Unbonding,
            Phase::Idle { .. } => ChannelState::Idle,
        }
    }

    pub(crate) fn on_chain(&self) -> State {
        match self.phase {
            Phase::Unopened { .. } => State::default(),
            Phase::Unbonded(state) | Phase::Bonded(state) | Phase::Unbonding(state) | Phase::Idle { state, .. } => {
                state
            }
        }
    }

    /// Whether the chain was read for it since the start.
    pub(super) fn is_proven(&self) -> bool {
        !matches!(self.phase, Phase::Unopened { absence: Absence::Unproven, .. })
    }

    pub(crate) fn is_bonded(&self) -> bool {
        matches!(self.phase, Phase::Bonded(_))
    }

    /// Whether it is open and this client means to use it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_kept() && !self.is_left_alone
    }

    /// Whether it is open and this client does not mean to close it.
    pub(super) fn is_kept(&self) -> bool {
        matches!(self.phase, Phase::Unbonded(_) | Phase::Bonded(_))
    }

    pub(super) fn is_retired(&self) -> bool {
        matches!(self.phase, Phase::Unopened { is_retired: true, .. } | Phase::Unbonding(_) | Phase::Idle { .. })
    }

    /// Whether it holds some of the wallet's money.
    pub(crate) fn is_unsettled(&self) -> bool {
        matches!(self.phase, Phase::Unbonded(_) | Phase::Bonded(_) | Phase::Unbonding(_))
    }

    /// Since which block it has been settled, or unopened past its consent.
    pub(super) fn over_since(&self) -> Option<u64> {
        match self.phase {
            Phase::Idle { since_block, .. } | Phase::Unopened { absence: Absence::Lapsed { since_block }, .. } => {
                Some(since_block)
            }
            _ => None,
        }
    }

    /// Whether it is proven to hold no money, and no opening of this run or an earlier one can still be in a pool.
    pub(super) fn is_empty_for_good(&self, now: Instant, now_secs: u64) -> bool {
        let may_open = self.consent.is_some_and(|consent| now_secs <= consent.expiry)
            && self.opening_due.is_some_and(|due| now < due);
        self.over_since().is_some()
            || matches!(self.phase, Phase::Unopened { absence: Absence::Proven, .. }) && !may_open
    }

    /// Whether it was paid on, and a reorg has taken its opening back.
    pub(super) fn is_undone(&self) -> bool {
        matches!(self.phase, Phase::Unopened { .. }) && self.ledger.spent() > 0
    }

    /// Wei that can still be paid on it.
    pub(crate) fn remaining(&self) -> u128 {
        self.on_chain().budget.saturating_sub(self.ledger.spent() + self.ledger.under_way())
    }

    /// With a fifth of a budget left, there is time for a top-up or for the next channel.
    pub(crate) fn is_low(&self) -> bool {
        self.remaining() <= self.allotment.unwrap_or(self.on_chain().budget) / 5
    }

    /// Whether it is low and cannot be topped up.
    pub(crate) fn is_running_out(&self) -> bool {
        self.is_low() && self.allotment.is_none()
    }

    /// What a top-up would leave in it, if it is in use and needs one.
    pub(crate) fn wanted_top_up(&self) -> Option<u128> {
        self.allotment.filter(|_| self.is_bonded() && self.is_low())
    }

    pub(super) fn price_level(&self) -> u64 {
        self.consent.map_or(0, |consent| consent.prices.level())
    }

    pub(super) fn rank(&self, now: Instant) -> Rank {
        self.reputation.rank(self.price_level(), now)
    }

    pub(super) fn row(&self) -> ChannelRow {
        ChannelRow {
            node: self.parties.node,
            salt: self.parties.salt,
            consent: self.consent,
            spent: self.ledger.spent(),
            lost: self.ledger.lost(),
            retired: self.is_retired(),
        }
    }
}
