//! Recall curves as SVG files.

use std::path::Path;

use anyhow::Context;
use plotters::prelude::*;
use streamlsh_pipelines::eval::Measurement;

use crate::tables::{Axis, labels};

/// The Okabe-Ito palette, whose colours are distinguishable under colour blindness.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const FONT: (&str, u32) = ("sans-serif", 17);
const WIDTH: u32 = 680;
const CHART_HEIGHT: u32 = 380;
const LEGEND_ROW: u32 = 22;

/// Writes an SVG file into `folder` for each axis that has points.
pub(crate) fn draw_all(folder: &Path, measurements: &[&Measurement]) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder).with_context(|| folder.display().to_string())?;
    for axis in Axis::all(measurements[0]) {
        let path = folder.join(format!("recall-by-{}.svg", axis.name));
        std::fs::write(&path, draw(&axis, measurements)?).with_context(|| path.display().to_string())?;
    }
    Ok(())
}

/// Draws recall along `axis` as SVG text, with one curve for each measurement.
fn draw(axis: &Axis, measurements: &[&Measurement]) -> anyhow::Result<String> {
    let mut svg = String::new();
    let labels = labels(measurements);
    let page =
        SVGBackend::with_string(&mut svg, (WIDTH, CHART_HEIGHT + LEGEND_ROW * (labels.len() as u32 + 1)))
            .into_drawing_area();
    page.fill(&WHITE)?;
    let (top, legend) = page.split_vertically(CHART_HEIGHT);
    let radii = || (axis.points)(measurements[0]).iter().map(|point| point.at / axis.unit);
    let (least, most) = (radii().fold(f64::MAX, f64::min), radii().fold(f64::MIN, f64::max));
    let margin = (most - least).max(0.1) / 40.0;
    let mut chart = ChartBuilder::on(&top)
        .margin(14)
        .x_label_area_size(48)
        .y_label_area_size(58)
        .build_cartesian_2d(least - margin..most + margin, 0.0..1.02)?;
    // Adding 0.0 turns -0 into 0.
    let short = |value: &f64| ((value * 1e3).round() / 1e3 + 0.0).to_string();
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style(FONT).x_label_formatter(&short);
    mesh.x_desc(&axis.title).y_desc("recall (dashed: predicted)").draw()?;

    for (row, ((measurement, label), colour)) in
        (0..).zip(measurements.iter().zip(labels).zip(COLOURS.iter().cycle()))
    {
        let points = (axis.points)(measurement);
        let measured = || points.iter().map(|point| (point.at / axis.unit, point.recall));
        let predicted: Vec<_> =
            points.iter().filter_map(|point| Some((point.at / axis.unit, point.predicted?))).collect();
        chart.draw_series(DashedLineSeries::new(predicted, 6, 5, colour.stroke_width(1)))?;
        chart.draw_series(LineSeries::new(measured(), colour.stroke_width(2)))?;
        chart.draw_series(measured().map(|at| Circle::new(at, 3, colour.filled())))?;
        let height = row * LEGEND_ROW as i32;
        legend.draw(&PathElement::new([(72, height + 8), (100, height + 8)], colour.stroke_width(3)))?;
        legend.draw(&Text::new(label, (108, height + 2), FONT))?;
    }
    page.present()?;
    drop((chart, legend, page));
    drop(top);
    Ok(svg)
}
