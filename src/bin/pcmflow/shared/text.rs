//! Text files, however an editor saved them.

use std::{fs::File, io::Read, path::Path};

use super::failure::{Failure, Outcome};

const LARGEST: u64 = 32 << 20;

pub fn read_bytes(path: &Path) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes))
        .map_err(|cause| Failure::of_file(path, cause))?;
    if bytes.len() as u64 > LARGEST {
        Err(Failure::of_file(path, "it is over the limit of 32 MiB"))
    } else {
        Ok(bytes)
    }
}

/// Reads UTF-8 or UTF-16, without a byte-order mark and with `\n` for every kind of line end.
pub fn read(path: &Path) -> Outcome<String> {
    let bytes = read_bytes(path)?;
    Ok(utf16(&bytes)
        .unwrap_or_else(|| String::from_utf8_lossy(&bytes).into())
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// The text, if the bytes begin as UTF-16 does: with its mark, or with two ASCII letters.
pub fn utf16(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..0x80, 0, 1..0x80, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..0x80, 0, 1..0x80, ..] => u16::from_be_bytes,
        _ => return None,
    };
    String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
}
