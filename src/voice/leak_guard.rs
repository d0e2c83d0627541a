//! Holds down the short bursts of echo that get past AEC3, which a speech detector takes for a person.
//!
//! Echo that is left after subtraction stands in a steady ratio to the echo that was subtracted.
//! The guard learns that ratio, and lets the microphone through only when clearly more is left.
//! It works in blocks of 4 ms, on mean squares of 16-bit samples.

use sonora_aec3::{block::Block, common::BLOCK_SIZE};

/// By how much the ratio must exceed the usual one to mean a person.
const MARGIN_DB: f32 = 4.0;
/// The guard stays open for 200 ms after it last heard the person.
const OPEN_BLOCKS: u32 = 50;
/// For the speaker's first second of sound the estimate of the echo cannot be trusted.
const WARM_UP_BLOCKS: u32 = 250;
/// -40 dBFS.
const AUDIBLE: f32 = 1e5;
/// Steps up are ten times those down, so the usual ratio settles where one block in eleven exceeds it.
const UP_PER_DOWN: f32 = 10.0;
const FIRST_STEP_DB: f32 = 0.05;
const LAST_STEP_DB: f32 = 0.015;

pub(super) struct LeakGuard {
    /// What the filter subtracted, decaying as a room does.
    echo: f32,
    /// What was left after subtraction.
    left: f32,
    noise: f32,
    usual_db: f32,
    step_db: f32,
    audible_blocks: u32,
    /// During the warm-up, only what is louder than this recent peak of the speaker can be a person.
    speaker_peak: f32,
    open_blocks: u32,
    gain: f32,
}

impl LeakGuard {
    pub fn new() -> Self {
        Self {
            echo: 0.0,
            left: 0.0,
            noise: f32::MAX,
            usual_db: 10.0,
            step_db: FIRST_STEP_DB,
            audible_blocks: 0,
            speaker_peak: 0.0,
            open_blocks: 0,
            gain: 1.0,
        }
    }

    /// `subtracted` is `picked_up` after AEC3's linear filter, and `cleaned` after its suppressor too.
    pub fn apply(&mut self, played: &Block, picked_up: &Block, subtracted: &Block, cleaned: &mut Block) {
        self.measure(played, picked_up, subtracted);
        self.decide();
        // Closed, the guard keeps the room's noise, so that the line does not sound dead.
        let target = if self.open_blocks > 0 {
            1.0
        } else {
            (4.0 * self.noise / (power(lowest_band(cleaned)) + 1e-9)).sqrt().min(1.0)
        };
        for band in 0..cleaned.num_bands() {
            for channel in 0..cleaned.num_channels() {
                for (done, sample) in (1u8..).zip(cleaned.view_mut(band, channel)) {
                    *sample *= self.gain + (target - self.gain) * f32::from(done) / BLOCK_SIZE as f32;
                }
            }
        }
        self.gain = target;
    }

    fn measure(&mut self, played: &Block, picked_up: &Block, subtracted: &Block) {
        let estimate =
            lowest_band(picked_up).zip(lowest_band(subtracted)).map(|(before, after)| before - after);
        self.echo = power(estimate).max(self.echo * 0.9);
        self.left += 0.25 * (power(lowest_band(subtracted)) - self.left);
        self.noise = (self.noise * 1.003).min(self.left.max(1.0));
        let speaker = power(lowest_band(played));
        self.audible_blocks = self.audible_blocks.saturating_add((speaker > AUDIBLE).into());
        self.speaker_peak =
            if self.audible_blocks < WARM_UP_BLOCKS { speaker.max(self.speaker_peak * 0.98) } else { 0.0 };
    }

    fn decide(&mut self) {
        let ratio_db = 10.0 * (self.left / (self.echo + 1e-3)).max(1e-9).log10();
        if ratio_db <= self.usual_db + MARGIN_DB || self.left <= self.speaker_peak {
            self.open_blocks = self.open_blocks.saturating_sub(1);
        } else if self.left > 8.0 * self.noise {
            self.open_blocks = OPEN_BLOCKS;
        }
        let is_echo_alone = self.open_blocks == 0 && self.echo > 100.0 * self.noise;
        if is_echo_alone {
            self.usual_db += self.step_db * if ratio_db > self.usual_db { UP_PER_DOWN } else { -1.0 };
            self.step_db += (LAST_STEP_DB - self.step_db) / 500.0;
        }
    }
}

/// The samples below 8 kHz, of all channels.
fn lowest_band(block: &Block) -> impl Iterator<Item = f32> {
    (0..block.num_channels()).flat_map(|channel| block.view(0, channel).iter().copied())
}

fn power(samples: impl Iterator<Item = f32>) -> f32 {
    let (count, sum) = samples.fold((0.0, 0.0), |(count, sum), sample| (count + 1.0, sum + sample * sample));
    sum / count
}
