//! An HTTP server on loopback that answers as a test tells it to.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Scratch, Value, gunzip, json, numbers, wait_until};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub headers: HashMap<String, String>,
    pub body: String,
    pub at: Instant,
    pub status: u16,
}

impl Request {
    /// The JSON values in the body, whether it is one, an array, or several in a row.
    pub fn events(&self) -> Vec<Value> {
        let values = serde_json::Deserializer::from_str(&self.body)
            .into_iter::<Value>()
            .map(Result::unwrap);
        values
            .flat_map(|value| value.as_array().cloned().unwrap_or(vec![value]))
            .collect()
    }

    pub fn holds(&self, n: u64) -> bool {
        numbers(&self.events()).contains(&n)
    }
}

/// A status of 0 never answers.
#[derive(Default)]
pub struct Answer {
    pub status: u16,
    pub headers: String,
    pub body: String,
}

impl Answer {
    pub fn json(status: u16, body: Value) -> Self {
        Self {
            status,
            body: body.to_string(),
            ..Self::default()
        }
    }

    /// Elasticsearch's reply to a bulk request, with a status for each document.
    pub fn bulk(request: &Request, status: impl FnMut(&Value) -> u16) -> Self {
        let item = |status| json!({"create": {"status": status, "error": (status == 400).then(|| json!({"type": "document_parsing_exception"}))}});
        Self::json(
            200,
            json!({"items": request.events().iter().skip(1).step_by(2).map(status).map(item).collect::<Vec<_>>()}),
        )
    }
}

impl From<u16> for Answer {
    fn from(status: u16) -> Self {
        Self {
            status,
            ..Self::default()
        }
    }
}

type Policy = Box<dyn FnMut(&Request) -> Answer + Send>;

#[derive(Clone)]
pub struct Receiver {
    pub url: String,
    state: Arc<Mutex<(Policy, Vec<Request>)>>,
}

impl Receiver {
    pub fn new() -> Self {
        Self::listen(None)
    }

    /// Serves TLS as `server.pem`, and wants a client certificate from `ca.pem`.
    #[allow(deprecated)]
    pub fn with_mutual_tls(scratch: &Scratch) -> Self {
        let certificate = |name| CertificateDer::from_pem_file(scratch.path(name)).unwrap();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate("ca.pem")).unwrap();
        let clients = rustls::server::WebPkiClientVerifier::builder(roots.into())
            .build()
            .unwrap();
        let key = PrivateKeyDer::from_pem_file(scratch.path("server.key")).unwrap();
        let config = rustls::ServerConfig::builder().with_client_cert_verifier(clients);
        Self::listen(Some(
            config
                .with_single_cert(vec![certificate("server.pem")], key)
                .unwrap()
                .into(),
        ))
    }

    fn listen(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!(
            "http{}://{}",
            if tls.is_some() { "s" } else { "" },
            listener.local_addr().unwrap()
        );
        let receiver = Self {
            url,
            state: Arc::new(Mutex::new((Box::new(|_| 200.into()), vec![]))),
        };
        let shared = receiver.clone();
        let accept = move |stream: TcpStream| {
            let receiver = shared.clone();
            let tls = tls.clone();
            stream.set_nodelay(true).unwrap();
            std::thread::spawn(move || match tls {
                Some(tls) => receiver.serve(rustls::StreamOwned::new(
                    rustls::ServerConnection::new(tls).unwrap(),
                    stream,
                )),
                None => receiver.serve(stream),
            });
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(accept));
        receiver
    }

    fn serve(&self, stream: impl Read + Write) -> Option<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let head: Vec<String> = (&mut stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let path = head.first()?.split(' ').nth(1)?.to_owned();
            let method = head[0].split(' ').next()?.to_owned();
            let fields = head.iter().filter_map(|line| line.split_once(": "));
            let headers: HashMap<_, _> = fields
                .map(|(name, value)| (name.to_lowercase(), value.to_owned()))
                .collect();
            let mut body = vec![
                0;
                headers
                    .get("content-length")
                    .map_or(Ok(0), |length| length.parse())
                    .ok()?
            ];
            stream.read_exact(&mut body).ok()?;
            let body = if body.starts_with(&[0x1f, 0x8b]) {
                gunzip(&body)
            } else if body.starts_with(&[0x28, 0xb5, 0x2f, 0xfd]) {
                String::from_utf8(zstd::decode_all(&body[..]).unwrap()).unwrap()
            } else {
                String::from_utf8(body).unwrap()
            };
            let request = Request {
                method,
                path,
                headers,
                body,
                at: Instant::now(),
                status: 0,
            };
            let mut state = self.state.lock().unwrap();
            let Answer {
                status,
                headers,
                body,
            } = (state.0)(&request);
            state.1.push(Request { status, ..request });
            drop(state);
            if status != 0 {
                let reply = format!(
                    "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}",
                    body.len()
                );
                stream.get_mut().write_all(reply.as_bytes()).ok()?;
            }
        }
    }

    pub fn answer<A: Into<Answer>>(
        &self,
        mut policy: impl FnMut(&Request) -> A + Send + 'static,
    ) -> &Self {
        self.state.lock().unwrap().0 = Box::new(move |request| policy(request).into());
        self
    }

    /// Answers bulk requests by `policy`, as a server whose index exists with a mapping of its own.
    pub fn answer_bulks(&self, mut policy: impl FnMut(&Request) -> Answer + Send + 'static) {
        self.answer(move |request| match &*request.method {
            "POST" => policy(request),
            _ => Answer::json(200, json!({})),
        });
    }

    pub fn posts(&self) -> Vec<Request> {
        let mut requests = self.requests();
        requests.retain(|request| request.method == "POST");
        requests
    }

    /// The line for a webhook sink named `hook`.
    pub fn sink(&self, options: &str) -> String {
        format!(
            "hook: {{type: webhook, inputs: [scrub], url: \"{}/in\", {options}}}",
            self.url
        )
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state.lock().unwrap().1.clone()
    }

    /// The events of the requests that got a 200.
    pub fn accepted(&self) -> Vec<Value> {
        self.requests()
            .iter()
            .filter(|request| request.status == 200)
            .flat_map(Request::events)
            .collect()
    }

    #[track_caller]
    pub fn wait_for_requests(&self, count: usize) {
        wait_until(&format!("{count} requests have come"), || {
            self.state.lock().unwrap().1.len() >= count
        });
    }

    #[track_caller]
    pub fn wait_for_event(&self, n: u64) {
        wait_until(&format!("event {n} is accepted"), || {
            numbers(&self.accepted()).contains(&n)
        });
    }
}
