//! The service's end of a Realtime session, which a test scripts. It refuses what the service does.

use std::{
    collections::HashMap,
    io::Write,
    process::{Command, Stdio},
};

use base64::{Engine as _, prelude::BASE64_STANDARD};
use futures_util::SinkExt;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::{
    Message,
    handshake::server::{Callback, ErrorResponse, Request, Response},
    http,
};

use crate::{common::*, rig::Bare};

pub const KEY: &str = "sk-test";
pub const MODEL: &str = "gpt-realtime";

#[derive(Debug)]
pub struct Door(TcpListener);

impl Door {
    pub async fn open() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub fn url(&self) -> String {
        format!("ws://{}/v1/realtime", self.0.local_addr().unwrap())
    }

    pub async fn accept(&self) -> Option<Service> {
        let socket =
            tokio_tungstenite::accept_hdr_async(self.0.accept().await.unwrap().0, self).await.ok()?;
        socket.get_ref().set_nodelay(true).unwrap();
        let mut service =
            Service { socket: Bare(socket), items: HashMap::new(), active: None, log: Vec::new() };
        let pcm = json!({"format": {"type": "audio/pcm", "rate": 24000}});
        service
            .send(
                "session.created",
                json!({"session": {"type": "realtime", "audio": {"input": pcm, "output": pcm}}}),
            )
            .await;
        Some(service)
    }
}

impl Callback for &Door {
    fn on_request(self, request: &Request, response: Response) -> Result<Response, ErrorResponse> {
        let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        let (status, message) = if header("authorization") != Some(&format!("Bearer {KEY}")) {
            (401, format!("Incorrect API key provided: {}", header("authorization").unwrap_or_default()))
        } else if header("openai-beta").or(header("sec-websocket-protocol")).is_some() {
            (400, "The beta interface is gone".into())
        } else if request.uri() != &format!("/v1/realtime?model={MODEL}")[..] {
            (404, format!("There is nothing at {}", request.uri()))
        } else {
            return Ok(response);
        };
        let body = json!({"error": {"message": message}}).to_string();
        Err(http::Response::builder()
            .status(status)
            .header("content-length", body.len())
            .body(Some(body))
            .unwrap())
    }
}

#[derive(Debug)]
pub struct Service {
    pub socket: Bare,
    /// The frames of each assistant item in the conversation.
    pub items: HashMap<String, u64>,
    active: Option<String>,
    /// Every event so far, and who sent it.
    log: Vec<(&'static str, Value)>,
}

impl Service {
    pub async fn send(&mut self, kind: &str, mut event: Value) {
        (event["type"], event["event_id"]) = (kind.into(), format!("event_{}", self.log.len()).into());
        self.socket.0.send(event.to_string().into()).await.unwrap();
        self.log.push(("server", event));
    }

    pub async fn begin(&mut self, response: &str) {
        self.active = Some(response.into());
        self.send("response.created", json!({"response": {"id": response, "conversation_id": "conv_1"}}))
            .await;
    }

    pub async fn delta(&mut self, response: &str, item: &str, samples: &[i16]) {
        *self.items.entry(item.into()).or_default() += samples.len() as u64;
        let delta = BASE64_STANDARD.encode(to_bytes(samples));
        let event = json!({"response_id": response, "item_id": item, "output_index": 0, "content_index": 0, "delta": delta});
        self.send("response.output_audio.delta", event).await;
    }

    pub async fn end(&mut self, response: &str, status: &str) {
        self.active.take_if(|active| active == response);
        self.send("response.done", json!({"response": {"id": response, "status": status}})).await;
    }

    /// The service cancels its response itself.
    pub async fn hear_speech(&mut self) {
        self.active = None;
        self.send("input_audio_buffer.speech_started", json!({"audio_start_ms": 0, "item_id": "user_1"}))
            .await;
    }

    /// The client's next event, which must be one that the service takes. `None` once it has closed.
    pub async fn receive(&mut self) -> Option<Value> {
        let event = match self.socket.receive().await {
            Message::Text(text) => serde_json::from_str(&text).unwrap(),
            Message::Close(_) => return None,
            other => panic!("the service takes only text, not {other:?}"),
        };
        assert_eq!(self.take(&event), Ok(()), "{event}");
        self.log.push(("client", event.clone()));
        Some(event)
    }

    pub fn take(&mut self, event: &Value) -> Result<(), &'static str> {
        let item = event["item_id"].as_str().unwrap_or_default();
        match event["type"].as_str().unwrap_or_default() {
            "input_audio_buffer.append" => {
                let audio = event["audio"].as_str().and_then(|audio| BASE64_STANDARD.decode(audio).ok());
                audio
                    .filter(|audio| (1..15 << 20).contains(&audio.len()) && audio.len() % 2 == 0)
                    .ok_or("invalid audio")?;
            }
            "conversation.item.truncate" => {
                let frames =
                    self.items.get_mut(item).filter(|_| event["content_index"] == 0).ok_or("no such item")?;
                let end =
                    event["audio_end_ms"].as_u64().filter(|&end| end > 0).ok_or("invalid audio_end_ms")?;
                *frames = Some(24 * end).filter(|end| end <= frames).ok_or("the audio is already shorter")?;
            }
            "conversation.item.delete" => drop(self.items.remove(item).ok_or("no such item")?),
            "response.cancel" => {
                drop(self.active.take_if(|id| event["response_id"] == **id).ok_or("no active response")?)
            }
            "response.create" if self.active.is_some() => return Err("a response is in progress"),
            "session.update" if event["session"]["type"] != "realtime" => {
                return Err("session.type is missing");
            }
            "response.create" | "session.update" | "input_audio_buffer.clear" => {}
            _ => return Err("unknown event"),
        }
        Ok(())
    }

    /// Holds the events of both sides to the types of OpenAI's Python package, and returns what is wrong.
    pub fn validate(&self, more: &[(&'static str, Value)]) -> Vec<String> {
        let mut python = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.venv/bin/python"));
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/net/validate_events.py"));
        let mut python = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        python
            .stdin
            .take()
            .unwrap()
            .write_all(json!([&self.log, more].concat()).to_string().as_bytes())
            .unwrap();
        let output = python.wait_with_output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
    }
}
