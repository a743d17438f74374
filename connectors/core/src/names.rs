//! The one rule by which a name is found among those of a file, a message or a table.
