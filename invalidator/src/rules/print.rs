//! Prints a cell as an application would.

use std::io::Write;

use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_schemas::config::{ColumnType, TimeUnit};
use jiff::{SignedDuration, Timestamp, civil};
use num_bigint::BigInt;

use crate::decode::Cell;

/// No key is longer, and printing a huge number takes quadratic time.
const MAX_DIGITS: usize = 1024;

/// Appends to `out`, or returns nothing if the cell cannot be of that type.
pub fn print(cell: &Cell<'_>, kind: ColumnType, out: &mut Vec<u8>) -> Option<()> {
    match (kind, cell) {
        (ColumnType::Plain, Cell::Text(text)) => out.write_all(text.as_bytes()),
        (ColumnType::Plain, Cell::Int(number)) => out.write_all(itoa::Buffer::new().format(*number).as_bytes()),
        (ColumnType::Plain, Cell::Number(text)) if is_digits(text.trim_start_matches('-')) => {
            out.write_all(text.as_bytes())
        }
        (ColumnType::Plain | ColumnType::Boolean, Cell::Bool(flag)) => write!(out, "{flag}"),
        (ColumnType::Boolean, Cell::Int(number @ (0 | 1))) => write!(out, "{}", *number == 1),
        (ColumnType::Plain | ColumnType::Decimal { .. }, Cell::Object(_) | Cell::Record(..)) => {
            write!(out, "{}", variable_decimal(cell)?)
        }
        (ColumnType::Bytes, Cell::Bytes(bytes)) => hex(bytes, out),
        (ColumnType::Decimal { scale }, Cell::Bytes(bytes)) => write!(out, "{}", decimal(bytes, scale)?),
        (ColumnType::Uuid, Cell::Text(text)) => write!(out, "{}", text.to_ascii_lowercase()),
        (ColumnType::Bytes, Cell::Text(text)) => hex(&STANDARD.decode(text.as_bytes()).ok()?, out),
        (ColumnType::Decimal { scale }, Cell::Int(number)) => write!(out, "{}", rescale(&number.to_string(), scale)?),
        (ColumnType::Decimal { scale }, Cell::Number(text)) => write!(out, "{}", rescale(text, scale)?),
        (ColumnType::Decimal { scale }, Cell::Text(text)) => match STANDARD.decode(text.as_bytes()) {
            Ok(bytes) => write!(out, "{}", decimal(&bytes, scale)?),
            Err(_) => write!(out, "{}", rescale(text, scale)?),
        },
        (ColumnType::Date, Cell::Int(days)) => {
            write!(
                out,
                "{}",
                civil::date(1970, 1, 1).checked_add(SignedDuration::from_secs(days.checked_mul(86_400)?)).ok()?
            )
        }
        (ColumnType::Date, Cell::Text(text)) => {
            write!(out, "{}", text.trim_end_matches('Z').parse::<civil::Date>().ok()?)
        }
        (ColumnType::Time(unit), Cell::Int(count)) => {
            write!(out, "{}", civil::Time::midnight().checked_add(span(*count, unit)).ok()?)
        }
        (ColumnType::Time(_), Cell::Text(text)) => {
            write!(out, "{}", text.trim_end_matches('Z').parse::<civil::Time>().ok()?)
        }
        (ColumnType::Timestamp(unit), Cell::Int(count)) => {
            write!(out, "{}", Timestamp::from_duration(span(*count, unit)).ok()?)
        }
        (ColumnType::Timestamp(_), Cell::Text(text)) => write!(out, "{}", text.parse::<Timestamp>().ok()?),
        _ => return None,
    }
    .ok()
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
    match row.get("value")? {
        Cell::Bytes(bytes) => decimal(bytes, scale),
        other => decimal(&STANDARD.decode(other.text()?).ok()?, scale),
    }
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
        print(&cell, kind.parse().unwrap(), &mut out).map(|()| String::from_utf8(out).unwrap())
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
            (Cell::Text("infinity".into()), "timestamptz"),
            (Cell::Int(i64::MAX), "date"),
            (Cell::Int(86_400_001), "time_ms"),
            (Cell::Other, "text"),
        ] {
            assert_eq!(printed(cell.clone(), kind), None, "{cell:?} as {kind}");
        }
    }
}
