//! A seeded log: request lines with audit events among them. One event in ten holds a secret, and
//! one in fifty has a hidden character in its actor.

use std::io::{BufWriter, Write};
use std::path::Path;

use fastrand::Rng;

pub const SECRET_MARK: &str = "zq7";
const AGENTS: [&str; 3] = [
    "Mozilla/5.0 (Macintosh; Intel Mac OS X 14_5) Gecko/20100101 Firefox/133.0",
    "curl/8.9.1",
    "ship/2.4.0",
];
const ACTIONS: [&str; 6] = [
    "auth.login",
    "auth.logout",
    "api_key.create",
    "role.grant",
    "app.deploy",
    "document.delete",
];

/// Each line, and whether it is an event. `percent` of them are.
pub fn lines(count: u64, percent: u64) -> impl Iterator<Item = (String, bool)> {
    let mut rng = Rng::with_seed(1);
    (0..count).map(move |n| {
        let head = format!(
            r#""level":30,"time":{},"hostname":"web-5c6d7f9b8-q4k2z","n":{n}"#,
            1_767_225_600_000 + n
        );
        let is_event = rng.u64(..100) < percent;
        (
            format!(
                "{{{head},{}}}",
                if is_event {
                    event(&mut rng)
                } else {
                    request(&mut rng)
                }
            ),
            is_event,
        )
    })
}

/// Returns how many events it wrote.
pub fn write(path: &Path, count: u64, percent: u64) -> u64 {
    let mut file = BufWriter::new(std::fs::File::create(path).unwrap());
    lines(count, percent)
        .filter(|(line, is_event)| writeln!(file, "{line}").map(|()| *is_event).unwrap())
        .count() as u64
}

fn uuid(rng: &mut Rng) -> String {
    let hex = format!("{:032x}", rng.u128(..));
    [
        &hex[..8],
        &hex[8..12],
        &hex[12..16],
        &hex[16..20],
        &hex[20..],
    ]
    .join("-")
}

fn request(rng: &mut Rng) -> String {
    let request = uuid(rng);
    let project = uuid(rng);
    let agent = rng.choice(AGENTS).unwrap();
    let millis = rng.u32(..900);
    format!(
        r#""requestId":"{request}","req":{{"method":"GET","url":"/api/projects/{project}/apps","userAgent":"{agent}"}},"status":200,"millis":{millis},"msg":"request completed""#
    )
}

fn event(rng: &mut Rng) -> String {
    let secret = format!("{SECRET_MARK}{:016x}", rng.u64(..));
    let extra = match rng.u8(..30) {
        0 => format!(r#","password":"{secret}""#),
        1 => format!(r#","headers":{{"authorization":"Bearer {secret}"}}"#),
        2 => format!(r#","command":"deploy --token {secret} web""#),
        _ => String::new(),
    };
    let hidden = if rng.u8(..50) == 0 { "\u{200b}" } else { "" };
    let action = rng.choice(ACTIONS).unwrap();
    let agent = rng.choice(AGENTS).unwrap();
    let user = rng.u32(..2000);
    let host = rng.u8(..);
    let [request, tenant, key] = [(); 3].map(|()| uuid(rng));
    let subject =
        format!(r#"{{"type":"user","id":"u-{user}","label":"user{hidden}{user}@example.com"}}"#);
    let details =
        format!(r#"{{"keyId":"{key}","ip":"192.0.2.{host}","userAgent":"{agent}"{extra}}}"#);
    format!(
        r#""audit":true,"action":"{action}","outcome":"success","requestId":"{request}","subject":{subject},"tenant":"{tenant}","details":{details},"msg":"{action} succeeded""#
    )
}
