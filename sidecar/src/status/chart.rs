//! Lag over time, against `warn_lag` and `max_lag`.

use std::time::Duration;

use fenceline_config::Freshness;

pub const SECONDS: usize = 300;
const LEFT: f64 = 44.0;
const RIGHT: f64 = 850.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 170.0;
/// The scale ends at this many times `max_lag`, and a higher lag runs along the top.
const HEADROOM: f64 = 1.5;

/// Draws an SVG chart. `lags` has one value in ms for each second, the newest last.
pub fn render(lags: &[Option<u64>], freshness: &Freshness) -> String {
    let y = |lag: Duration| BOTTOM - (BOTTOM - TOP) * (lag.div_duration_f64(freshness.max_lag) / HEADROOM).min(1.0);
    let x = |seconds_ago: usize| RIGHT - (RIGHT - LEFT) * seconds_ago as f64 / SECONDS as f64;
    let points = lags.iter().enumerate().filter_map(|(index, lag)| {
        let is_start = index == 0 || lags[index - 1].is_none();
        Some(format!(
            "{}{:.1} {:.1}",
            if is_start { 'M' } else { 'L' },
            x(lags.len() - 1 - index),
            y(Duration::from_millis((*lag)?))
        ))
    });
    let limits = [
        ("axis", "", Duration::ZERO),
        ("lagging", "warn_lag", freshness.warn_lag),
        ("stale", "max_lag: STALE above this", freshness.max_lag),
    ];
    let limits = limits.map(|(class, name, lag)| {
        let (y, seconds) = (y(lag), (lag.as_secs_f64() * 10.0).round() / 10.0);
        format!("<g class={class}><path d='M{LEFT} {y:.1}H{RIGHT}'/><text x={} y={:.1} text-anchor=end>{seconds} s</text><text x={} y={:.1}>{name}</text></g>", LEFT - 6.0, y + 4.0, LEFT + 4.0, y - 5.0)
    });
    let times = (0..=SECONDS / 60).map(|minutes| {
        let label = if minutes == 0 { "now".to_owned() } else { format!("−{minutes} min") };
        format!("<text x={:.0} y={} text-anchor=middle>{label}</text>", x(60 * minutes), BOTTOM + 18.0)
    });
    format!(
        "<svg viewBox='0 0 870 195' role=img aria-label='Lag over the last five minutes'>{}<g class=axis>{}</g><path class=lag d='{}'/></svg>",
        limits.concat(),
        times.collect::<String>(),
        points.collect::<String>()
    )
}
