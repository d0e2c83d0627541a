//! G.711 companding. A byte is a sign, a 3-bit segment and a 4-bit step within the segment.

const SIGN: u8 = 0x80;
/// Shifts µ-law magnitudes so that every segment starts at a power of two.
const MULAW_BIAS: i32 = 0x84;
/// A-law inverts every other bit on the wire.
const ALAW_MASK: u8 = 0x55;

fn segment_and_step(code: u8) -> (i32, i32) {
    (i32::from(code >> 4 & 7), i32::from(code & 15))
}

pub(super) fn compress_mulaw(sample: i16) -> u8 {
    let magnitude = (i32::from(sample).abs() + MULAW_BIAS).min(0x7FFF);
    let segment = magnitude.ilog2() as i32 - 7;
    let code = (segment << 4 | magnitude >> (segment + 3) & 15) as u8;
    !(code | if sample < 0 { SIGN } else { 0 })
}

pub(super) fn expand_mulaw(byte: u8) -> i16 {
    let (segment, step) = segment_and_step(!byte);
    let magnitude = (((step << 3) + MULAW_BIAS) << segment) - MULAW_BIAS;
    (if byte & SIGN == 0 { -magnitude } else { magnitude }) as i16
}

pub(super) fn compress_alaw(sample: i16) -> u8 {
    let magnitude = i32::from(if sample < 0 { !sample } else { sample });
    let segment = (magnitude | 0x80).ilog2() as i32 - 7;
    let code = (segment << 4 | magnitude >> (segment.max(1) + 3) & 15) as u8;
    (code | if sample < 0 { 0 } else { SIGN }) ^ ALAW_MASK
}

pub(super) fn expand_alaw(byte: u8) -> i16 {
    let (segment, step) = segment_and_step(byte ^ ALAW_MASK);
    let middle = (step << 4) + 8;
    let magnitude = if segment == 0 { middle } else { (middle + 0x100) << (segment - 1) };
    (if byte & SIGN == 0 { -magnitude } else { magnitude }) as i16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_survives_a_round_trip() {
        for byte in 0..=u8::MAX {
            assert_eq!(compress_alaw(expand_alaw(byte)), byte);
            // µ-law has two zeros.
            assert_eq!(compress_mulaw(expand_mulaw(byte)), if byte == 0x7F { 0xFF } else { byte });
        }
    }

    #[test]
    fn every_sample_lands_within_half_a_step() {
        for sample in i16::MIN..=i16::MAX {
            let allowed = i32::from(sample).abs() / 31 + 8;
            for back in [expand_mulaw(compress_mulaw(sample)), expand_alaw(compress_alaw(sample))] {
                assert!((i32::from(back) - i32::from(sample)).abs() <= allowed, "{sample} became {back}");
            }
        }
    }
}
