//! A source around another, and the choice between the copy and the origin.

use std::{
    fmt,
    io::{self, Read},
    ops::Range,
    sync::{Arc, Mutex, mpsc},
    time::{Duration, Instant, SystemTime},
};

use super::{
    blob::Blob,
    index::{Form, Record},
    key,
    store::Store,
};
use crate::{
    error::{Error, Result, ensure, error},
    file::{hls, is_text, playlist_text},
    ring::lock,
    source::{ByteSource, ByteStream, HttpSource, Source, Stored},
};

const LONGEST_KEY: usize = 8 << 10;
/// A copy plays if its server takes longer than this to say whether it is current.
const PATIENCE: Duration = Duration::from_secs(2);
/// After that, a stream's other parts do not ask for this long.
const RESPITE: Duration = Duration::from_secs(30);
/// A change would break off a copy with holes, so it is trusted for no longer than this.
const LONGEST_PARTIAL_TRUST: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    Offline,
    /// A copy serves while it is fresh, once it is confirmed, or if the origin cannot be reached.
    Usual,
    /// It serves once it is confirmed, and what cannot be kept is an error.
    Download,
    /// Nothing is read from the cache or kept.
    Direct,
}

/// What a playlist has learnt, for its parts.
#[derive(Default)]
struct Findings {
    /// A snapshot of a live stream is played whole or not at all.
    policy: Option<Policy>,
    unreachable_at: Option<Instant>,
}

/// A source that reads through a [`Cache`](crate::Cache). It converts to a [`Source`].
///
/// It fetches what is read, and keeps it. If the cache fails, it reads from the origin, and
/// [`Cache::stats`](crate::Cache::stats) says so.
#[derive(Clone)]
#[must_use]
pub struct CachedSource {
    pub(super) store: Arc<Store>,
    pub(super) origin: Source,
    /// Empty if it has none.
    key: String,
    part: String,
    /// The pairs in the query of a URL that has its own key.
    signature: Arc<[String]>,
    pub(super) policy: Policy,
    fresh_for: Option<Duration>,
    findings: Arc<Mutex<Findings>>,
}

enum Found {
    Copy(Arc<Blob>),
    /// From the origin's start.
    Stream(ByteStream),
}

impl CachedSource {
    pub(super) fn new(store: Arc<Store>, origin: Source) -> Self {
        let key =
            origin.as_http().and_then(HttpSource::url).map(|url| key::redact(url, &[])).unwrap_or_default();
        let (part, signature, findings) = Default::default();
        Self { store, origin, key, part, signature, policy: Policy::Usual, fresh_for: None, findings }
    }

    /// Keeps it under this key in place of its URL, as a signed URL needs. The key is stored as it is, so it
    /// must hold no secret. The URL is not stored.
    pub fn with_key(self, key: impl Into<String>) -> Self {
        let query = self.url().and_then(|url| url.query()).unwrap_or_default();
        Self { key: key.into(), signature: query.split('&').map(String::from).collect(), ..self }
    }

    /// Never uses the network. What is not in the cache is an error.
    pub fn offline(self) -> Self {
        Self { policy: Policy::Offline, ..self }
    }

    /// Trusts a copy for this long before its server is asked whether it has changed. By default the server's
    /// headers decide.
    pub fn fresh_for(self, lifetime: Duration) -> Self {
        Self { fresh_for: Some(lifetime), ..self }
    }

    /// What it is kept under: by default its URL, with no password and with a hash for its query.
    pub fn key(&self) -> &str {
        &self.key
    }

    fn url(&self) -> Option<&url::Url> {
        self.origin.as_http()?.url()
    }

    /// Its URL, if that alone would fetch it and holds nothing that could be a credential.
    pub(super) fn public_url(&self) -> Option<&str> {
        let is_public = self.origin.as_http()?.is_bare() && self.url()?.as_str() == self.key;
        Some(self.key.as_str()).filter(|url| is_public && !key::may_hold_secret(url))
    }

    pub(super) fn check_key(&self) -> Result<()> {
        ensure!(!self.key.is_empty(), InvalidSetting, "it is not HTTP, so it needs a key");
        ensure!(self.key.len() <= LONGEST_KEY, Limit, "its key is over the limit of 8 KiB");
        Ok(())
    }

    /// What names it among all others.
    pub(super) fn identity(&self) -> String {
        format!("{}\n{}", self.key, self.part)
    }

    /// Why what is being read of it is no longer kept.
    pub(super) fn refusal(&self) -> Option<Error> {
        let blob = lock(&self.store.slot(&self.key, &self.part)).upgrade();
        blob?.refusal()
    }

    fn policy(&self) -> Policy {
        lock(&self.findings).policy.filter(|_| !self.part.is_empty()).unwrap_or(self.policy)
    }

    /// What a line in it refers to: an entry of its own, or a part of this one.
    pub(super) fn child(&self, reference: &str, is_part: bool) -> Option<Self> {
        let origin = self.origin.resolve(reference)?;
        let url = origin.as_http().and_then(HttpSource::url);
        let is_redacted = url.is_some_and(key::is_redacted);
        let child = if is_part {
            let part = url.map_or_else(
                || format!("{} {reference}", self.part),
                |url| key::redact(url, &self.signature),
            );
            Self { origin, part, ..self.clone() }
        } else {
            Self { policy: self.policy, fresh_for: self.fresh_for, ..Self::new(self.store.clone(), origin) }
        };
        Some(if is_redacted { child.offline() } else { child })
    }

    fn stream(&self, offset: u64) -> Result<ByteStream> {
        let (policy, direct) = (self.policy(), || self.origin.open(offset).map_err(Error::of_io));
        if self.key.is_empty() || policy == Policy::Direct {
            ensure!(
                policy != Policy::Offline || self.origin.as_http().is_none(),
                Network,
                "it is not in the cache"
            );
            return direct();
        }
        self.check_key()?;
        let slot = self.store.slot(&self.key, &self.part);
        let mut shared = lock(&slot);
        match self.find(shared.upgrade().filter(|blob| blob.is_current()), policy)? {
            Found::Copy(blob) => {
                *shared = Arc::downgrade(&blob);
                Ok(blob.reader((policy != Policy::Offline).then(|| self.origin.clone()), offset))
            }
            Found::Stream(stream) if offset == 0 => Ok(stream),
            Found::Stream(_) => direct(),
        }
    }

    fn find(&self, open: Option<Arc<Blob>>, policy: Policy) -> Result<Found> {
        let is_open = open.is_some();
        let copy = match open.map_or_else(|| self.store.load(&self.key, &self.part), |open| Ok(Some(open))) {
            Err(cause) if policy == Policy::Usual => {
                self.store.bypass(&self.key, &cause);
                return self.origin.open(0).map(Found::Stream).map_err(Error::of_io);
            }
            copy => copy?,
        };
        match (copy, policy) {
            (None, Policy::Offline) => Err(error!(Network, "it is not in the cache")),
            (None, _) => self.begin(self.origin.open(0).map_err(Error::of_io)?),
            (Some(copy), Policy::Offline) => Ok(Found::Copy(copy)),
            (Some(copy), Policy::Usual) if copy.record.is_snapshot && self.part.is_empty() => {
                let live = self.origin.open(0);
                lock(&self.findings).policy =
                    Some(if live.is_ok() { Policy::Direct } else { Policy::Offline });
                Ok(live.map_or(Found::Copy(copy), Found::Stream))
            }
            (Some(copy), Policy::Usual) if self.trusts(&copy, is_open) => Ok(Found::Copy(copy)),
            (Some(copy), _) => self.validate(copy, policy),
        }
    }

    fn trusts(&self, copy: &Blob, is_open: bool) -> bool {
        let Record { form, version, checked, lifetime, is_downloaded, .. } = &copy.record;
        let lifetime = match self.fresh_for.unwrap_or(*lifetime) {
            _ if *form == Form::Redacted => Duration::ZERO,
            lifetime if copy.is_whole() => lifetime,
            lifetime => lifetime.min(LONGEST_PARTIAL_TRUST) * u32::from(version.is_some()),
        };
        let is_unreachable = lock(&self.findings).unreachable_at.is_some_and(|then| then.elapsed() < RESPITE);
        *is_downloaded && copy.is_whole()
            || is_open && *form == Form::Bytes
            || is_unreachable && !self.part.is_empty()
            || checked.elapsed().is_ok_and(|age| age < lifetime)
    }

    fn validate(&self, copy: Arc<Blob>, policy: Policy) -> Result<Found> {
        let Record { id, form, version, length, .. } = copy.record.clone();
        let version = version.filter(|_| form != Form::Redacted);
        let confirmed = |copy: Arc<Blob>, lifetime| {
            // A cache that cannot be written to can still be played from.
            let noted = self.store.change(|index| index.confirm(id, lifetime));
            if policy == Policy::Download { noted } else { Ok(()) }.map(|()| Found::Copy(copy))
        };
        let unconfirmed = |copy| {
            lock(&self.findings).unreachable_at = Some(Instant::now());
            Ok(Found::Copy(copy))
        };
        if let (Some(http), Some(version)) = (self.origin.as_http().cloned(), version.clone()) {
            let (sender, answer) = mpsc::channel();
            let asked =
                std::thread::Builder::new().spawn(move || sender.send(http.confirm(&version, length)));
            match asked.ok().and_then(|_| answer.recv_timeout(PATIENCE).ok()) {
                Some(Ok(Some(lifetime))) => return confirmed(copy, lifetime),
                Some(Err(_)) | None if policy == Policy::Usual => return unconfirmed(copy),
                _ => {}
            }
        }
        let stream = match self.origin.open(0) {
            Err(_) if policy == Policy::Usual => return unconfirmed(copy),
            stream => stream.map_err(Error::of_io)?,
        };
        let is_as_long = stream.length().zip(length).is_none_or(|(now, then)| now == then);
        if version.is_some() && stream.version() == version.as_deref() && is_as_long {
            let lifetime = stream.lifetime.unwrap_or_default();
            copy.adopt(stream);
            return confirmed(copy, lifetime);
        }
        let found = self.begin(stream)?;
        if matches!(found, Found::Stream(_)) && form == Form::Bytes {
            let _ = self.store.change(|index| index.drop_file(&self.key, id));
        }
        Ok(found)
    }

    /// Begins a copy of the origin's present version, if it can be kept.
    fn begin(&self, mut stream: ByteStream) -> Result<Found> {
        if stream.lifetime.is_none() {
            ensure!(self.policy != Policy::Download, Unsupported, "it is a radio stream, which has no end");
            return Ok(Found::Stream(stream));
        }
        let mut head = Vec::new();
        stream.by_ref().take(16).read_to_end(&mut head).map_err(Error::of_io)?;
        let name = self.origin.name().to_ascii_lowercase();
        let may_be_playlist = head.starts_with(b"http") || name.ends_with(".m3u") || name.ends_with(".m3u8");
        if hls::is_m3u(&head) || may_be_playlist && is_text(&head) {
            return self.begin_playlist(stream, head);
        }
        Ok(match self.create(Form::Bytes, stream.length(), Some(&stream))? {
            Some(blob) => {
                blob.adopt(stream.unread(head));
                Found::Copy(blob)
            }
            None => Found::Stream(stream.unread(head)),
        })
    }

    /// Its URLs may hold credentials, so it is read whole before any of it is kept.
    fn begin_playlist(&self, mut stream: ByteStream, mut bytes: Vec<u8>) -> Result<Found> {
        let most = if stream.length() > Some(hls::LARGEST_PLAYLIST) { 0 } else { hls::LARGEST_PLAYLIST };
        let is_whole =
            (stream.by_ref().take(most).read_to_end(&mut bytes).map_err(Error::of_io)? as u64) < most;
        let text = playlist_text(&bytes);
        if is_whole && !hls::is_live(&text) {
            let is_plain = !text.lines().any(key::may_hold_secret)
                && !self.origin.as_http().is_some_and(HttpSource::was_redirected);
            if !is_plain {
                self.keep_redacted(&text)?;
            } else if let Some(blob) = self.create(Form::Playlist, Some(bytes.len() as u64), Some(&stream))? {
                blob.fill(&bytes);
            }
        }
        Ok(Found::Stream(stream.unread(bytes)))
    }

    /// Keeps a playlist with each URL made absolute, and as the cache knows it.
    pub(super) fn keep_redacted(&self, text: &str) -> Result<()> {
        let ignored = if hls::is_hls(text) { &self.signature[..] } else { &[] };
        let text = hls::rewrite(text, |reference| {
            let redacted = self
                .origin
                .resolve(reference)
                .and_then(|child| Some(key::redact(child.as_http()?.url()?, ignored)));
            redacted.unwrap_or_else(|| {
                if key::may_hold_secret(reference) { "refused:" } else { reference }.into()
            })
        });
        let blob = self.create(Form::Redacted, Some(text.len() as u64), None)?;
        blob.inspect(|blob| blob.fill(text.as_bytes()))
            .and_then(|blob| blob.refusal())
            .filter(|_| self.policy == Policy::Download)
            .map_or(Ok(()), Err)
    }

    fn create(
        &self,
        form: Form,
        length: Option<u64>,
        stream: Option<&ByteStream>,
    ) -> Result<Option<Arc<Blob>>> {
        let record = Record {
            id: fastrand::i64(0..),
            form,
            version: stream.and_then(ByteStream::version).map(String::from),
            length,
            spans: Default::default(),
            checked: SystemTime::now(),
            lifetime: stream.and_then(|stream| stream.lifetime).unwrap_or_default(),
            is_downloaded: false,
            is_snapshot: false,
        };
        match self.store.create(&self.key, &self.part, record) {
            Err(cause) if self.policy != Policy::Download => {
                self.store.bypass(&self.key, &cause);
                Ok(None)
            }
            blob => blob.map(Some),
        }
    }
}

/// [`CachedSource`] is not itself a `ByteSource`, so that it cannot become a `Source` that knows of no cache.
struct Through(CachedSource);

impl From<CachedSource> for Source {
    fn from(source: CachedSource) -> Self {
        if source.key.is_empty() && source.origin.path().is_some() {
            source.origin
        } else {
            Self::stored(Through(source))
        }
    }
}

impl ByteSource for Through {
    fn name(&self) -> String {
        self.0.origin.name()
    }

    fn open(&self, offset: u64) -> io::Result<ByteStream> {
        Ok(self.0.stream(offset)?)
    }

    fn resolve(&self, reference: &str) -> Option<Source> {
        self.0.child(reference, false).map(Source::from)
    }
}

impl Stored for Through {
    fn part(&self, reference: &str) -> Option<Source> {
        self.0.child(reference, true).map(Source::from)
    }

    fn holds(&self, range: Option<Range<u64>>) -> bool {
        let Self(source) = self;
        let record = source.store.query(|index| index.find(&source.key, &source.part)).ok().flatten();
        let has_all =
            |Record { spans, length, .. }| range.map_or(spans.is_whole(length), |range| spans.covers(range));
        source.policy() != Policy::Direct && record.is_some_and(has_all)
    }

    fn keeps(&self) -> bool {
        !self.0.key.is_empty() && self.0.policy() == Policy::Usual
    }

    fn origin(&self) -> Source {
        self.0.origin.clone()
    }
}

impl fmt::Debug for CachedSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CachedSource").field(&self.key).finish()
    }
}
