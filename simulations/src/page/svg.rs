//! Just enough SVG for the report's plots. Colours come from the page's style, by class.

use super::Text;

pub(super) const WIDTH: f64 = 900.0;
/// The room for the labels of the axes.
pub(super) const LEFT: f64 = 80.0;
pub(super) const RIGHT: f64 = WIDTH - 20.0;
pub(super) const TOP: f64 = 12.0;
const BELOW: f64 = 44.0;

pub(super) type Point = (f64, f64);

/// A drawing that is [`WIDTH`] wide.
pub(super) struct Svg {
    height: f64,
    shapes: Vec<String>,
}

impl Svg {
    pub(super) fn new(height: f64) -> Self {
        Self { height, shapes: Vec::new() }
    }

    /// Where the horizontal axis is.
    pub(super) fn bottom(&self) -> f64 {
        self.height - BELOW
    }

    pub(super) fn line(&mut self, class: &str, (x1, y1): Point, (x2, y2): Point) {
        self.shapes.push(format!(r#"<path class="{class}" d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}"/>"#));
    }

    /// A line through the points, which shows even if there is only one.
    pub(super) fn curve(&mut self, class: &str, points: impl Iterator<Item = Point>) {
        let points = Vec::from_iter(points.map(|(x, y)| format!("{x:.1} {y:.1}")));
        if !points.is_empty() {
            self.shapes.push(format!(r#"<path class="{class}" d="M{}h0"/>"#, points.join("L")));
        }
    }

    /// `hint` shows under the pointer.
    pub(super) fn dot(&mut self, class: &str, (x, y): Point, radius: f64, hint: &str) {
        let place = format!(r#"cx="{x:.1}" cy="{y:.1}" r="{radius:.1}""#);
        self.shapes.push(format!(r#"<circle class="{class}" {place}><title>{}</title></circle>"#, Text(hint)));
    }

    pub(super) fn bar(&mut self, class: &str, (x, y): Point, (width, height): Point, hint: &str) {
        let place = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}""#);
        self.shapes.push(format!(r#"<rect class="{class}" {place}><title>{}</title></rect>"#, Text(hint)));
    }

    /// `anchor` is `start`, `middle` or `end`.
    pub(super) fn text(&mut self, anchor: &str, (x, y): Point, text: &str) {
        self.shapes.push(format!(r#"<text text-anchor="{anchor}" x="{x:.1}" y="{y:.1}">{}</text>"#, Text(text)));
    }

    /// A line across the plot, with its value at the left.
    pub(super) fn level(&mut self, y: f64, value: &str) {
        self.line("grid", (LEFT, y), (RIGHT, y));
        self.text("end", (LEFT - 8.0, y + 4.0), value);
    }

    /// What the horizontal axis stands for.
    pub(super) fn axis_title(&mut self, title: &str) {
        self.text("middle", (LEFT.midpoint(RIGHT), self.height - 6.0), title);
    }

    /// Draws an axis from the start of the run, and returns where each second is on it.
    pub(super) fn time_axis(&mut self, seconds: f64) -> impl Fn(f64) -> f64 + use<> {
        let seconds = seconds.max(1.0);
        let x = move |second: f64| LEFT + (RIGHT - LEFT) * second / seconds;
        for tick in ticks(seconds, 10).into_iter().filter(|tick| *tick <= seconds) {
            self.line("grid", (x(tick), TOP), (x(tick), self.bottom()));
            self.text("middle", (x(tick), self.bottom() + 17.0), &short(tick));
        }
        self.axis_title("seconds since the start");
        x
    }

    /// The drawing with its caption, and a key for each class in `legend`.
    pub(super) fn figure(self, caption: &str, legend: &[(&str, &str)]) -> String {
        let keys: String =
            legend.iter().map(|(class, name)| format!(r#" <span><i class="{class}"></i>{name}</span>"#)).collect();
        let caption = Text(caption);
        let height = self.height;
        let shapes = self.shapes.join("\n");
        format!(
            "<figure><svg viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" aria-label=\"{caption}\">\n{shapes}\n</svg>\n\
             <figcaption>{caption}<br>{keys}</figcaption></figure>"
        )
    }
}

/// Round numbers from zero to `max` or just past it, in `steps` at most. `max` is above zero.
pub(super) fn ticks(max: f64, steps: u32) -> Vec<f64> {
    let least = max / f64::from(steps);
    let unit = 10_f64.powf(least.log10().floor());
    let step = [1.0, 2.0, 5.0].map(|times| times * unit).into_iter().find(|step| *step >= least).unwrap_or(10.0 * unit);
    (0..=(max / step).ceil() as u32).map(|place| f64::from(place) * step).collect()
}

/// A number with three decimals at most.
pub(super) fn short(number: f64) -> String {
    ((number * 1e3).round() / 1e3).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_reach_the_largest_value() {
        let labels = |max| Vec::from_iter(ticks(max, 5).into_iter().map(short)).join(" ");
        assert_eq!([labels(73.0), labels(1.0), labels(26.0)], ["0 20 40 60 80", "0 0.2 0.4 0.6 0.8 1", "0 10 20 30"]);
    }
}
