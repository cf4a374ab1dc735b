//! The report's four plots. Each is `None` if the run has nothing for it.

use std::f64::consts::TAU;

use parp_core::units::format_wei;

use super::kind_name;
use super::svg::{LEFT, Point, RIGHT, Svg, TOP, WIDTH, short, ticks};
use crate::report::{EventKind, NodePlot, Plots, Report};

/// The run's time is cut into this many spans at most, so that the page's size does not follow the number of reads.
const SPANS: usize = 120;
/// Fewer spans are used if they would hold fewer reads than this on average.
const READS_PER_SPAN: usize = 10;
const NODE_KINDS: [(&str, &str); 3] =
    [("honest", "node"), ("unpunished", "lied, and was not slashed"), ("slashed", "slashed")];

/// Nodes on a circle with their links inside it, and each client outside, near the first node that it paid.
pub(super) fn graph(plots: &Plots) -> Option<String> {
    const HEIGHT: f64 = 640.0;
    let count = Some(plots.nodes.len()).filter(|count| *count > 0)? as f64;
    let at = |place: f64, radius: f64| -> Point {
        let (sin, cos) = (TAU * place / count).sin_cos();
        (WIDTH / 2.0 + radius * sin, HEIGHT / 2.0 - radius * cos)
    };
    let node_at = |node: usize| at(node as f64, 220.0);
    // Multiples of the golden ratio spread the clients of one node evenly.
    let client_at = |client: usize, node: usize| {
        let scatter = |ratio: f64| (client as f64 * ratio).fract();
        at(node as f64 + (scatter(0.618_034) - 0.5) * (count / 12.0).min(0.9), 255.0 + 55.0 * scatter(0.754_878))
    };
    let clients = Vec::from_iter(
        plots
            .channels
            .iter()
            .enumerate()
            .filter_map(|(client, nodes)| Some((client_at(client, *nodes.first()?), nodes))),
    );

    let mut svg = Svg::new(HEIGHT);
    for (client, nodes) in &clients {
        nodes.iter().for_each(|node| svg.line("channel", *client, node_at(*node)));
    }
    plots.links.iter().for_each(|(one, other)| svg.line("link", node_at(*one), node_at(*other)));
    for (client, nodes) in &clients {
        svg.dot("client", *client, 2.5, &format!("a client of nodes {nodes:?}"));
    }
    for (index, node) in plots.nodes.iter().enumerate() {
        svg.dot(kind_of(node), node_at(index), (550.0 / count).clamp(2.5, 10.0), &describe(index, node));
    }
    // Not every scenario records its links.
    let links = Some(plots.links.len())
        .filter(|links| *links > 0)
        .map(|links| format!(" with {links} links between them at the end"));
    let caption = format!(
        "{count} nodes{}, and {} clients with the {} channels that they opened.",
        links.unwrap_or_default(),
        clients.len(),
        plots.channels.iter().map(Vec::len).sum::<usize>(),
    );
    Some(svg.figure(&caption, &[&legend(plots)[..], &[("client", "client")]].concat()))
}

/// The median and the slowest read over time, on a logarithmic scale.
pub(super) fn latency(report: &Report) -> Option<String> {
    let reads = &report.plots.reads;
    let seconds = reads.iter().map(|read| read.ended_at_secs).reduce(f64::max)?.max(report.seconds).max(1.0);
    let decade = |millis: f64| millis.max(0.1).log10();
    let decades = || reads.iter().map(|read| decade(read.millis));
    let lowest = decades().fold(f64::MAX, f64::min).floor();
    let highest = decades().fold(lowest + 1.0, f64::max).ceil();

    let mut svg = Svg::new(300.0);
    let x = svg.time_axis(seconds);
    let bottom = svg.bottom();
    let y = |millis: f64| bottom - (bottom - TOP) * (decade(millis) - lowest) / (highest - lowest);
    for millis in (lowest as i32..=highest as i32).map(|power| 10_f64.powi(power)) {
        svg.level(y(millis), &format!("{} ms", short(millis)));
    }

    let count = (reads.len() / READS_PER_SPAN).clamp(SPANS / 4, SPANS);
    let mut spans = vec![(Vec::new(), Vec::new()); count];
    for read in reads {
        let (answered, failed) = &mut spans[((read.ended_at_secs / seconds * count as f64) as usize).min(count - 1)];
        if read.answered { answered } else { failed }.push(read.millis);
    }
    let middle = |span: usize| x((span as f64 + 0.5) * seconds / count as f64);
    for (class, share) in [("slowest", 1.0), ("median", 0.5)] {
        let points = spans
            .iter_mut()
            .enumerate()
            .map(|(span, (answered, _))| Some((middle(span), y(quantile(answered, share)?))));
        // A time without answers is a gap, which a line would hide.
        Vec::from_iter(points).split(Option::is_none).for_each(|run| svg.curve(class, run.iter().flatten().copied()));
    }
    for (span, (_, failed)) in spans.iter_mut().enumerate() {
        if let Some(slowest) = quantile(failed, 1.0) {
            svg.dot("failed", (middle(span), y(slowest)), 4.0, &format!("{} reads failed", failed.len()));
        }
    }

    let mut answered = Vec::from_iter(reads.iter().filter(|read| read.answered).map(|read| read.millis));
    let mut caption = format!("{} of {} reads were answered.", answered.len(), reads.len());
    if let [Some(median), Some(most), Some(slowest)] = [0.5, 0.99, 1.0].map(|share| quantile(&mut answered, share)) {
        caption +=
            &format!(" Half took {median:.1} ms or less, 99% {most:.1} ms or less, and the slowest {slowest:.1} ms.");
    }
    Some(svg.figure(&caption, &[("median", "median"), ("slowest", "slowest"), ("failed", "reads without an answer")]))
}

/// A bar for each node, highest first.
pub(super) fn earnings(plots: &Plots) -> Option<String> {
    let mut nodes = Vec::from_iter(plots.nodes.iter().enumerate());
    nodes.sort_by_key(|(_, node)| std::cmp::Reverse(node.earned_wei));
    let most = nodes.first()?.1.earned_wei.max(1) as f64;
    let (unit, wei) =
        [("ether", 1e18), ("gwei", 1e9)].into_iter().find(|(_, wei)| most >= wei / 100.0).unwrap_or(("wei", 1.0));
    let levels = ticks(most / wei, 5);

    let mut svg = Svg::new(280.0);
    let bottom = svg.bottom();
    let top_level = levels.last().copied()?;
    let height = |amount: f64| (bottom - TOP) * amount / top_level;
    levels.iter().for_each(|level| svg.level(bottom - height(*level), &short(*level)));
    let width = (RIGHT - LEFT) / nodes.len() as f64;
    for (place, (index, node)) in nodes.iter().enumerate() {
        // A node that earned nothing keeps a sliver, to show its kind.
        let left = LEFT + place as f64 * width;
        let height = height(node.earned_wei as f64 / wei).max(2.0);
        svg.bar(kind_of(node), (left + 0.1 * width, bottom - height), (0.8 * width, height), &describe(*index, node));
        if width >= 20.0 {
            svg.text("middle", (left + width / 2.0, bottom + 17.0), &index.to_string());
        }
    }
    svg.axis_title("nodes, highest earnings first");
    let total = format_wei(plots.nodes.iter().map(|node| node.earned_wei).sum());
    Some(svg.figure(&format!("What each node earned, in {unit}. In all they earned {total}."), &legend(plots)))
}

/// A lane for each kind of event.
pub(super) fn timeline(report: &Report) -> Option<String> {
    const LANE: f64 = 34.0;
    let seconds = report.timeline.iter().map(|event| event.at_secs).reduce(f64::max)?.max(report.seconds);
    let mut svg = Svg::new(TOP + 3.0 * LANE + 44.0);
    let x = svg.time_axis(seconds);
    let counts = [(0.5, EventKind::Step), (1.5, EventKind::Fault), (2.5, EventKind::Slash)].map(|(lane, kind)| {
        let y = TOP + lane * LANE;
        let events = report.timeline.iter().filter(|event| event.kind == kind);
        svg.level(y, kind_name(kind));
        for event in events.clone() {
            svg.dot(kind_name(kind), (x(event.at_secs), y), 5.5, &format!("{:.1} s: {}", event.at_secs, event.what));
        }
        events.count()
    });
    let [steps, faults, slashes] = counts;
    Some(svg.figure(
        &format!("Steps of the story: {steps}. Faults: {faults}. Slashes: {slashes}. Point at one to read it."),
        &[],
    ))
}

fn kind_of(node: &NodePlot) -> &'static str {
    NODE_KINDS[if node.slashed { 2 } else { usize::from(node.lied) }].0
}

fn legend(plots: &Plots) -> Vec<(&'static str, &'static str)> {
    NODE_KINDS.into_iter().filter(|(kind, _)| plots.nodes.iter().any(|node| kind_of(node) == *kind)).collect()
}

fn describe(index: usize, node: &NodePlot) -> String {
    format!("node {index}, {}, earned {}", node.address, format_wei(node.earned_wei))
}

/// The least value that `share` of the values do not exceed.
fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    let rank = ((share * values.len() as f64).ceil() as usize).checked_sub(1)?;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}
