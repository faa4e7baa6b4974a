//! The driver against a scripted sink. tokio's clock is paused, so backing off takes no time.

use std::sync::{Mutex, mpsc};

use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, timeout};

use super::*;
use crate::event::{Doc, Event, Id};
use crate::journal::storage::Memory;
use crate::journal::{Commit, Journal, Origin, Tag, parked};
use crate::sink::api::Sink;

/// Is given the number of requests before this one, and the batch's ids.
type Answer = fn(usize, &[u128]) -> Verdict;

struct Scripted {
    answer: Answer,
    outcome: Arc<Mutex<Outcome>>,
}

#[derive(Clone, Default)]
struct Outcome {
    requests: Vec<Vec<u128>>,
    delivered: Vec<u128>,
    parked: Vec<u128>,
    pending: u64,
    took: Duration,
}

impl Sink for Scripted {
    fn limits(&self) -> Limits {
        Limits {
            events: 4,
            bytes: 1024,
        }
    }

    fn send<'a>(&'a self, batch: &'a [Entry], _: &'a Reader) -> LocalBoxFuture<'a, Reply> {
        let ids: Vec<u128> = batch.iter().map(|entry| entry.id.0).collect();
        let mut outcome = self.outcome.lock().unwrap();
        let verdict = (self.answer)(outcome.requests.len(), &ids);
        if matches!(verdict, Verdict::Delivered) {
            outcome.delivered.extend(&ids);
        }
        outcome.requests.push(ids);
        Box::pin(async { Reply::All(verdict) })
    }
}

/// Drives events 0 to 7 until all are acked, or an hour has passed.
async fn drive(answer: Answer) -> Outcome {
    let storage = Arc::new(Memory::default());
    let journal = Journal::open(storage.clone(), false, 1 << 20, &["out".into()]).unwrap();
    let mut commit = Commit::new(Origin::Stored);
    for id in 0..8 {
        let event = Event::new(Doc::trusted("{}".into()), Id(id), Timestamp::UNIX_EPOCH);
        commit.push(&event, &[Tag::of("out")]);
    }
    let (sender, durable) = mpsc::channel();
    commit.on_durable = Some(Box::new(move |_| sender.send(()).unwrap()));
    journal.append(commit, "app", vec![]);
    durable.recv().unwrap();

    let outcome = Arc::new(Mutex::new(Outcome::default()));
    let sink = Scripted {
        answer,
        outcome: outcome.clone(),
    };
    let setup = Setup {
        sink: Some(Box::new(sink)),
        ..Setup::removed()
    };
    let shared = Arc::new(Shared::default());
    shared.finishing.store(true, Ordering::Relaxed);
    let driver = Driver::new(journal.reader("out").unwrap(), setup, shared);
    let began = Instant::now();
    let _ = timeout(Duration::from_secs(3600), driver.run()).await;

    let mut outcome = outcome.lock().unwrap().clone();
    outcome.took = began.elapsed();
    outcome.pending = journal.backlogs()[0].events;
    let mut note = |letter: parked::Letter| {
        outcome.parked.push(letter.event.id.0);
        Ok(())
    };
    parked::list(&*storage, &mut note).unwrap();
    journal.close(Duration::ZERO);
    outcome
}

fn failure() -> Failure {
    Failure::new("scripted")
}

#[tokio::test(start_paused = true)]
async fn events_go_in_order_in_batches_within_the_limits() {
    let outcome = drive(|_, _| Verdict::Delivered).await;
    assert_eq!(outcome.requests, [[0, 1, 2, 3], [4, 5, 6, 7]]);
    assert_eq!(outcome.pending, 0);
}

#[tokio::test(start_paused = true)]
async fn an_outage_repeats_the_same_batch_and_parks_nothing() {
    let outcome = drive(|request, _| match request {
        0..20 => Verdict::Retry(failure()),
        _ => Verdict::Delivered,
    })
    .await;
    assert_eq!(outcome.requests[..21], [[0, 1, 2, 3]; 21]);
    assert_eq!(outcome.delivered, [0, 1, 2, 3, 4, 5, 6, 7]);
    assert!(outcome.parked.is_empty());
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_heeded() {
    let outcome = drive(|request, _| match request {
        0 => Verdict::Retry(Failure {
            retry_after: Some(Duration::from_secs(600)),
            ..failure()
        }),
        _ => Verdict::Delivered,
    })
    .await;
    assert_eq!(outcome.took.as_secs(), 600);
    assert_eq!(outcome.pending, 0);
}

#[tokio::test(start_paused = true)]
async fn only_the_event_that_is_at_fault_is_parked() {
    let answers: [Answer; 3] = [
        |_, ids| match ids.contains(&2) {
            true => Verdict::BadRequest(failure()),
            false => Verdict::Delivered,
        },
        |_, ids| match ids.contains(&2) {
            true => Verdict::ServerError(failure()),
            false => Verdict::Delivered,
        },
        |_, ids| match ids.contains(&2) {
            true => Verdict::TooLarge(failure()),
            false => Verdict::Delivered,
        },
    ];
    for answer in answers {
        let outcome = drive(answer).await;
        assert_eq!(outcome.parked, [2]);
        assert_eq!(outcome.delivered, [0, 1, 3, 4, 5, 6, 7]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_refuses_everything_is_down_and_the_backlog_stays() {
    let outcome = drive(|_, _| Verdict::BadRequest(failure())).await;
    assert!(outcome.parked.is_empty());
    assert_eq!(outcome.pending, 8);
}
