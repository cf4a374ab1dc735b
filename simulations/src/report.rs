//! What a scenario found: as JSON for programs, and as a short table for people.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use alloy_primitives::Address;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::Value;

/// Named values, in the order given.
#[derive(Debug, Clone, Default)]
pub struct Fields(pub Vec<(String, Value)>);

impl Serialize for Fields {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// A promise or a target, and whether it held.
#[derive(Debug, Clone, Serialize)]
#[allow(missing_docs)]
pub struct Check {
    pub name: String,
    pub ok: bool,
    pub detail: String,
}

/// Something that happened.
#[derive(Debug, Clone, Serialize)]
#[allow(missing_docs)]
pub struct Event {
    pub at_secs: f64,
    pub kind: EventKind,
    pub what: String,
}

/// What an event means for the swarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    /// The story goes on.
    Step,
    /// The scenario breaks something.
    Fault,
    /// A node loses its stake.
    Slash,
}

/// What the HTML report draws. It is too much for the JSON.
#[derive(Debug, Clone, Default)]
pub struct Plots {
    /// The nodes. Links and channels name them by their place here.
    pub nodes: Vec<NodePlot>,
    /// Pairs of nodes that were connected at the end.
    pub links: Vec<(usize, usize)>,
    /// For each client, the nodes with which it opened a channel.
    pub channels: Vec<Vec<usize>>,
    /// Every read, in the order of their ends.
    pub reads: Vec<Read>,
}

/// A node at the end of a run.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct NodePlot {
    pub address: Address,
    pub lied: bool,
    pub slashed: bool,
    pub earned_wei: u128,
}

/// One call by a client.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Read {
    pub ended_at_secs: f64,
    pub millis: f64,
    pub answered: bool,
}

/// The outcome of one run. It is `ok` only if there are checks and all of them held.
#[derive(Debug, Clone, Default, Serialize)]
#[allow(missing_docs)]
pub struct Report {
    pub ok: bool,
    pub scenario: &'static str,
    pub seed: u64,
    pub seconds: f64,
    pub checks: Vec<Check>,
    pub figures: Fields,
    pub rows: Vec<Fields>,
    pub timeline: Vec<Event>,
    #[serde(skip)]
    pub plots: Plots,
}

/// Takes down a run as it goes. It is cheap to clone.
#[derive(Clone)]
pub struct Recorder {
    began: Instant,
    report: Arc<Mutex<Report>>,
}

impl Recorder {
    /// Starts the clock.
    pub fn new(scenario: &'static str, seed: u64) -> Self {
        Self { began: Instant::now(), report: Arc::new(Report { scenario, seed, ..Report::default() }.into()) }
    }

    /// Seconds since the run began.
    pub fn seconds(&self) -> f64 {
        self.began.elapsed().as_millis() as f64 / 1000.0
    }

    /// Notes an event, and shows it as progress on standard error.
    pub fn event(&self, what: impl fmt::Display) {
        self.event_of(EventKind::Step, what);
    }

    /// Like [`Self::event`], for something that the scenario breaks.
    pub fn fault(&self, what: impl fmt::Display) {
        self.event_of(EventKind::Fault, what);
    }

    /// Adds to what the HTML report draws.
    pub fn plot(&self, add: impl FnOnce(&mut Plots)) {
        add(&mut self.report.lock().plots);
    }

    pub(crate) fn event_of(&self, kind: EventKind, what: impl fmt::Display) {
        let event = Event { at_secs: self.seconds(), kind, what: what.to_string() };
        eprintln!("{:7.1} s  {}", event.at_secs, event.what);
        self.report.lock().timeline.push(event);
    }

    /// Notes whether a promise or a target held.
    pub fn check(&self, name: impl Into<String>, ok: bool, detail: impl fmt::Display) {
        self.report.lock().checks.push(Check { name: name.into(), ok, detail: detail.to_string() });
    }

    /// Notes a check that held if there are no `faults`.
    pub fn check_none(&self, name: impl Into<String>, faults: &[String], otherwise: impl fmt::Display) {
        match faults {
            [] => self.check(name, true, otherwise),
            [first, ..] => self.check(name, false, format_args!("{} faults, the first: {first}", faults.len())),
        }
    }

    /// Notes a measurement.
    pub fn figure(&self, name: impl Into<String>, value: impl Into<Value>) {
        self.report.lock().figures.0.push((name.into(), value.into()));
    }

    /// Adds a row to the scenario's table.
    pub fn row(&self, fields: impl IntoIterator<Item = (&'static str, Value)>) {
        self.report.lock().rows.push(Fields(fields.into_iter().map(|(name, value)| (name.into(), value)).collect()));
    }

    /// The report so far.
    pub fn report(&self) -> Report {
        let report = self.report.lock().clone();
        let ok = !report.checks.is_empty() && report.checks.iter().all(|check| check.ok);
        Report { ok, seconds: self.seconds(), ..report }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let names = self.rows.first().map(|row| row.0.iter().map(|(name, _)| name.replace('_', " ")).collect());
        table(
            f,
            names.into_iter().chain(self.rows.iter().map(|row| row.0.iter().map(|(_, value)| text(value)).collect())),
        )?;
        table(f, self.figures.0.iter().map(|(name, value)| vec![name.replace('_', " "), text(value)]))?;
        let mark = |ok| if ok { "holds" } else { "FAILS" };
        table(
            f,
            self.checks.iter().map(|check| vec![mark(check.ok).into(), check.name.clone(), check.detail.clone()]),
        )?;
        write!(f, "{} {} (seed {}, {:.0} s)", self.scenario, mark(self.ok), self.seed, self.seconds)
    }
}

fn table(f: &mut fmt::Formatter<'_>, rows: impl Iterator<Item = Vec<String>>) -> fmt::Result {
    let rows: Vec<_> = rows.collect();
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    for row in &rows {
        let cells = row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column).unwrap_or(0)));
        writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    if rows.is_empty() { Ok(()) } else { writeln!(f) }
}
