//! Plays with back-pressure and without, then interrupts a sound and learns how much was heard.

use std::{f32::consts::TAU, time::Duration};

use pcmflow::{Engine, Feed, Format};

const RATE: u32 = 24_000;

fn tone(hertz: f32, seconds: u32) -> Vec<f32> {
    (0..RATE * seconds).map(|frame| 0.2 * (TAU * hertz * frame as f32 / RATE as f32).sin()).collect()
}

#[tokio::main]
async fn main() -> pcmflow::Result<()> {
    let format = Format::new(RATE, 1)?;
    let mut player = Engine::open()?.player(format)?;

    // `feed` waits for room, so the source never gets far ahead of the speaker.
    for chunk in tone(330.0, 1).chunks(480) {
        player.feed(chunk).await?;
    }
    player.drain().await?;

    // `push` returns at once, however much it is given.
    let start = player.mark();
    player.push(tone(440.0, 10))?;
    tokio::time::sleep(Duration::from_millis(700)).await;

    let cut = player.control().clear().await;
    println!("{:?} of the second tone was heard", format.duration(cut.heard_since(&start)));
    Ok(())
}
