//! Records five seconds as a stream of 20 ms chunks, and shows how loud each is.

use std::time::Duration;

use pcmflow::{Engine, Format};

#[tokio::main]
async fn main() -> pcmflow::Result<()> {
    let format = Format::new(16_000, 1)?;
    let mut microphone = Engine::open()?.recorder(format).chunk(Duration::from_millis(20)).start::<i16>()?;

    while let Some(chunk) = microphone.next().await {
        let time = format.duration(chunk.position());
        let peak = chunk.samples().iter().map(|sample| sample.unsigned_abs()).max().unwrap_or(0);
        println!("{:5.2} s {}", time.as_secs_f32(), "#".repeat(usize::from(peak / 512)));
        if time >= Duration::from_secs(5) {
            microphone.control().stop();
        }
    }
    Ok(())
}
