//! Reads standard input, or one output stream of a wrapped app.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::context::{Batch, RunState, SourceContext};
use super::frame::decode::Decoder;
use super::frame::{Framer, Output};
use super::provenance::Provenance;
use crate::event::Id;
use crate::journal::Origin;
use crate::term::console::Stream;
use crate::util::random;

/// How long a pipe must be silent before an unfinished line is looked at.
const QUIET: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};
/// An app that got SIGTERM when we did may have last words, and closing the pipe would kill it.
const LAST_WORDS: Duration = Duration::from_secs(3);
/// After the app has exited, only a grandchild can still be writing.
const GRANDCHILD: Duration = Duration::from_secs(1);

pub fn read_stdin(source: &SourceContext) {
    let stdin = std::io::stdin();
    let kind = rustix::fs::fstat(&stdin).map(|stat| FileType::from_raw_mode(stat.st_mode));
    let has_writer = matches!(kind, Ok(FileType::Fifo | FileType::Socket));
    let mut reader = Reader::new(
        source,
        "stdin",
        if has_writer {
            Origin::Pipe
        } else {
            Origin::Stream
        },
        None,
    );
    let mut decoder = Decoder::default();
    let mut damaged = false;
    reader.follow(
        stdin.as_fd(),
        if has_writer {
            LAST_WORDS
        } else {
            Duration::ZERO
        },
        |reader, bytes| {
            damaged = damaged || decoder.feed(bytes, &mut |text| reader.take(text)).is_err();
        },
    );
    damaged |= decoder.finish(&mut |text| reader.take(text)).is_err();
    reader.finish();
    if damaged {
        let mut batch = Batch::default();
        batch.push_gap(
            source.gap("bad_gzip", "stdin", reader.framer.resume_offset(), 0),
            Id::random(),
        );
        source.submit(batch, reader.origin);
    }
}

/// Lines that are not events go on to our own `stream`. Nothing is decoded, so they arrive
/// unchanged.
pub fn read_app(source: &SourceContext, pipe: impl AsFd, stream: Stream) {
    let name = if stream == Stream::Out {
        "stdout"
    } else {
        "stderr"
    };
    let mut reader = Reader::new(source, name, Origin::Pipe, Some(stream));
    reader.follow(pipe.as_fd(), GRANDCHILD, Reader::take);
    reader.finish();
}

struct Reader<'a> {
    source: &'a SourceContext,
    name: &'static str,
    origin: Origin,
    base: u128,
    framer: Framer,
    found: Output,
    pass_to: Option<Stream>,
}

impl<'a> Reader<'a> {
    fn new(
        source: &'a SourceContext,
        name: &'static str,
        origin: Origin,
        pass_to: Option<Stream>,
    ) -> Self {
        let found = Output {
            passthrough: pass_to.map(|_| Vec::new()),
            ..Output::default()
        };
        Self {
            source,
            name,
            origin,
            base: random(),
            framer: Framer::new(source.rules(), 0, None),
            found,
            pass_to,
        }
    }

    /// Reads to the end, or until told to drain and the writer has been silent for `linger`.
    fn follow(&mut self, fd: BorrowedFd, linger: Duration, mut take: impl FnMut(&mut Self, &[u8])) {
        let mut buffer = vec![0; self.source.intake.read_size()];
        let mut last_data = Instant::now();
        let mut is_flushed = true;
        let mut left = None;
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
                    self.submit();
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

    fn take(&mut self, text: &[u8]) {
        self.framer.set_rules(self.source.rules());
        for part in text.chunks(self.source.intake.read_size()) {
            self.framer.feed(part, &mut self.found);
            self.submit();
        }
    }

    fn finish(&mut self) {
        self.framer.finish(&mut self.found);
        self.submit();
    }

    fn submit(&mut self) {
        if let (Some(stream), Some(passed)) = (self.pass_to, &mut self.found.passthrough) {
            // If our own output has closed, the app must still be read, or it would stall.
            let _ = stream.pass(passed);
            passed.clear();
        }
        let mut batch = Batch::default();
        let provenance = Provenance::named("stream", &self.name, &self.source.rules());
        self.source
            .collect(&mut self.found, self.base, &provenance, &mut batch);
        if !batch.is_empty() {
            self.source.submit(batch, self.origin);
        }
    }
}
