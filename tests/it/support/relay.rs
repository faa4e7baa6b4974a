//! A TCP relay on loopback that can play a dead or a stalled server.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Open,
    /// Resets every connection.
    Dead,
    /// Accepts, and then reads and says nothing.
    Stalled,
}

#[derive(Clone)]
pub struct Relay {
    pub address: String,
    /// The mode, the server behind it, and the clients.
    state: Arc<Mutex<(Mode, String, Vec<TcpStream>)>>,
}

impl Relay {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap().to_string(),
            state: Arc::new(Mutex::new((Mode::Dead, String::new(), vec![]))),
        };
        let shared = relay.clone();
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|client| shared.take(client))
        });
        relay
    }

    pub fn lead_to(&self, server: &str) {
        *self.state.lock().unwrap() = (
            Mode::Open,
            server.trim_start_matches("http://").to_owned(),
            vec![],
        );
    }

    /// Resets the connections that were being held.
    pub fn set(&self, mode: Mode) {
        let mut state = self.state.lock().unwrap();
        state.0 = mode;
        state.2.clear();
    }

    fn take(&self, client: TcpStream) {
        let mut state = self.state.lock().unwrap();
        if state.0 != Mode::Open {
            socket2::SockRef::from(&client)
                .set_linger(Some(std::time::Duration::ZERO))
                .unwrap();
            return if state.0 == Mode::Stalled {
                state.2.push(client)
            };
        }
        let server = TcpStream::connect(&state.1).unwrap();
        for (mut from, mut to) in [
            (client.try_clone().unwrap(), server.try_clone().unwrap()),
            (server, client),
        ] {
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut from, &mut to);
                let _ = to.shutdown(Shutdown::Write);
            });
        }
    }
}
