//! Many sources send one row per message, and being woken for each costs more than handling it. After a small message
//! the thread naps before it waits for the network, so that the next ones are read, and passed on, together.

use std::{cell::Cell, time::Duration};

const SMALL_BYTES: usize = 32 << 10;
const NAP: Duration = Duration::from_millis(1);

thread_local! {
    static IS_TRICKLING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn note_message(bytes: usize) {
    IS_TRICKLING.set(bytes < SMALL_BYTES);
}

/// To call when there is nothing left to do but wait.
pub fn nap() {
    if IS_TRICKLING.take() {
        std::thread::sleep(NAP);
    }
}
