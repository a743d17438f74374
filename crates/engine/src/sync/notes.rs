//! The notes of a round. One that is said of many tables becomes one line, so that it hides no other.

use std::collections::BTreeSet;

use datakit_api::limits::brief_list;

/// A stream's round may never end.
const MAX_KINDS: usize = 1024;
const FEWEST_GROUPED: usize = 3;

pub struct GroupedNotes {
    tables: BTreeSet<String>,
    /// In the order in which they came: a note's text around the name of its table, and the tables that it was said of.
    kinds: Vec<(Vec<String>, Vec<String>)>,
}

impl GroupedNotes {
    pub fn about(tables: impl IntoIterator<Item = String>) -> GroupedNotes {
        GroupedNotes { tables: tables.into_iter().collect(), kinds: Vec::new() }
    }

    /// False if it has been said before.
    pub fn add(&mut self, note: &str) -> bool {
        let is_boundary = |character: char| !character.is_alphanumeric() && !"_-".contains(character);
        let table = note.split(is_boundary).find(|word| self.tables.contains(*word)).unwrap_or_default();
        let mut around = vec![String::new()];
        for piece in note.split_inclusive(is_boundary) {
            let word = piece.trim_end_matches(is_boundary);
            let is_table = word == table && !table.is_empty();
            around.extend(is_table.then(String::new));
            around
                .last_mut()
                .into_iter()
                .for_each(|last| last.push_str(if is_table { &piece[word.len()..] } else { piece }));
        }
        let has_room = self.kinds.len() < MAX_KINDS;
        match self.kinds.iter_mut().find(|(known, _)| *known == around) {
            Some((_, tables)) if tables.iter().any(|known| known == table) => return false,
            Some((_, tables)) => tables.push(table.into()),
            None => self.kinds.extend(has_room.then(|| (around, vec![table.into()]))),
        }
        true
    }

    pub fn lines(self) -> impl Iterator<Item = String> {
        self.kinds.into_iter().flat_map(|(around, tables)| match around.split_first() {
            Some((first, rest)) if tables.len() >= FEWEST_GROUPED => {
                vec![format!("{first}{{{}}}{}", brief_list(&tables), rest.join("*"))]
            }
            _ => tables.iter().map(|table| around.join(table)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_on_many_tables_is_one_line_and_the_others_stay_as_they_were() {
        let mut notes = GroupedNotes::about(["a", "b", "c", "a_b"].map(String::from));
        let said = [
            "a is new, as lake/a is",
            "b.x: été",
            "b is new, as lake/b is",
            "none",
            "c.x: été",
            "a_b is new, as lake/a_b is",
        ];
        assert!(said.iter().all(|note| notes.add(note)));
        assert!(!said.iter().any(|note| notes.add(note)));
        assert_eq!(Vec::from_iter(notes.lines()), ["{a, b, a_b} is new, as lake/* is", "b.x: été", "c.x: été", "none"]);
    }
}
