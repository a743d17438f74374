//! Takes the values of `pii` columns out of the keys that errors quote.

/// How we, and PostgreSQL, start to quote a key, and what comes after it.
const QUOTES: [(&str, &str); 2] = [("in the row with ", ": "), ("Key (", ")")];

/// A value may hold any character, so all that can be part of one is masked.
pub fn mask(text: &str, columns: &[String]) -> String {
    QUOTES.iter().fold(text.into(), |text: String, (opening, closing)| {
        let Some(start) = text.find(opening) else { return text };
        let value_of = |column: &String| match text[start..].split_once(")=(") {
            Some((names, _)) if *closing == ")" => names.contains(column).then_some(names.len() + 3),
            _ => text[start..].find(&format!(" {column} = ")).map(|at| at + column.len() + 4),
        };
        let Some(from) = columns.iter().filter_map(value_of).min().map(|at| start + at) else { return text };
        let to = text[from..].rfind(closing).map_or(text.len(), |at| from + at);
        format!("{}***{}", &text[..from], &text[to..])
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn masks_only_the_keys_of_pii_columns() {
        let cases = [
            ("in the row with id = 1: bad", "in the row with id = 1: bad"),
            ("in the row with id = 1, email = a: b@c: bad", "in the row with id = 1, email = ***: bad"),
            ("twice: Key (id, email)=(1, a)b) already exists", "twice: Key (id, email)=(***) already exists"),
            ("twice: Key (id)=(1) already exists", "twice: Key (id)=(1) already exists"),
        ];
        for (text, masked) in cases {
            assert_eq!(super::mask(text, &["email".into()]), masked);
        }
    }
}
