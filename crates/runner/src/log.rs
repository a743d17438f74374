//! The log. Every line passes the scrubber, whoever wrote it.

use std::{
    io::{self, Write},
    sync::Mutex,
};

use datakit_engine::Scrubber;

pub fn start(scrubber: Scrubber) {
    tracing_subscriber::fmt().with_target(false).with_writer(Mutex::new(Scrubbed(scrubber))).init();
}

struct Scrubbed(Scrubber);

impl Write for Scrubbed {
    /// The subscriber hands over each event whole, so no credential is split between calls.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(self.0.scrub(&String::from_utf8_lossy(event)).as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}
