//! M3U, however it was saved.

use std::io::Read;

use super::{MediaItem, order::MOST_ITEMS};
use crate::{
    error::{Error, Result, ensure, error},
    file::text_of,
    source::Source,
};

const LARGEST: u64 = 16 << 20;

pub(super) fn read(source: &Source) -> Result<Vec<MediaItem>> {
    let (stream, mut bytes) = (source.open(0).map_err(Error::of_io)?, Vec::new());
    let too_large = || error!(Limit, "the playlist is over the limit of 16 MiB");
    if stream.length() > Some(LARGEST) {
        return Err(too_large());
    }
    // A radio stream may go by a playlist's name, and would take many minutes to reach the limit.
    let mut stream = stream.take(4_096);
    stream.read_to_end(&mut bytes).map_err(Error::of_io)?;
    let is_text = utf16(&bytes).is_some() || !bytes.iter().any(|byte| matches!(byte, 0..=8));
    ensure!(is_text, InvalidAudio, "it is no playlist, since it is not text");
    stream.set_limit(LARGEST + 1 - bytes.len() as u64);
    stream.read_to_end(&mut bytes).map_err(Error::of_io)?;
    if bytes.len() as u64 > LARGEST {
        return Err(too_large());
    }
    let bytes = utf16(&bytes).map_or(bytes, String::into_bytes);

    let (mut items, mut title) = (Vec::new(), None);
    // Line by line, since lists that were joined may differ in encoding and each have a mark.
    for line in bytes.split(|byte| b"\r\n".contains(byte)) {
        let line = text_of(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line));
        let line = line.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{1a}');
        let is_hls = ["#EXT-X-TARGETDURATION", "#EXT-X-STREAM-INF"].iter().any(|tag| line.starts_with(tag));
        ensure!(!is_hls, Unsupported, "it is an HLS playlist, which cannot be played");
        if let Some(info) = line.strip_prefix("#EXTINF:") {
            title = title_in(info);
        } else if !line.is_empty() && !line.starts_with('#') {
            ensure!(items.len() < MOST_ITEMS, Limit, "the playlist has over {MOST_ITEMS} items");
            let refused = || {
                Source::broken(
                    &Source::from(line).name(),
                    error!(Denied, "{} may not refer to it", source.name()),
                )
            };
            let item = MediaItem::new(source.resolve(line).unwrap_or_else(refused));
            items.push(title.take().into_iter().fold(item, MediaItem::title));
        }
    }
    Ok(items)
}

/// What follows the first comma that is not in quotes.
fn title_in(info: &str) -> Option<String> {
    let mut is_quoted = false;
    let (_, title) = info.split_once(|letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    })?;
    Some(title.trim().to_owned()).filter(|title| !title.is_empty())
}

fn utf16(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, 1..=0xFF, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, 0, 1..=0xFF, ..] => u16::from_be_bytes,
        _ => return None,
    };
    Some(String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()))
}
