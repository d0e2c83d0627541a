//! Measuring how much faster the sender's clock runs than the device's.
//!
//! The quickest packet of each second shows the transit time without its jitter. If that creeps, the
//! clocks differ. A slow PI loop turns the creep into the speed at which the stream is played, and
//! since transit is measured on that corrected clock, the loop is closed.

const BLOCK_SECONDS: f64 = 1.0;
/// A larger change from one block to the next is a new route or an xrun, not drift.
const LARGEST_CREEP: f64 = 0.0015;
/// The loop is critically damped at this many radians a second, and settles in about two minutes.
const PACE: f64 = 0.05;
const WIDEST_DRIFT: f64 = 1e-3;
/// Until transit has crept this far the stream is not resampled, and PCM passes bit for bit.
const NOTICEABLE_CREEP: f64 = 0.0008;

#[derive(Default)]
pub(super) struct Drift {
    block_end: Option<f64>,
    quickest: Option<f64>,
    previous_quickest: Option<f64>,
    /// How far transit has fallen in all.
    creep: f64,
    integral: f64,
    is_noticed: bool,
}

impl Drift {
    pub fn observe(&mut self, transit: f64, clock: f64) {
        if clock >= *self.block_end.get_or_insert(clock + BLOCK_SECONDS) {
            self.close_block();
            self.block_end = Some(clock + BLOCK_SECONDS);
        }
        self.quickest = Some(self.quickest.map_or(transit, |quickest| quickest.min(transit)));
    }

    /// Transit times before and after this cannot be compared.
    pub fn interrupt(&mut self) {
        (self.block_end, self.quickest, self.previous_quickest) = (None, None, None);
    }

    fn close_block(&mut self) {
        let quickest = self.quickest.take();
        if let Some(fall) = self.previous_quickest.zip(quickest).map(|(before, now)| before - now) {
            self.creep += if fall.abs() < LARGEST_CREEP { fall } else { 0.0 };
        }
        self.previous_quickest = quickest;
        self.is_noticed |= self.creep.abs() > NOTICEABLE_CREEP;
        if self.is_noticed {
            let step = PACE * PACE * self.creep * BLOCK_SECONDS;
            self.integral = (self.integral + step).clamp(-WIDEST_DRIFT, WIDEST_DRIFT);
            self.creep = self.creep.clamp(-WIDEST_DRIFT / PACE, WIDEST_DRIFT / PACE);
        }
    }

    /// The sender's excess speed, as a fraction.
    pub fn estimate(&self) -> f64 {
        self.integral
    }

    /// The excess speed to play at, once there is any need.
    pub fn correction(&self) -> Option<f64> {
        self.is_noticed.then(|| (self.integral + 2.0 * PACE * self.creep).clamp(-WIDEST_DRIFT, WIDEST_DRIFT))
    }
}
