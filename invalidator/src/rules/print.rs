//! Prints a cell as an application would.

use std::{borrow::Cow, io::Write};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};
use fenceline_config::{ColumnType, TimeUnit};
use jiff::{SignedDuration, Timestamp, civil};
use num_bigint::BigInt;

use super::Coding;
use crate::decode::Cell;

/// No key is longer than this, and printing a huge number takes quadratic time.
const MAX_DIGITS: usize = 1024;
/// A double tells all decimals of this many digits apart.
const DOUBLE_DIGITS: i32 = 15;
const EPOCH: civil::DateTime = civil::date(1970, 1, 1).at(0, 0, 0, 0);
/// PostgreSQL's two infinite times. Each has its count in the JDBC driver and in later versions of Debezium, its text
/// in `isostring` mode, and its printed name.
const INFINITIES: [([i64; 2], &str, &str); 2] = [
    ([9_223_372_036_825_200_000, i64::MAX], "+292278994-08-16T23:00:00Z", "infinity"),
    ([-9_223_372_036_832_400_000, i64::MIN], "-292275055-05-16T23:00:00Z", "-infinity"),
];

/// Appends the cell's text to `out`. `None` if the cell cannot be of that type.
pub fn print(cell: &Cell<'_>, kind: ColumnType, coding: Coding, out: &mut Vec<u8>) -> Option<()> {
    use ColumnType::{Boolean, Bytes, Date, Decimal, Integer, Plain, Time, Unsigned, Uuid};
    match (kind, cell) {
        (Plain | Integer, Cell::Text(text)) => out.write_all(text.as_bytes()),
        (Plain | Integer, Cell::Int(number)) => out.write_all(itoa::Buffer::new().format(*number).as_bytes()),
        (Unsigned, Cell::Int(number)) => write!(out, "{}", number.cast_unsigned()),
        (Plain | Integer | Unsigned, Cell::Number(text)) if is_digits(text.trim_start_matches('-')) => {
            out.write_all(text.as_bytes())
        }
        (Plain | Integer | Boolean, Cell::Bool(flag)) => write!(out, "{flag}"),
        (Boolean, Cell::Int(number @ (0 | 1))) => write!(out, "{}", *number == 1),
        (Plain | Integer | Decimal { .. }, Cell::Object(_) | Cell::Record(..)) => {
            write!(out, "{}", variable_decimal(cell)?)
        }
        (Bytes, _) => hex(&bytes(cell, coding)?, out),
        (Uuid, _) => match bytes(cell, coding).filter(|bytes| bytes.len() == 16) {
            Some(bytes) => uuid(&bytes, out),
            None => write!(out, "{}", cell.text()?.to_ascii_lowercase()),
        },
        (Decimal { scale }, _) => write!(out, "{}", any_decimal(cell, scale, coding)?),
        (Date, Cell::Int(days)) => {
            write!(out, "{}", since_epoch(SignedDuration::from_secs(days.checked_mul(86_400)?))?.date())
        }
        (Date, Cell::Text(text)) => {
            write!(out, "{}", text.trim_end_matches('Z').parse().ok().filter(|date: &civil::Date| date.year() > 0)?)
        }
        (Time(unit), Cell::Int(count)) => {
            write!(out, "{}", civil::Time::midnight().checked_add(span(*count, unit)).ok()?)
        }
        (Time(_), Cell::Text(text)) => write!(out, "{}", text.trim_end_matches('Z').parse::<civil::Time>().ok()?),
        (ColumnType::Timestamp(unit), _) => write!(out, "{}", timestamp(cell, unit)?),
        _ => return None,
    }
    .ok()
}

fn bytes<'c>(cell: &'c Cell<'_>, coding: Coding) -> Option<Cow<'c, [u8]>> {
    match (cell, coding) {
        (Cell::Bytes(bytes), _) => Some(Cow::Borrowed(bytes)),
        (Cell::Text(text), Coding::Hex) => {
            let pairs = (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok());
            pairs.collect::<Option<Vec<_>>>().map(Cow::Owned)
        }
        (Cell::Text(text), Coding::Base64) => {
            STANDARD.decode(text.as_bytes()).or_else(|_| URL_SAFE.decode(text.as_bytes())).ok().map(Cow::Owned)
        }
        _ => None,
    }
}

fn uuid(bytes: &[u8], out: &mut Vec<u8>) -> std::io::Result<()> {
    let start = out.len();
    hex(bytes, out)?;
    [20, 16, 12, 8].into_iter().for_each(|at| out.insert(start + at, b'-'));
    Ok(())
}

fn any_decimal(cell: &Cell<'_>, scale: i32, coding: Coding) -> Option<String> {
    let of_double = |double: f64| {
        let decimals = usize::try_from(scale).ok()?;
        (double.abs() < 10_f64.powi(DOUBLE_DIGITS - scale)).then(|| format!("{double:.decimals$}"))
    };
    match (cell, coding) {
        (Cell::Double(double), Coding::Double) => of_double(*double),
        (Cell::Number(text), Coding::Double) => of_double(text.parse().ok()?),
        (Cell::Int(number), _) => rescale(&number.to_string(), scale),
        (Cell::Number(text), _) => rescale(text, scale),
        _ => bytes(cell, coding).map_or_else(|| rescale(cell.text()?, scale), |bytes| decimal(&bytes, scale)),
    }
}

/// `None` before the year 1, which no two languages print alike.
fn since_epoch(span: SignedDuration) -> Option<civil::DateTime> {
    EPOCH.checked_add(span).ok().filter(|time| time.year() > 0)
}

fn timestamp(cell: &Cell<'_>, unit: TimeUnit) -> Option<String> {
    for (counts, iso, name) in INFINITIES {
        if counts.map(Cell::Int).contains(cell) || cell.text().is_some_and(|text| text == iso || text == name) {
            return Some(name.to_owned());
        }
    }
    // The library's instants end a day before the calendar does, and 9999-12-31 is a common "never".
    let time = match cell {
        Cell::Int(count) => since_epoch(span(*count, unit)),
        Cell::Text(text) => match text.strip_suffix('Z') {
            Some(utc) => utc.parse().ok().filter(|time: &civil::DateTime| time.year() > 0),
            None => since_epoch(text.parse::<Timestamp>().ok()?.as_duration()),
        },
        _ => None,
    };
    Some(format!("{}Z", time?))
}

pub fn hex(bytes: &[u8], out: &mut Vec<u8>) -> std::io::Result<()> {
    bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
}

fn span(count: i64, unit: TimeUnit) -> SignedDuration {
    match unit {
        TimeUnit::Millis => SignedDuration::from_millis(count),
        TimeUnit::Micros => SignedDuration::from_micros(count),
        TimeUnit::Nanos => SignedDuration::from_nanos(count),
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Debezium's form for a `numeric` with no declared scale.
fn variable_decimal(cell: &Cell<'_>) -> Option<String> {
    let row = cell.row()?.ok().filter(|row| row.cells.len() == 2)?;
    let scale = row.int("scale")?.try_into().ok()?;
    decimal(&bytes(row.get("value")?, Coding::Base64)?, scale)
}

/// From the unscaled value in big-endian two's complement.
fn decimal(unscaled: &[u8], scale: i32) -> Option<String> {
    let unscaled = (1..=MAX_DIGITS).contains(&unscaled.len()).then(|| BigInt::from_signed_bytes_be(unscaled))?;
    rescale(&format!("{unscaled}e{}", -i64::from(scale)), scale)
}

/// Writes a number that may have an exponent with exactly `scale` decimals, unless that would round it.
fn rescale(number: &str, scale: i32) -> Option<String> {
    let (sign, number) = number.strip_prefix('-').map_or(("", number), |rest| ("-", rest));
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = Some(format!("{whole}{fraction}")).filter(|digits| is_digits(digits))?;
    let scale = usize::try_from(scale.max(0)).ok().filter(|&scale| scale <= MAX_DIGITS)?;
    let shift = i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64 + scale as i64;
    let zeros = "0".repeat(usize::try_from(shift.abs()).ok().filter(|&count| count <= MAX_DIGITS)?);
    digits = if shift >= 0 { digits + &zeros } else { format!("{zeros}{digits}").strip_suffix(&zeros)?.to_owned() };
    let digits = format!("{:0>width$}", digits.trim_start_matches('0'), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    Some(if scale == 0 { format!("{sign}{whole}") } else { format!("{sign}{whole}.{fraction}") })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(cell: Cell<'_>, kind: &str) -> Option<String> {
        let mut out = Vec::new();
        print(&cell, kind.parse().unwrap(), Coding::Base64, &mut out).map(|()| String::from_utf8(out).unwrap())
    }

    #[test]
    fn cells_print_as_an_application_would() {
        let text = |text: &'static str| Cell::Text(text.into());
        let number = |text: &'static str| Cell::Number(text.into());
        for (cell, kind, expected) in [
            (number("18446744073709551615"), "integer", "18446744073709551615"),
            (Cell::Int(-9_007_199_254_740_993), "integer", "-9007199254740993"),
            (text("/h3G"), "decimal(12,2)", "-1234.50"),
            (text("AP//////////"), "decimal(20)", "18446744073709551615"),
            (text("BQ=="), "decimal(12,3)", "0.005"),
            (text("AA=="), "decimal(12,2)", "0.00"),
            (text("BQ=="), "decimal(3,-2)", "500"),
            (text("-1234.5"), "decimal(12,2)", "-1234.50"),
            (number("1.5E+3"), "decimal(12,2)", "1500.00"),
            (number("0E-8"), "decimal(12,2)", "0.00"),
            (Cell::Int(7), "decimal(12,2)", "7.00"),
            (Cell::Object(r#"{"scale":2,"value":"ATo="}"#.into()), "text", "3.14"),
            (text("AP8Q"), "bytes", "00ff10"),
            (text("0A1B2C3D-0000-4000-8000-00000000ABCD"), "uuid", "0a1b2c3d-0000-4000-8000-00000000abcd"),
            (text("-_8="), "bytes", "fbff"),
            (text("ChssPQAAQACAAAAAAACrzQ=="), "uuid", "0a1b2c3d-0000-4000-8000-00000000abcd"),
            (Cell::Int(-1), "unsigned", "18446744073709551615"),
            (Cell::Int(253_402_300_799_999_999), "timestamp_us", "9999-12-31T23:59:59.999999Z"),
            (text("9999-12-31T23:59:59.000000Z"), "timestamptz", "9999-12-31T23:59:59Z"),
            (Cell::Int(9_223_372_036_825_200_000), "timestamp_us", "infinity"),
            (Cell::Int(i64::MIN), "timestamp_us", "-infinity"),
            (text("+292278994-08-16T23:00:00Z"), "timestamp_us", "infinity"),
            (text("-infinity"), "timestamptz", "-infinity"),
            (Cell::Int(20516), "date", "2026-03-04"),
            (Cell::Int(-1), "date", "1969-12-31"),
            (Cell::Int(18_367_000_089), "time_us", "05:06:07.000089"),
            (Cell::Int(1_772_600_767_000_089), "timestamp_us", "2026-03-04T05:06:07.000089Z"),
            (Cell::Int(1_772_600_767_000), "timestamp_ms", "2026-03-04T05:06:07Z"),
            (text("2026-03-04T05:06:07.500000+02:00"), "timestamptz", "2026-03-04T03:06:07.5Z"),
            (Cell::Int(1), "boolean", "true"),
            (Cell::Bool(false), "text", "false"),
        ] {
            assert_eq!(printed(cell.clone(), kind).as_deref(), Some(expected), "{cell:?} as {kind}");
        }
    }

    #[test]
    fn cell_with_no_agreed_form_is_not_printed() {
        for (cell, kind) in [
            (Cell::Number("1.5".into()), "text"),
            (Cell::Number("1.505".into()), "decimal(12,2)"),
            (Cell::Number("1e999999999".into()), "decimal(12,2)"),
            (Cell::Text("not base64!".into()), "bytes"),
            (Cell::Int(-800_000), "date"),
            (Cell::Int(i64::MAX), "date"),
            (Cell::Int(86_400_001), "time_ms"),
            (Cell::Other, "text"),
        ] {
            assert_eq!(printed(cell.clone(), kind), None, "{cell:?} as {kind}");
        }
    }
}
