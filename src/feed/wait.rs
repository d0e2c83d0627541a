/// The blocking twin of every `.await` in this crate. It needs no async runtime.
///
/// ```
/// use pcmflow::{Feed, Format, VirtualDevice, Wait};
///
/// let format = Format::new(16_000, 1)?;
/// let mut player = VirtualDevice::new(format).timed()?.player(format)?;
/// player.feed(&[0_i16; 160]).wait()?;
/// player.drain().wait()?;
/// assert_eq!(player.position().heard, 160);
/// # Ok::<(), pcmflow::Error>(())
/// ```
pub trait Wait: IntoFuture + Sized {
    /// Blocks this thread until the result is ready. Do not call it from async code.
    fn wait(self) -> Self::Output {
        pollster::block_on(self)
    }
}

impl<F: IntoFuture> Wait for F {}
