//! The signals that we act on or pass to the app.

use std::task::Poll;

use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

const OURS: [Signal; 3] = [Signal::TERM, Signal::INT, Signal::HUP];
const WITH_AN_APP: [Signal; 7] = [
    Signal::CHILD,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
    Signal::ALARM,
    Signal::CONT,
];

pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    pub fn listen(has_app: bool) -> std::io::Result<Self> {
        let wanted = OURS.iter().chain(WITH_AN_APP.iter().filter(|_| has_app));
        let listen = |signal: &Signal| {
            Ok((
                *signal,
                unix::signal(SignalKind::from_raw(signal.as_raw()))?,
            ))
        };
        wanted.map(listen).collect::<Result<_, _>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        std::future::poll_fn(|context| {
            let mut ready = self.0.iter_mut().filter_map(|(signal, stream)| {
                stream.poll_recv(context).is_ready().then_some(*signal)
            });
            ready.next().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}
