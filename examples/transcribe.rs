//! Streams speech, and no silence, to a speech-to-text socket, and prints what it answers.
//!
//! The argument is the URL of a service that takes 16 kHz mono s16 in binary messages.

use futures_util::{SinkExt, StreamExt};
use pcmflow::{Encoding, Engine, Format, SpeechDetector, SpeechEvent};
use tokio_tungstenite::tungstenite::Message;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the service's ws:// URL")?;
    let (mut service, _) = tokio_tungstenite::connect_async(url).await?;

    let format = Format::new(16_000, 1)?;
    let mut microphone = Engine::open()?.recorder(format).suppress_noise().control_gain().start::<i16>()?;
    let mut detector = SpeechDetector::builder(format).start::<i16>()?;
    loop {
        tokio::select! {
            Some(chunk) = microphone.next() => for event in detector.detect(chunk)? {
                match event {
                    // This begins 300 ms before the speech and ends 500 ms after it.
                    SpeechEvent::Audio(speech) => service.send(speech.to_bytes(Encoding::S16).into()).await?,
                    SpeechEvent::Ended { position, .. } => eprintln!("(a pause at {:.1?})", format.duration(position)),
                    _ => {}
                }
            },
            answer = service.next() => match answer.transpose()? {
                Some(Message::Text(text)) => println!("{text}"),
                Some(_) => {}
                None => return Ok(()),
            },
        }
    }
}
