//! The one rule by which the names of columns are matched: exactly, or else whatever their case, spaces, `_` and `-`.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, bail};
use wildmatch::WildMatch;

use crate::tables;

/// A name without what people vary: `Seen At` and `seenAt` are both `seen_at`.
pub fn loose(name: &str) -> String {
    name.chars().filter(|it| !it.is_whitespace() && !"_-".contains(*it)).flat_map(char::to_lowercase).collect()
}

/// The position of the name that stands for `wanted`. It is an error if there are several, and none is exact.
pub fn find(wanted: &str, among: &[&str]) -> Result<Option<usize>> {
    Ok(find_each(&[wanted], among)?[0])
}

/// As [`find`], for all the columns of a table. A name that one of them has exactly stands for no other, and it is an
/// error if two would take the same one.
pub fn find_each(wanted: &[&str], among: &[&str]) -> Result<Vec<Option<usize>>> {
    let exact: HashMap<&str, usize> = among.iter().enumerate().rev().map(|(index, name)| (*name, index)).collect();
    let mut found: Vec<_> = wanted.iter().map(|name| exact.get(name).copied()).collect();
    if found.iter().all(Option::is_some) {
        return Ok(found);
    }
    let taken = BTreeSet::from_iter(found.iter().flatten().copied());
    let mut alike: HashMap<String, Vec<usize>> = HashMap::new();
    for (index, name) in among.iter().enumerate().filter(|(_, name)| !taken.contains(&exact[**name])) {
        alike.entry(loose(name)).or_default().push(index);
    }
    // Names such as `_` and `-` have nothing in common.
    alike.remove("");
    let mut takers: HashMap<usize, &str> = HashMap::new();
    for (name, found) in wanted.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
        match alike.get(&loose(name)).map(Vec::as_slice).unwrap_or_default() {
            [] => {}
            [only] => {
                if let Some(other) = takers.insert(*only, name).filter(|other| other != name) {
                    bail!("{:?} could stand for {other:?} or for {name:?}; spell the names alike", among[*only]);
                }
                *found = Some(*only);
            }
            [first, second, ..] => {
                bail!(
                    "{name:?} could be {:?} or {:?}; spell it as the one that is meant",
                    among[*first],
                    among[*second]
                )
            }
        }
    }
    Ok(found)
}

/// Whether an entry of `exclude` means this column: `COLUMN` or `TABLE.COLUMN`, each of which may be a glob.
pub fn is_excluded(pattern: &str, table: &str, column: &str) -> bool {
    let pattern = WildMatch::new(&loose(pattern));
    let column = loose(column);
    let is_in = |table: &str| pattern.matches(&format!("{}.{column}", loose(table)));
    // `*.ssn` needs its table, and `pass*` must not match the table `passengers`.
    pattern.matches(&column) || (pattern.pattern().contains('.') && (is_in(table) || is_in(tables::unqualified(table))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_name_wins_and_a_loose_one_must_be_alone() {
        assert_eq!(find("user_name", &["userName", "user_name"]).unwrap(), Some(1));
        assert_eq!(find("user_name", &["id", "User Name"]).unwrap(), Some(1));
        assert_eq!(find("user_name", &["user.name"]).unwrap(), None);
        assert_eq!(find("_", &["-"]).unwrap(), None);
        assert!(find("user_name", &["userName", "USER-NAME"]).is_err());
    }

    #[test]
    fn an_exclusion_names_a_column_with_or_without_its_table() {
        let excludes = |pattern| is_excluded(pattern, "crm.passengers", "Social_Id");
        assert!(["social_id", "*.socialId", "passengers.social*", "crm.*.social_id", "*_id"].into_iter().all(excludes));
        assert!(!["id", "pass*", "users.social_id", "hr.passengers.*"].into_iter().any(excludes));
    }

    #[test]
    fn no_name_stands_for_two() {
        assert_eq!(find_each(&["ID", "id"], &["id"]).unwrap(), [None, Some(0)]);
        assert_eq!(find_each(&["ID", "id"], &["Id", "id"]).unwrap(), [Some(0), Some(1)]);
        assert_eq!(find_each(&["id", "id"], &["ID"]).unwrap(), [Some(0), Some(0)]);
        assert!(find_each(&["ID", "Id"], &["id"]).is_err());
    }
}
