//! `archive`: the sealed, signed trail. `crate::archive::write` does the work.

use std::cell::RefCell;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::Options;
use super::api::{Limits, Phase, Reply, Sink, Verdict};
pub use crate::archive::write::Config;
use crate::archive::write::{Settings, Writer};
use crate::journal::{CursorHandle, Entry};
use crate::options::ConfigError;
use crate::options::secret::Scrubber;

/// How soon to sign during shutdown. It is short because, if another sink is stuck, the process
/// exits without a final call to this one.
const SHUTDOWN_SIGN_INTERVAL: Duration = Duration::from_millis(500);

impl Options for Config {
    fn build(&self, _: &mut Scrubber) -> Result<Box<dyn Sink>, ConfigError> {
        Ok(Box::new(Archive {
            settings: Arc::new(self.settings()?),
            writer: RefCell::new(None),
        }))
    }

    fn files(&self) -> Vec<PathBuf> {
        Config::files(self)
    }
}

struct Archive {
    settings: Arc<Settings>,
    /// `None` at first and after an error, when only the stored checkpoint state can be trusted.
    writer: RefCell<Option<Writer>>,
}

impl Archive {
    fn with_writer<T>(
        &self,
        cursor: &CursorHandle,
        act: impl FnOnce(&mut Writer) -> io::Result<T>,
    ) -> Result<T, String> {
        let mut writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                Writer::open(self.settings.clone(), cursor).map_err(|error| error.to_string())?
            }
        };
        let done = act(&mut writer).map_err(|error| error.to_string())?;
        self.writer.replace(Some(writer));
        Ok(done)
    }
}

impl Sink for Archive {
    fn limits(&self) -> Limits {
        Limits {
            events: 8192,
            bytes: 1 << 20,
        }
    }

    fn send<'a>(
        &'a self,
        batch: &'a [Entry],
        cursor: &'a CursorHandle,
    ) -> LocalBoxFuture<'a, Reply> {
        let written = self.with_writer(cursor, |writer| writer.write(batch));
        Box::pin(async {
            match written {
                Ok(count) => Reply::Each(vec![Verdict::Delivered; count]),
                Err(cause) => Err(cause).into(),
            }
        })
    }

    fn checkpoint_state(&self) -> Option<String> {
        self.writer.borrow().as_ref().map(Writer::checkpoint_state)
    }

    fn maintain(&self, cursor: &CursorHandle, phase: Phase) -> Result<Option<Duration>, String> {
        let maintained = self.with_writer(cursor, |writer| {
            if !matches!(phase, Phase::Busy | Phase::Replaced) {
                writer.on_caught_up()?;
            }
            let within = match phase {
                Phase::IdleDuringShutdown => Some(SHUTDOWN_SIGN_INTERVAL),
                Phase::Replaced => Some(Duration::ZERO),
                _ => None,
            };
            let next = writer.maintain(cursor, within)?;
            if phase == Phase::Finished {
                writer.sign(cursor)?;
                writer.finish_copies(cursor)?;
            }
            Ok(Some(next))
        });
        if phase == Phase::Replaced {
            self.writer.take();
            crate::metrics::forget_archive(cursor.name());
        }
        maintained
    }
}
