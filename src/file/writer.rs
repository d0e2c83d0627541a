use std::{
    fs::File,
    io::{self, Seek, Write},
    path::Path,
    sync::Arc,
    task::{Wake, Waker},
    thread,
    time::Duration,
};

use super::wav;
use crate::{
    error::{Result, error},
    feed::{Control, Destination, Outlet, Queue, QueueSettings, impl_feed},
    pcm::{Encoding, Format},
};

const MOST_SAMPLES_PER_WRITE: usize = 32 << 10;

/// A [`Feed`](crate::Feed) whose audio goes to a file or a pipe, on a thread of its own.
///
/// A frame is heard when the system has taken it. Until the feed is [finished](crate::Feed::finish),
/// a WAV header says "as much as follows", so a crash loses only what was queued. Dropping the feed
/// also writes all that it accepted and completes the file, but cannot report an error.
#[derive(Debug)]
pub struct FileWriter {
    control: Control,
    /// Waited for on drop, unless it writes to something that may never take the audio.
    thread: Option<thread::JoinHandle<()>>,
}

impl_feed!(FileWriter);

impl FileWriter {
    /// Creates or replaces a 16-bit WAV file.
    pub fn create(path: impl AsRef<Path>, format: Format) -> Result<Self> {
        Self::builder(format).create(path)
    }

    /// Chooses the encoding and the container.
    pub fn builder(format: Format) -> FileWriterBuilder {
        FileWriterBuilder { format, encoding: Encoding::S16, is_raw: false, queue: QueueSettings::default() }
    }
}

impl Drop for FileWriter {
    fn drop(&mut self) {
        self.control.resume();
        self.control.queue.begin_finishing();
        self.thread.take().map(thread::JoinHandle::join);
    }
}

/// Settings for a [`FileWriter`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct FileWriterBuilder {
    format: Format,
    encoding: Encoding,
    is_raw: bool,
    queue: QueueSettings,
}

impl FileWriterBuilder {
    /// How samples are stored. The default is 16-bit.
    pub fn encoding(self, encoding: Encoding) -> Self {
        Self { encoding, ..self }
    }

    /// Writes bare samples, with no WAV header.
    pub fn raw(self) -> Self {
        Self { is_raw: true, ..self }
    }

    /// How far `feed` may run ahead of what has been written, up to 60 s. The default is 200 ms.
    pub fn capacity(mut self, capacity: Duration) -> Self {
        self.queue.capacity = capacity;
        self
    }

    /// How much audio `push` may queue. The default is ten minutes.
    pub fn push_limit(mut self, limit: Duration) -> Self {
        self.queue.push_limit = limit;
        self
    }

    /// Creates or replaces a file.
    pub fn create(self, path: impl AsRef<Path>) -> Result<FileWriter> {
        let label = format!("{}: ", path.as_ref().display());
        let failure = |cause| error!(Io, "{label}{cause}");
        // Before the file, so that a wrong setting destroys nothing.
        let queue = Queue::open(self.format, self.queue, Destination::File)?;
        let file = File::create(path).map_err(failure)?;
        let header = file
            .metadata()
            .map_err(failure)?
            .is_file()
            .then(|| file.try_clone())
            .transpose()
            .map_err(failure)?;
        self.start(queue, Box::new(file), header, label)
    }

    /// Writes to a pipe, or anything else that cannot seek.
    pub fn write_to(self, output: impl Write + Send + 'static) -> Result<FileWriter> {
        self.start(
            Queue::open(self.format, self.queue, Destination::File)?,
            Box::new(output),
            None,
            String::new(),
        )
    }

    fn start(
        self,
        (queue, outlet): (Arc<Queue>, Outlet),
        output: Box<dyn Write + Send>,
        file: Option<File>,
        label: String,
    ) -> Result<FileWriter> {
        let is_file = file.is_some();
        let mut scribe = Scribe { settings: self, outlet, output, file, data_size: 0 };
        let thread = thread::Builder::new().name("pcmflow-file".into()).spawn(move || {
            let result = scribe.write_all().and(scribe.complete());
            scribe
                .outlet
                .queue
                .close(result.map_err(|cause| error!(Io, "{label}cannot write: {cause}")), false);
        });
        let thread = thread.map_err(|cause| error!(Io, "cannot start a thread: {cause}"))?;
        Ok(FileWriter { control: Control { queue }, thread: is_file.then_some(thread) })
    }
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

struct Scribe {
    settings: FileWriterBuilder,
    outlet: Outlet,
    output: Box<dyn Write + Send>,
    /// The same as `output`, where that can seek.
    file: Option<File>,
    data_size: u64,
}

impl Drop for Scribe {
    /// The feed is closed by now, unless the user's writer has panicked.
    fn drop(&mut self) {
        self.outlet.queue.fail(error!(Io, "the writer panicked"));
    }
}

impl Scribe {
    fn header(&self, data_size: Option<u64>) -> Vec<u8> {
        let FileWriterBuilder { format, encoding, is_raw, .. } = self.settings;
        if is_raw { Vec::new() } else { wav::write_header(format, encoding, data_size) }
    }

    fn write_all(&mut self) -> io::Result<()> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let (mut samples, mut bytes) = (Vec::new(), self.header(None));
        self.output.write_all(&bytes)?;
        let most_frames = (MOST_SAMPLES_PER_WRITE / self.settings.format.channels()) as u64;
        while !self.outlet.is_closed() {
            self.outlet.register(&waker);
            let is_finishing = self.outlet.is_finishing();
            self.outlet.skip(self.outlet.cleared());
            let frames = if self.outlet.is_paused() && !is_finishing {
                0
            } else {
                self.outlet.available().min(most_frames)
            };
            if frames > 0 && self.outlet.take(frames, &mut samples) {
                bytes.clear();
                self.settings.encoding.encode(&samples, &mut bytes);
                self.outlet.notify();
                self.output.write_all(&bytes).and_then(|()| self.output.flush())?;
                self.data_size += bytes.len() as u64;
                self.outlet.set_heard(self.outlet.position());
            }
            self.outlet.notify();
            match (frames, is_finishing) {
                (0, true) => break,
                (0, false) => thread::park(),
                _ => {}
            }
        }
        Ok(())
    }

    /// Puts the true sizes into the header. After a failed write they cover what was written whole.
    fn complete(&mut self) -> io::Result<()> {
        let header = self.header(Some(self.data_size));
        let Some(file) = self.file.as_mut().filter(|_| !header.is_empty()) else {
            return self.output.flush();
        };
        file.set_len(header.len() as u64 + self.data_size.next_multiple_of(2))?;
        file.rewind()?;
        file.write_all(&header)
    }
}
