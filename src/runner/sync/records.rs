//! The records that are saved with the cursors.
