//! Whether a saved position still holds.
