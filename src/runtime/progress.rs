//! What `--once` shows on a terminal.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use crate::metrics::{self, total};
use crate::term::console::Stream;
use crate::util::count;

const REDRAW: Duration = Duration::from_millis(200);

pub struct Progress {
    began: Instant,
    drawn: Instant,
}

impl Progress {
    pub fn on_terminal() -> Option<Self> {
        std::io::stderr().is_terminal().then(|| Self {
            began: Instant::now(),
            drawn: Instant::now(),
        })
    }

    pub fn draw(&mut self) {
        if self.drawn.elapsed() >= REDRAW {
            self.drawn = Instant::now();
            crate::term::console::show_status(&counts());
        }
    }

    pub fn finish(self) {
        Stream::Err.say(format!("{} in {:.1?}", counts(), self.began.elapsed()));
    }
}

fn counts() -> String {
    let lines = count(total(&metrics::LINES_READ), "line");
    let gaps = count(total(&metrics::GAPS), "gap");
    let [kept, redacted, delivered, parked] = [
        &metrics::KEPT,
        &metrics::REDACTIONS,
        &metrics::DELIVERED,
        &metrics::PARKED,
    ]
    .map(|m| total(m));
    format!(
        "read {lines}, kept {kept}, redacted {redacted}, delivered {delivered}, parked {parked}, {gaps}"
    )
}
