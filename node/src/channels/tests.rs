use alloy_primitives::Address;
use parp_core::channel::Status;
use parp_core::internals::call::Call;
use parp_core::internals::channel::derive_parties;
use parp_core::internals::digest::Deployment;
use parp_core::internals::key::seeded_key;
use parp_core::internals::prices::Prices;
use parp_core::key::Key;
use tempfile::TempDir;

use super::*;

const OPEN: State = State { status: Status::Open, budget: 100, paid: 0, deadline: 0 };
const PRICE: u64 = 10;
const FOREVER: Duration = Duration::from_secs(3600);

struct Fixture {
    deployment: Deployment,
    node: Key,
    parties: Parties,
    session_key: Key,
    database: Database,
    _folder: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let deployment = Deployment::new(1, Address::ZERO);
        let node = seeded_key(b"node");
        let folder = TempDir::new().unwrap();
        let (parties, session_key) = derive_parties(&deployment, &seeded_key(b"wallet"), node.address(), u64::MAX);
        let database = Database::open(folder.path(), crate::store::SCHEMA, &deployment, node.address()).unwrap();
        Self { deployment, node, parties, session_key, database, _folder: folder }
    }

    fn consent(&self, price: u64) -> Consent {
        Consent::sign(&self.deployment, &self.node, &self.parties, OPEN.budget, Prices::at_level(price), 1)
    }

    fn request(&self, amount: u128) -> Request {
        Request::sign(
            &self.deployment,
            &self.session_key,
            self.parties.id(),
            amount,
            B256::ZERO,
            vec![Call::Account(Address::ZERO)],
        )
    }

    async fn bound(&self) -> Channels {
        let channels = self.reloaded().await;
        let _ = channels.bind(self.parties, self.consent(PRICE), OPEN).unwrap();
        channels
    }

    async fn reloaded(&self) -> Channels {
        Channels::load(self.database.clone(), self.deployment.version()).await.unwrap()
    }

    fn refusal(&self, channels: &Channels, amount: u128) -> Refusal {
        channels.admit(&self.request(amount)).err().unwrap()
    }
}

impl Channels {
    fn admit(&self, request: &Request) -> Result<Payment<'_>, Refusal> {
        let mut payment = self.begin(request.voucher().channel)?;
        payment.take(request).map(|()| payment)
    }
}

async fn writing<T>(channels: &Channels, body: impl Future<Output = T>) -> T {
    tokio::select! {
        error = channels.write() => panic!("{error}"),
        value = body => value,
    }
}

#[tokio::test]
async fn a_kept_payment_survives_a_crash_and_waits_for_the_chain() {
    let fixture = Fixture::new();
    let (channels, id) = (fixture.bound().await, fixture.parties.id());
    writing(&channels, channels.admit(&fixture.request(10)).unwrap().keep()).await.unwrap();

    let reloaded = fixture.reloaded().await;
    assert_eq!(fixture.refusal(&reloaded, 20).reason, Reason::UnknownChannel);
    reloaded.observe([(id, OPEN)], 1, 12);
    assert_eq!(reloaded.get(id), channels.get(id));
    let standing = fixture.refusal(&reloaded, 10).standing.unwrap();
    assert_eq!((standing.served, standing.voucher), (10, *fixture.request(10).voucher()));
}

#[tokio::test]
async fn a_payment_is_not_kept_before_it_is_written() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    assert!(futures::FutureExt::now_or_never(channels.admit(&fixture.request(10)).unwrap().keep()).is_none());
    assert_eq!(channels.get(fixture.parties.id()).unwrap().owed(), 0);
    assert!(channels.admit(&fixture.request(10)).is_ok());
}

#[tokio::test]
async fn one_channel_neither_fills_the_node_nor_makes_it_work_for_nothing() {
    let fixture = Fixture::new();
    let channels = fixture.reloaded().await;
    let _ = channels.bind(fixture.parties, fixture.consent(0), OPEN).unwrap();
    let id = fixture.parties.id();
    let calls = vec![Call::Receipts; 256];
    let heavy = Request::sign(&fixture.deployment, &fixture.session_key, id, 0, B256::ZERO, calls);

    let under_way: Vec<_> = (0..1_000).map_while(|_| channels.admit(&heavy).ok()).collect();
    assert_eq!((under_way.len(), fixture.refusal(&channels, 0).reason), (128, Reason::Overloaded));
    writing(&channels, futures::future::try_join_all(under_way.into_iter().map(Payment::keep))).await.unwrap();

    let refunded = (0..1_000).take_while(|_| channels.admit(&heavy).is_ok()).count();
    assert_eq!((refunded, fixture.refusal(&channels, 0).reason), (2, Reason::Overloaded));
}

#[tokio::test]
async fn a_request_that_is_refused_before_its_voucher_is_taken_is_metered_too() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    let begun = (0..100_000).take_while(|_| channels.begin(fixture.parties.id()).is_ok()).count();
    assert!((4_096..100_000).contains(&begun), "{begun}");
}

#[tokio::test]
async fn overtime_takes_a_channels_leeway_and_never_bars_it() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    let leeways = [3_000, 3_000, 1_000_000, 0].map(|reads| {
        let mut payment = channels.begin(fixture.parties.id()).unwrap();
        payment.note_overtime(reads);
        payment.leeway
    });
    assert_eq!(leeways, [Leeway::Full, Leeway::NoRuns, Leeway::Spent, Leeway::Spent]);
}

#[tokio::test]
async fn a_wallet_that_closes_below_its_debt_is_remembered_after_its_channel() {
    for (paid, is_debtor) in [(9, true), (10, false)] {
        let fixture = Fixture::new();
        let channels = fixture.bound().await;
        let Parties { wallet, .. } = fixture.parties;
        writing(&channels, channels.admit(&fixture.request(10)).unwrap().keep()).await.unwrap();
        assert!(!channels.is_debtor(wallet));
        for (status, number) in [(Status::Closing, 1), (Status::Closed, 2), (Status::Closed, 99)] {
            channels.observe([(fixture.parties.id(), State { status, paid, ..OPEN })], number, 12);
            assert_eq!(channels.is_debtor(wallet), is_debtor);
        }
        let unsaved = Unsaved(channels.table.lock().changes);
        writing(&channels, channels.saved(unsaved)).await.unwrap();
        let reloaded = fixture.reloaded().await;
        assert_eq!((reloaded.get(fixture.parties.id()), reloaded.is_debtor(wallet)), (None, is_debtor));
    }
}

#[tokio::test]
async fn a_voucher_above_the_budget_is_never_kept() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    assert_eq!(fixture.refusal(&channels, 101).reason, Reason::Rejected);
    assert_eq!(channels.get(fixture.parties.id()).unwrap().ledger, NodeLedger::default());
}

#[tokio::test]
async fn a_top_up_counts_only_while_the_chain_shows_it() {
    let mut fixture = Fixture::new();
    fixture.deployment = fixture.deployment.with_version(Version::V2);
    let (channels, id) = (fixture.bound().await, fixture.parties.id());
    assert_eq!(fixture.refusal(&channels, 110).reason, Reason::UnknownChannel);
    let _ = channels.bind(fixture.parties, fixture.consent(PRICE), State { budget: 200, ..OPEN }).unwrap();
    for amount in (10..=110).step_by(10) {
        writing(&channels, channels.admit(&fixture.request(amount)).unwrap().keep()).await.unwrap();
    }
    channels.observe([(id, State { paid: 30, ..OPEN })], 1, 12);
    assert_eq!(fixture.refusal(&channels, 120).reason, Reason::UnknownChannel);
    assert_eq!((channels.get(id).unwrap().owed(), channels.locked()), (70, 70));
}

#[tokio::test]
async fn binding_starts_at_what_was_paid_and_changes_nothing_later() {
    let fixture = Fixture::new();
    let channels = fixture.reloaded().await;
    let bind = |price, paid| channels.bind(fixture.parties, fixture.consent(price), State { paid, ..OPEN }).map(drop);
    assert_eq!((bind(PRICE, 30), bind(PRICE, 0)), (Ok(()), Ok(())));
    assert_eq!(bind(PRICE + 1, 30).unwrap_err().reason, Reason::Rejected);
    assert_eq!(fixture.refusal(&channels, 39).reason, Reason::Underpaid);
    assert!(channels.admit(&fixture.request(40)).is_ok());
}

#[tokio::test]
async fn a_release_waits_for_requests_under_way_and_is_final() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    let (answered, refused) =
        (channels.admit(&fixture.request(10)).unwrap(), channels.admit(&fixture.request(20)).unwrap());
    let finish = async {
        answered.keep().await.unwrap();
        drop(refused);
    };
    let (ledger, ()) =
        writing(&channels, futures::future::join(channels.release(fixture.parties, OPEN, 7, FOREVER), finish)).await;
    assert_eq!(ledger.map(|ledger| (ledger.served, ledger.amount())), Ok((10, 20)));

    let reloaded = fixture.reloaded().await;
    assert_eq!(reloaded.bind(fixture.parties, fixture.consent(PRICE), OPEN).unwrap_err().reason, Reason::ChannelClosed);
    assert_eq!(fixture.refusal(&reloaded, 30).reason, Reason::ChannelClosed);
}

#[tokio::test]
async fn a_channel_is_forgotten_only_once_its_close_is_final() {
    let fixture = Fixture::new();
    let channels = fixture.bound().await;
    let id = fixture.parties.id();
    let closed = State { status: Status::Closed, ..OPEN };
    for (state, number) in [(closed, 10), (OPEN, 15), (closed, 20), (closed, 32)] {
        channels.observe([(id, state)], number, 12);
        assert!(channels.get(id).is_some());
    }
    channels.observe([(id, closed)], 33, 12);
    let unsaved = Unsaved(channels.table.lock().changes);
    writing(&channels, channels.saved(unsaved)).await.unwrap();
    assert_eq!(fixture.reloaded().await.get(id), None);
}

#[tokio::test]
async fn the_duty_to_sign_heads_is_stored() {
    let fixture = Fixture::new();
    assert_eq!(crate::store::signs_heads_until(&fixture.database).await.unwrap(), 0);
    crate::store::sign_heads_until(&fixture.database, 9).await.unwrap();
    assert_eq!(crate::store::signs_heads_until(&fixture.database).await.unwrap(), 9);
}
