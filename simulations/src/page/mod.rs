//! A report as one HTML page, which needs no script and loads nothing.

mod plots;
mod svg;

use std::fmt::{self, Display};

use serde_json::Value;

use crate::report::{EventKind, Report};

const STYLE: &str = include_str!("style.css");

/// Prints as the page of a report.
pub struct Page<'a>(pub &'a Report);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let name = Text(report.scenario);
        let held = report.checks.iter().filter(|check| check.ok).count();
        writeln!(f, "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
        writeln!(f, r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#)?;
        writeln!(
            f,
            r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#
        )?;
        writeln!(f, "<title>PARP simulation: {name}</title>\n<style>\n{STYLE}</style>\n<main>")?;
        writeln!(f, "<h1>PARP simulation: {name} {}</h1>", mark(report.ok))?;
        writeln!(
            f,
            "<p>{held} of {} checks hold. Seed {}, {:.0} s.</p>",
            report.checks.len(),
            report.seed,
            report.seconds
        )?;

        let checks =
            report.checks.iter().map(|check| vec![mark(check.ok), escaped(&check.name), escaped(&check.detail)]);
        table(f, "Checks", &[], checks)?;
        table(f, "Figures", &[], report.figures.0.iter().map(|(name, value)| vec![label(name), cell(value)]))?;
        let names = Vec::from_iter(report.rows.iter().take(1).flat_map(|row| &row.0).map(|(name, _)| name.as_str()));
        table(
            f,
            "Results",
            &names,
            report.rows.iter().map(|row| row.0.iter().map(|(_, value)| cell(value)).collect()),
        )?;

        section(f, "The swarm", plots::graph(&report.plots))?;
        section(f, "Latency", plots::latency(report))?;
        section(f, "Earnings by node", plots::earnings(&report.plots))?;
        section(f, "Faults and slashes", plots::timeline(report))?;
        let mut events = Vec::from_iter(&report.timeline);
        events.sort_by(|one, other| one.at_secs.total_cmp(&other.at_secs));
        let row = |at: f64, kind, what| vec![format!("{at:.1}"), kind_name(kind).into(), escaped(what)];
        writeln!(f, "<details><summary>All {} events</summary>", events.len())?;
        table(
            f,
            "Events",
            &["second", "kind", "event"],
            events.iter().map(|event| row(event.at_secs, event.kind, &event.what)),
        )?;
        writeln!(f, "</details>\n</main>\n</html>")
    }
}

/// Prints as text that means nothing more in HTML, between tags or in quotes.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => write!(f, "{c}"),
        })
    }
}

fn escaped(text: &str) -> String {
    Text(text).to_string()
}

fn label(name: &str) -> String {
    escaped(&name.replace('_', " "))
}

fn cell(value: &Value) -> String {
    value.as_str().map_or_else(|| escaped(&value.to_string()), escaped)
}

fn mark(ok: bool) -> String {
    if ok { r#"<b class="holds">holds</b>"# } else { r#"<b class="fails">FAILS</b>"# }.into()
}

fn kind_name(kind: EventKind) -> &'static str {
    match kind {
        EventKind::Step => "step",
        EventKind::Fault => "fault",
        EventKind::Slash => "slash",
    }
}

fn section(f: &mut fmt::Formatter<'_>, title: &str, figure: Option<String>) -> fmt::Result {
    writeln!(f, "<h2>{title}</h2>\n{}", figure.as_deref().unwrap_or("<p>This run recorded nothing to draw here.</p>"))
}

/// The cells are HTML already. A table with no rows is left out.
fn table(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    names: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    writeln!(f, "<h2>{title}</h2>\n<div class=\"wide\"><table>")?;
    if !names.is_empty() {
        writeln!(f, "<tr><th>{}</tr>", Vec::from_iter(names.iter().map(|name| label(name))).join("<th>"))?;
    }
    rows.try_for_each(|row| writeln!(f, "<tr><td>{}</tr>", row.join("<td>")))?;
    writeln!(f, "</table></div>")
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use serde_json::json;

    use super::*;
    use crate::report::{Event, NodePlot, Plots, Read, Recorder};

    fn page(plots: Plots, words: &str) -> String {
        let recorder = Recorder::new("swarm", 7);
        recorder.check(words, false, words);
        recorder.figure("some_figure", json!({ "inner": words }));
        recorder.row([("a_column", json!(words))]);
        let event = |kind| Event { at_secs: 0.0, kind, what: words.into() };
        let timeline = [EventKind::Step, EventKind::Fault, EventKind::Slash].map(event).into();
        Page(&Report { plots, timeline, ..recorder.report() }).to_string()
    }

    fn plots(nodes: u8, reads: u32) -> Plots {
        let node = |index| NodePlot {
            address: Address::repeat_byte(index),
            lied: index == 1,
            slashed: index == 1,
            earned_wei: u128::from(index) << 40,
        };
        let read = |index: u32| Read {
            ended_at_secs: f64::from(index) / 1e3,
            millis: f64::from(index % 90),
            answered: index != 5,
        };
        Plots {
            nodes: (0..nodes).map(node).collect(),
            links: (1..nodes.into()).map(|index| (0, index)).collect(),
            channels: vec![(0..nodes.into()).collect()],
            reads: (0..reads).map(read).collect(),
        }
    }

    #[test]
    fn text_stays_text_and_nothing_is_loaded() {
        let page = page(plots(3, 10), r#"</title></svg><script src="x">'&"#);
        assert_eq!(page.matches("&#60;script src=").count(), 4 + 3 + 3, "in the tables, the timeline and its list");
        assert_eq!((page.matches("<svg").count(), page.matches("</svg>").count()), (4, 4));
        assert!(["<script", "href", "url(", "@import", "://"].iter().all(|outside| !page.contains(outside)));
        assert!(page.contains("FAILS") && page.contains("0 of 1 checks hold"));
    }

    #[test]
    fn every_node_link_and_failed_read_is_drawn() {
        let page = page(plots(4, 10), "");
        let count = |class: &str| page.matches(&format!("class=\"{class}\"")).count();
        // A node is a dot and a bar, and each kind has a key in the legends of both.
        assert_eq!([count("honest"), count("slashed")], [2 * 3 + 2, 2 + 2]);
        assert_eq!([count("link"), count("channel"), count("failed")], [3, 4, 1 + 1]);
    }

    #[test]
    fn runs_with_nothing_or_very_much_make_sound_pages_of_bounded_size() {
        for (nodes, reads, figures) in [(0, 0, 1), (1, 1, 4), (100, 500_000, 4)] {
            let page = page(plots(nodes, reads), "");
            assert_eq!(page.matches("<svg").count(), figures);
            assert!(!page.contains("NaN") && !page.contains("inf") && page.len() < 200_000, "{nodes}: {}", page.len());
        }
    }
}
