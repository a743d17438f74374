//! How far a run has got, on standard error: a line that is redrawn on a terminal, and otherwise one now and then.

use std::{
    cell::Cell,
    io::{self, IsTerminal},
    time::Duration,
};

use datakit_engine::Event;

use crate::{client::progress::with_bar, commands::output::printable};

const CLEAR_LINE: &str = "\r\x1b[K";
/// A line that wrapped could not be drawn over.
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";
const INTERVAL_IN_A_LOG: Duration = Duration::from_secs(10);

pub struct Display<'a> {
    name: &'a str,
    /// Notes are part of the result, but a stream has none.
    is_stream: bool,
    is_terminal: bool,
    shown: Cell<Duration>,
}

impl<'a> Display<'a> {
    pub fn new(name: &'a str, is_stream: bool) -> Display<'a> {
        let is_terminal = io::stderr().is_terminal() && std::env::var("TERM").as_deref() != Ok("dumb");
        Display { name, is_stream, is_terminal, shown: Cell::default() }
    }

    pub fn show(&self, event: Event) {
        let name = self.name;
        match event {
            Event::Progress(progress) if self.is_terminal => {
                eprint!("{CLEAR_LINE}{WRAP_OFF}{name}: {}{WRAP_ON}", with_bar(&progress.to_string()));
            }
            Event::Progress(progress) if progress.elapsed.abs_diff(self.shown.get()) >= INTERVAL_IN_A_LOG => {
                self.shown.set(progress.elapsed);
                eprintln!("{name}: so far: {progress}");
            }
            Event::Step(text) | Event::Note(text) if self.is_stream => {
                self.clear();
                eprintln!("{name}: {}", printable(text));
            }
            _ => {}
        }
    }

    pub fn clear(&self) {
        if self.is_terminal {
            eprint!("{CLEAR_LINE}");
        }
    }
}
