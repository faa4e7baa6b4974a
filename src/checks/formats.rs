//! Checks on what reads stored and signed things. Checksums and signatures would stop a fuzzer at
//! the door, so most of the input is given valid ones.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;

use crate::archive::keys::{self, SigningKey};
use crate::archive::place::Place;
use crate::archive::proof::Proof;
use crate::archive::read::Trust;
use crate::archive::seal::Head;
use crate::archive::statement::Heartbeat;
use crate::archive::summary::{Lookup, Summary, Term};
use crate::archive::verify::{Limits, verify};
use crate::event::Id;
use crate::journal::storage::{Memory, Storage};
use crate::journal::{Entry, Journal, parked, record};
use crate::net::signature::{Claim, Scheme, Signer, Verifier};
use crate::options::secret::Secret;
use crate::term::meter::Meter;
use crate::trail::export::{Format, export};
use crate::trail::query::{Query, Range};
use crate::trail::tree::{Fields, tree};
use crate::trail::{Trail, coverage::coverage};

/// Each line is a letter for a file, a digit or `:` for a record's kind or anything else for raw bytes,
/// and the content. Whatever is there, the journal opens and a sink can read it to the end.
pub fn journal(input: &[u8]) {
    const FILES: [&str; 6] = [
        "journal/00000000000000000000.seg",
        "journal/00000000000000004096.seg",
        "cursors/s.a",
        "parked/0-s.seg",
        "journal/00000000000000002048-00000000000000004096.pack",
        "checkpoints/a",
    ];
    let index = |letter: &u8| match letter {
        b'P' => 4,
        b'S' => 5,
        _ => usize::from(letter % 4),
    };
    let storage = Arc::new(Memory::default());
    let mut files = FILES.map(|_| Vec::new());
    for line in input[..input.len().min(1500)].split(|byte| *byte == b'\n') {
        match line {
            [file, kind @ b'0'..=b':', payload @ ..] => {
                record::write(&mut files[index(file)], kind - b'0', |out| {
                    out.extend_from_slice(payload)
                });
            }
            [file, _, raw @ ..] => files[index(file)].extend_from_slice(raw),
            _ => {}
        }
    }
    for (name, bytes) in FILES
        .iter()
        .zip(files)
        .filter(|(_, bytes)| !bytes.is_empty())
    {
        storage
            .open(name, true)
            .unwrap()
            .write_at(0, &bytes)
            .unwrap();
    }
    parked::list(&*storage, &mut |_| Ok(())).unwrap();
    let journal = Journal::open(storage, false, 1 << 20, &["s".into()]).unwrap();
    let mut reader = journal.reader("s").unwrap();
    let mut window = VecDeque::<Entry>::new();
    let reaches_the_end = (0..1000).any(|_| {
        reader.fill(&mut window, 3, 1 << 20).unwrap();
        reader.ack(window.iter(), None).unwrap();
        window
            .drain(..)
            .map(|entry| entry.doc().text().len())
            .sum::<usize>()
            == 0
    });
    assert!(reaches_the_end && journal.close(Duration::from_secs(60)));
}

static FOLDER: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::temp_dir().join(format!("auditflow-checks-{}", Id::random())));

static KEY: LazyLock<SigningKey> = LazyLock::new(|| {
    std::fs::create_dir_all(&*FOLDER).unwrap();
    keys::generate(&FOLDER.join("key")).unwrap();
    SigningKey::read(&FOLDER.join("key")).unwrap()
});

fn write(path: &Path, bytes: &[u8]) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

/// Each line is `e` and an event to seal, `h`, `c` or `p` and the members of an anchor to sign, or
/// else raw bytes for the segment. Every reader gets through it, and if it is only events, it
/// verifies.
pub fn archive(input: &[u8]) {
    let key = KEY.public();
    let dir = FOLDER.join("trail");
    let mut head = Head::default();
    let mut segment = Vec::new();
    let mut number = 0;
    let mut previous = [0; 32].to_vec();
    for line in input.split(|byte| *byte == b'\n') {
        let kind = ["head", "close", "purge"]
            .into_iter()
            .find(|kind| line.starts_with(&kind.as_bytes()[..1]));
        match (line, kind) {
            ([b'e', event @ ..], _) => head.seal(
                event,
                Id(0),
                Timestamp::UNIX_EPOCH,
                None,
                &Default::default(),
                &mut segment,
            ),
            ([_, members @ ..], Some(kind)) => {
                number += 1;
                let chain = Id(0);
                let before = crate::util::hex(&previous);
                let members = String::from_utf8_lossy(members);
                let members = members.replace('#', &head.hash.to_string());
                let signed = format!(
                    r#"{{"version":1,"chain":"{chain}","number":{number},"type":"{kind}",{members},"previous":"{before}","key":"{key}""#
                );
                let file = format!(
                    "{signed},\"signature\":\"{}\"}}\n",
                    KEY.sign(signed.as_bytes())
                );
                previous = ring::digest::digest(&ring::digest::SHA256, file.as_bytes())
                    .as_ref()
                    .into();
                write(
                    &dir.join(format!("anchors/{number:012}-{kind}.json")),
                    file.as_bytes(),
                );
            }
            _ => segment.extend_from_slice(&[line, b"\n"].concat()),
        }
    }
    write(&dir.join("a/00000000000000000001.ndjson"), &segment);
    let meter = Meter::default();
    let places = [Place::Local(dir)];
    let report = verify(&places, &Trust::default(), &Limits::default(), &meter).ok();
    if input
        .split(|byte| *byte == b'\n')
        .all(|line| line.starts_with(b"e"))
    {
        assert_eq!(report.as_ref().map(|report| report.records), Some(head.seq));
    }
    let mut trail = Trail::open(&places, &Trust::default()).unwrap();
    let mut unmarked = 0;
    let _ = trail.events(&Query::default(), &meter, |record| {
        unmarked += u64::from(record.unverified.is_none());
        Ok(true)
    });
    assert!(unmarked <= report.map_or(0, |report| report.signed));
    let _ = crate::archive::prove::prove(&trail.fleet, Id(0), &meter);
    let _ = export(
        &trail,
        &Query::default(),
        &meter,
        Format::Csv,
        std::io::sink(),
    );
    let _ = tree(&trail, Range::default(), &Fields::default(), "a", &meter);
    if let Ok(found) = coverage(&mut trail, "a", Range::default(), &[], &meter) {
        let overlap = |(from, to)| {
            found
                .voids
                .iter()
                .any(|void| void.from < to && void.to > from)
        };
        assert!(
            found
                .windows
                .iter()
                .all(|window| window.0 < window.1 && !overlap(*window))
        );
    }
    std::fs::remove_dir_all(&*FOLDER).unwrap();
}

/// As a proof or a heartbeat, the input never passes, since nothing in it was signed with our key.
/// As a summary, it can be asked anything.
pub fn proofs(input: &[u8]) {
    let key = [crate::archive::hex::Hash::of(b"a key that nobody has")];
    let text = String::from_utf8_lossy(input);
    if let Some(proof) = Proof::parse(&text) {
        assert!(proof.check(&key).is_err());
        let again = Proof::parse(&proof.to_text()).map(|again| again.record);
        assert_eq!(again, Some(proof.record));
    }
    assert!(!Heartbeat::parse(input).is_ok_and(|heartbeat| heartbeat.key == key[0]));
    if let Some(summary) = Summary::parse(&[b"auditflow summary 1\n", input].concat()) {
        summary.may_hold(Term::new(Lookup::Id, "a"));
    }
}

/// As a request's headers, the input never passes, since no signature in it was made with our key.
/// As a body, it passes once we have signed it, and not after a byte is added.
pub fn signatures(input: &[u8]) {
    static SECRETS: LazyLock<[Secret; 1]> =
        LazyLock::new(|| [serde_json::from_value(Id::random().to_string().into()).unwrap()]);
    let verifier = Verifier::new(None, &*SECRETS).unwrap();
    let passes = |headers: &str, body: &[u8]| {
        let header = |name: &str| {
            let mut lines = headers.lines();
            lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
        };
        let Some(claim) = Claim::read(header) else {
            return false;
        };
        let mut check = verifier.begin(&claim);
        check.update(body);
        check.passes()
    };
    assert!(!passes(&String::from_utf8_lossy(input), b""));

    for scheme in [Scheme::Standard, Scheme::Convox] {
        let signer = Signer::new(scheme, &*SECRETS).unwrap();
        let mut headers = String::from("webhook-id: a\n");
        for (name, value) in signer.headers("a", 1_767_225_600, input) {
            headers += &format!("{name}: {value}\n");
        }
        assert!(passes(&headers, input));
        assert!(!passes(&headers, &[input, b" "].concat()));
    }
}
