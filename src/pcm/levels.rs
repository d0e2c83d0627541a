use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Format, kernels::Energy};

const WINDOW_MS: u64 = 50;

/// How loud the last 50 ms were, over all channels. Full scale is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Levels {
    /// The largest magnitude of any sample.
    pub peak: f32,
    /// The root of the mean square.
    pub rms: f32,
}

/// [`Levels`] in one atomic, so that both numbers come from the same window.
#[derive(Debug, Default)]
pub(crate) struct SharedLevels(AtomicU64);

impl SharedLevels {
    pub fn get(&self) -> Levels {
        let [peak, rms] = bytemuck::cast(self.0.load(Relaxed));
        Levels { peak, rms }
    }

    pub fn set(&self, levels: Levels) {
        self.0.store(bytemuck::cast([levels.peak, levels.rms]), Relaxed);
    }
}

/// Gathers energy into windows.
pub(crate) struct Meter {
    window: usize,
    samples: usize,
    energy: Energy,
}

impl Meter {
    pub fn new(format: Format) -> Self {
        Self { window: format.millis(WINDOW_MS) * format.channels(), samples: 0, energy: Energy::default() }
    }

    pub fn add(&mut self, energy: Energy, samples: usize, levels: &SharedLevels) {
        self.energy.peak = self.energy.peak.max(energy.peak);
        self.energy.squares += energy.squares;
        self.samples += samples;
        if self.samples >= self.window {
            let Energy { peak, squares } = std::mem::take(&mut self.energy);
            levels.set(Levels { peak, rms: (squares / std::mem::take(&mut self.samples) as f32).sqrt() });
        }
    }
}
