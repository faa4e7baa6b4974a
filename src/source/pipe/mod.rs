//! Reads standard input, or one output stream of a wrapped app.

mod passthrough;
mod splices;
mod trickle;

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::FileType;
use rustix::io::Errno;
use rustix::pipe::{fcntl_getpipe_size, fcntl_setpipe_size};

use super::context::{Batch, RunState, SourceContext};
use super::frame::decode::Decoder;
use super::frame::{Framer, Item, Output};
use super::provenance::Provenance;
use crate::event::Id;
use crate::journal::Origin;
use crate::term::console::Stream;
use crate::util::random;
use passthrough::Filter;
use splices::Splices;
use trickle::Trickle;

/// How long a pipe must be silent before an unfinished line is looked at.
const QUIET: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};
/// An app that got SIGTERM when we did may have last words, and closing the pipe would kill it.
const LAST_WORDS: Duration = Duration::from_secs(3);
/// After the app has exited, only a grandchild can still be writing.
const GRANDCHILD: Duration = Duration::from_secs(1);
/// Workers tear each other's long lines only when their pipe is full, so an app gets the largest
/// that Linux allows by default.
const APP_PIPE_SIZE: usize = 1 << 20;

pub fn read_stdin(source: &SourceContext) {
    let kind = rustix::fs::fstat(io::stdin()).map(|stat| FileType::from_raw_mode(stat.st_mode));
    if matches!(kind, Ok(FileType::Fifo | FileType::Socket)) {
        source.read_stream(|| decode_stdin(source, Origin::Pipe, LAST_WORDS));
    } else {
        decode_stdin(source, Origin::Stream, Duration::ZERO);
    }
}

fn decode_stdin(source: &SourceContext, origin: Origin, linger: Duration) {
    let mut reader = Reader::new(source, "stdin", origin);
    let mut decoder = Decoder::default();
    let mut damaged = false;
    reader.follow(io::stdin().as_fd(), linger, |reader, bytes| {
        damaged = damaged || decoder.feed(bytes, &mut |text| reader.take(text)).is_err();
    });
    damaged |= decoder.finish(&mut |text| reader.take(text)).is_err();
    reader.finish();
    if damaged {
        let mut batch = Batch::default();
        let gap = source.gap("bad_gzip", "stdin", reader.framer.resume_offset(), 0);
        batch.push_gap(gap, Id::random());
        source.submit(batch, origin);
    }
}

/// A pipe for one of an app's streams. It gets its size before the app starts, or a write could be
/// torn at a place that `splices` does not expect.
pub fn for_app() -> io::Result<(PipeReader, PipeWriter)> {
    let (reader, writer) = io::pipe()?;
    let _ = fcntl_setpipe_size(&reader, APP_PIPE_SIZE);
    Ok((reader, writer))
}

/// Lines that are not events go on to our own `stream`. Nothing is decoded, so they arrive
/// unchanged.
pub fn read_app(source: &SourceContext, pipe: impl AsFd, stream: Stream) {
    let name = match stream {
        Stream::Out => "stdout",
        Stream::Err => "stderr",
    };
    let pipe_size = fcntl_getpipe_size(&pipe).unwrap_or(APP_PIPE_SIZE);
    let mut reader = Reader::new(source, name, Origin::Pipe);
    reader.read_size = pipe_size;
    reader.found.passthrough = Some(Vec::new());
    reader.app = Some(AppOutput {
        stream,
        filter: Filter::default(),
        splices: Splices::new(pipe_size),
    });
    source.read_stream(|| {
        reader.follow(pipe.as_fd(), GRANDCHILD, Reader::take_from_app);
        reader.finish();
        if has_writer(pipe.as_fd()) {
            tracing::warn!(
                component = source.name,
                "the app has left a process behind that holds its {name} open; what that writes from \
                 now on is not read, so have the app wait for its children"
            );
        }
    });
}

fn has_writer(pipe: BorrowedFd) -> bool {
    let mut fds = [PollFd::new(&pipe, PollFlags::IN)];
    let polled = poll(&mut fds, Some(&Timespec::default()));
    polled.is_ok() && !fds[0].revents().contains(PollFlags::HUP)
}

struct Reader<'a> {
    source: &'a SourceContext,
    name: &'static str,
    origin: Origin,
    read_size: usize,
    base: u128,
    framer: Framer,
    found: Output,
    app: Option<AppOutput>,
}

/// What only a wrapped app's stream needs.
struct AppOutput {
    stream: Stream,
    filter: Filter,
    splices: Splices,
}

impl<'a> Reader<'a> {
    fn new(source: &'a SourceContext, name: &'static str, origin: Origin) -> Self {
        Self {
            source,
            name,
            origin,
            read_size: source.intake.read_size(),
            base: random(),
            framer: Framer::new(source.rules(), 0, None),
            found: Output::default(),
            app: None,
        }
    }

    /// Reads to the end, or until told to drain and the writer has been silent for `linger`.
    fn follow(&mut self, fd: BorrowedFd, linger: Duration, mut take: impl FnMut(&mut Self, &[u8])) {
        let mut buffer = vec![0; self.read_size];
        let mut last_data = Instant::now();
        let mut is_flushed = true;
        let mut left = None;
        let mut trickle = Trickle::new(fcntl_getpipe_size(fd).unwrap_or(0));
        loop {
            // What is in the pipe at this moment has been written, and nobody else will read it.
            if self.source.run_state() == RunState::Stop
                && *left.get_or_insert_with(|| self.waiting_in(fd)) == 0
            {
                return;
            }
            self.source.write_due_gaps();
            let ready = poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&QUIET));
            if ready == Ok(0) {
                if !std::mem::replace(&mut is_flushed, true) {
                    self.framer.flush_idle(&mut self.found);
                    self.submit(true);
                }
                if self.source.run_state() == RunState::Drain && last_data.elapsed() >= linger {
                    return;
                }
                continue;
            }
            match ready.and_then(|_| rustix::io::read(fd, &mut buffer)) {
                Ok(0) => return,
                Ok(length) => {
                    take(self, &buffer[..length]);
                    last_data = Instant::now();
                    is_flushed = false;
                    left = left.map(|left| left.saturating_sub(length as u64));
                    let max_delay = self.source.intake.max_delay();
                    let pause = trickle.pause_after(length, max_delay, last_data);
                    // A full buffer has left more in the pipe. A small journal makes it small.
                    if length < buffer.len() {
                        std::thread::sleep(pause);
                    }
                }
                Err(Errno::INTR | Errno::AGAIN) => {}
                Err(error) => {
                    return self
                        .source
                        .report(&format!("cannot read {}: {error}", self.name));
                }
            }
        }
    }

    fn waiting_in(&self, fd: BorrowedFd) -> u64 {
        if self.origin == Origin::Pipe {
            rustix::io::ioctl_fionread(fd).unwrap_or(0)
        } else {
            0
        }
    }

    fn take_from_app(&mut self, read: &[u8]) {
        let offsets = self.app.as_mut().map(|app| app.splices.begin_read(read));
        let mut taken = 0;
        for at in offsets.unwrap_or_default() {
            if self
                .app
                .as_ref()
                .is_some_and(|app| app.splices.may_cut(read, at))
            {
                self.take(&read[taken..at]);
                taken = at;
                self.cut_if_torn(read, at);
            }
        }
        self.take(&read[taken..]);
    }

    fn cut_if_torn(&mut self, read: &[u8], at: usize) {
        let Some(app) = &mut self.app else { return };
        if !app
            .splices
            .must_cut(self.framer.unfinished_line(), read, at)
        {
            return;
        }
        app.filter.note_interleaving();
        self.framer.finish(&mut self.found);
        if let Some(head) = self
            .found
            .passthrough
            .as_mut()
            .filter(|head| !head.is_empty())
        {
            head.push(b'\n');
        }
        self.submit(false);
    }

    fn take(&mut self, text: &[u8]) {
        self.framer.set_rules(self.source.rules());
        for part in text.chunks(self.source.intake.read_size()) {
            self.framer.feed(part, &mut self.found);
            self.submit(false);
        }
    }

    fn finish(&mut self) {
        self.framer.finish(&mut self.found);
        self.submit(true);
    }

    /// `is_idle` says that no more is on its way, so nothing should be held back.
    fn submit(&mut self, is_idle: bool) {
        let mut batch = Batch::default();
        let withheld = self.pass_through(is_idle);
        let provenance = Provenance::named("stream", &self.name, &self.source.rules());
        self.source
            .collect(&mut self.found, self.base, &provenance, &mut batch);
        if withheld > 0 {
            let mut gap = self.source.gap("torn", self.name, 0, withheld);
            gap.offset = None;
            batch.push_gap(gap, Id::random());
        }
        if !batch.is_empty() {
            self.source.submit(batch, self.origin);
        }
    }

    /// Writes the lines that are no events. Returns how many bytes were withheld as pieces of torn
    /// ones.
    fn pass_through(&mut self, is_idle: bool) -> u64 {
        let (Some(app), Some(lines)) = (&mut self.app, &mut self.found.passthrough) else {
            return 0;
        };
        for (_, item) in &self.found.items {
            if matches!(item, Item::Loss { .. }) {
                app.filter.note_torn_line();
            }
        }
        let filtered = app.filter.run(lines, is_idle, self.source);
        lines.clear();
        app.splices.note_tails(filtered.tails);
        // If our own output has closed, the app must still be read, or it would stall.
        let _ = app.stream.pass(&filtered.output);
        filtered.withheld
    }
}
