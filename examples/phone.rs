//! A bridge from phone calls to a voice agent, which records each call on two tracks.
//!
//! It needs `OPENAI_API_KEY` and `PCMFLOW_SECRET`, and a proxy that takes Twilio's `wss://` to port 7300.
//! An argument names another endpoint for the agent.

use std::time::{Duration, SystemTime};

use pcmflow::{Feed, FileWriter, Format, PhoneCall, Realtime, RealtimeBuilder, Relay, Role, Token};
use serde_json::json;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let variable = |name| std::env::var(name).map_err(|_| format!("{name} is not set"));
    let (key, secret) = (variable("OPENAI_API_KEY")?, variable("PCMFLOW_SECRET")?);
    let url = std::env::args().nth(1).unwrap_or("wss://api.openai.com/v1/realtime".into());
    let agent = Realtime::builder("gpt-realtime").key(key).url(url);

    let token = Token::new("agent", Role::Both).valid_for(Duration::from_secs(86_400)).sign(&secret)?;
    let relay = Relay::builder().secret(secret).start().await?;
    let mut calls = relay.answer("agent", Format::new(24_000, 1)?)?;
    relay.listen("127.0.0.1:7300").await?;
    println!(
        r#"Answer calls with this TwiML:
<Response><Connect><Stream url="wss://YOUR-HOST/twilio/agent">
  <Parameter name="token" value="{token}"/>
</Stream></Connect></Response>"#
    );

    while let Some(call) = calls.next().await {
        let path = format!("call-{}.wav", SystemTime::UNIX_EPOCH.elapsed()?.as_micros());
        let agent = agent.clone();
        tokio::spawn(async move {
            match serve(call, agent, &path).await {
                Ok(()) => println!("recorded {path}"),
                Err(error) => eprintln!("{path}: {error}"),
            }
        });
    }
    Ok(())
}

async fn serve(mut call: PhoneCall, agent: RealtimeBuilder, path: &str) -> pcmflow::Result<()> {
    let (mut both_sides, mut file) = (call.two_track(), FileWriter::create(path, Format::new(8_000, 2)?)?);
    let (agent, _events) = agent.connect(call.voice).await?;
    agent.send(json!({"type": "response.create", "response": {"instructions": "Greet the caller."}})).await?;
    let talking = async move {
        while let Some(chunk) = call.caller.next().await {
            agent.append(chunk).await?;
        }
        Ok(())
    };
    let recording = async {
        while let Some(chunk) = both_sides.next().await {
            file.feed(chunk).await?;
        }
        file.finish().await
    };
    let (talked, recorded) = tokio::join!(talking, recording);
    recorded.and(talked)
}
