//! Plots cost against rule count, as a transparent SVG that is readable on light and dark pages.

use std::error::Error;

use plotters::element::DashedPathElement;
use plotters::prelude::*;

const TEXT_COLOR: RGBColor = RGBColor(0x76, 0x7e, 0x88);
const COLORS: [RGBColor; 4] = [
    RGBColor(0x1f, 0x7f, 0xe5),
    RGBColor(0xe0, 0x4f, 0x2f),
    RGBColor(0xb8, 0x86, 0x0b),
    RGBColor(0x1a, 0x9e, 0x77),
];

pub struct PlotLine {
    pub name: &'static str,
    /// Each rule count, with its nanoseconds per frame.
    pub points: Vec<(usize, f64)>,
}

impl PlotLine {
    fn in_micros(&self) -> impl Iterator<Item = (f64, f64)> + Clone + use<> {
        (self.points.clone().into_iter()).map(|(rules, cost)| (rules as f64, cost / 1000.0))
    }
}

/// Writes the plot to `path`. Each of `floors` gets its own dash pattern.
pub fn draw(path: &str, lines: &[PlotLine], floors: &[PlotLine]) -> Result<(), Box<dyn Error>> {
    let points = lines.iter().chain(floors).flat_map(PlotLine::in_micros);
    let span = |of: fn((f64, f64)) -> f64, margin: f64| {
        let values = points.clone().map(of);
        values.clone().fold(f64::INFINITY, f64::min) / margin..values.fold(0.0, f64::max) * margin
    };
    // The axis ends at whole powers of ten, or its labels would crowd.
    let costs = span(|point| point.1, 1.1);
    let lowest = 10_f64.powf(costs.start.log10().floor());
    let highest = 10_f64.powf(costs.end.log10().ceil()).max(100.0 * lowest);
    let font = |size| ("sans-serif", size).into_font().color(&TEXT_COLOR);
    let area = SVGBackend::new(path, (760, 440)).into_drawing_area();
    let mut chart = ChartBuilder::on(&area)
        .caption("Sending a frame across a veth, and dropping it", font(22))
        .margin(12)
        .margin_right(30)
        .x_label_area_size(48)
        .y_label_area_size(60)
        .build_cartesian_2d(
            span(|point| point.0, 1.2).log_scale(),
            (lowest..highest).log_scale(),
        )?;
    chart
        .configure_mesh()
        .x_desc("Rules")
        .y_desc("Microseconds a frame")
        .x_label_formatter(&|rules| format!("{rules:.0}"))
        .y_label_formatter(&|micros| format!("{}", *micros as f32))
        .label_style(font(17))
        .axis_style(TEXT_COLOR)
        .bold_line_style(TEXT_COLOR.mix(0.3))
        .light_line_style(TEXT_COLOR.mix(0.08))
        .draw()?;
    // The first line is drawn last, so that nothing hides it.
    for (line, color) in lines.iter().zip(COLORS).rev() {
        let style = color.filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(line.in_micros(), style).point_size(3))?
            .label(line.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 22, y)], style));
    }
    for (line, dash) in floors.iter().zip([8, 2]) {
        let style = TEXT_COLOR.stroke_width(1);
        chart
            .draw_series(DashedLineSeries::new(line.in_micros(), dash, 4, style))?
            .label(line.name)
            .legend(move |(x, y)| DashedPathElement::new([(x, y), (x + 22, y)], dash, 4, style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(font(17))
        .draw()?;
    Ok(area.present()?)
}
