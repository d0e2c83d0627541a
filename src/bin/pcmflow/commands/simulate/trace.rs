//! Reading a trace: one line for each packet, with its delay in milliseconds or `lost`.

use std::{path::Path, time::Duration};

use crate::shared::{
    failure::{Failure, Outcome},
    text,
};

const LONGEST_MS: f64 = 600_000.0;

pub fn read(path: &Path) -> Outcome<Vec<Option<Duration>>> {
    parse(&text::read(path)?).map_err(|cause| Failure::of_file(path, cause))
}

fn parse(text: &str) -> Result<Vec<Option<Duration>>, String> {
    let mut trace = Vec::new();
    for (index, line) in text.lines().enumerate() {
        // A spreadsheet may quote a cell, and follow it with empty ones.
        let is_filler = |letter: char| letter.is_whitespace() || "\",;\u{feff}\u{1a}".contains(letter);
        let entry = line
            .split('#')
            .next()
            .unwrap_or_default()
            .trim_end_matches(is_filler)
            .trim_start_matches(|letter| is_filler(letter) && !",;".contains(letter));
        match entry.parse::<f64>() {
            _ if entry.is_empty() => {}
            _ if entry.eq_ignore_ascii_case("lost") => trace.push(None),
            Ok(delay) if (0.0..=LONGEST_MS).contains(&delay) => {
                trace.push(Some(Duration::from_nanos((delay * 1e6).round() as u64)))
            }
            _ => {
                let hint = if entry.contains(',') {
                    "; write decimals with a point, and one packet to a line"
                } else {
                    ""
                };
                return Err(format!(
                    "line {}: {:?} is neither a delay of 0 to {LONGEST_MS} ms nor `lost`{hint}",
                    index + 1,
                    &entry[..entry.floor_char_boundary(40)]
                ));
            }
        }
    }
    if trace.is_empty() { Err("it lists no packets".into()) } else { Ok(trace) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_blank_lines_and_a_spreadsheets_quotes_change_nothing() {
        let expected = [Some(Duration::from_micros(1_500)), None, Some(Duration::from_millis(20))];
        assert_eq!(parse("# ms\n 1.5 \n\n\"LOST\";;\n2e1 # calm\n"), Ok(expected.into()));
    }

    #[test]
    fn what_could_be_misread_is_refused_by_line() {
        assert!(parse("1\n1,5").unwrap_err().starts_with("line 2: \"1,5\""));
        assert!(["delay\n1", "-3", "NaN", "inf", "1 2", ",5", ""].iter().all(|text| parse(text).is_err()));
    }
}
