//! Text of a Store that refers to credentials: `${VAR}`, with `$${` for a literal `${`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::JsonMap;

/// One part of a string that may hold `${VAR}`.
#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    /// Literal text.
    Text(String),
    /// The value of a variable, as it is.
    Variable(String),
    /// The value of a variable, percent-encoded.
    Encoded(String),
}

/// Splits `text` into literal text and variables. The error does not quote `text`, which may be a literal password.
pub fn parse(text: &str) -> Result<Vec<Piece>, String> {
    let (mut pieces, mut literal, mut rest) = (Vec::new(), String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            literal += before;
            literal += "${";
            rest = after;
            continue;
        }
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| is_variable_name(name))
            .ok_or("write a variable as ${NAME}, with letters, digits and _, and a literal ${ as $${")?;
        literal += before;
        if !literal.is_empty() {
            pieces.push(Piece::Text(std::mem::take(&mut literal)));
        }
        pieces.push(Piece::Variable(name.into()));
        rest = after;
    }
    literal += rest;
    if !literal.is_empty() {
        pieces.push(Piece::Text(literal));
    }
    Ok(pieces)
}

/// As [`parse`], for text that validation has passed.
pub fn pieces(text: &str) -> Vec<Piece> {
    parse(text).unwrap_or_else(|_| vec![Piece::Text(text.into())])
}

/// Every string in a Store that may hold a variable, with the path of its field.
pub fn strings<'a>(connection: &'a JsonMap, secrets: &'a BTreeMap<String, String>) -> Vec<(String, &'a str)> {
    fn collect<'a>(path: String, value: &'a Value, found: &mut Vec<(String, &'a str)>) {
        match value {
            Value::String(text) => found.push((path, text)),
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(i, item)| collect(format!("{path}[{i}]"), item, found))
            }
            Value::Object(map) => map.iter().for_each(|(key, item)| collect(format!("{path}.{key}"), item, found)),
            _ => {}
        }
    }
    let mut found = Vec::new();
    connection.iter().for_each(|(key, value)| collect(format!("spec.connection.{key}"), value, &mut found));
    found.extend(secrets.iter().map(|(key, text)| (format!("spec.secrets.{key}"), text.as_str())));
    found
}

/// The name of each `${VAR}` in a Store.
pub fn variables(connection: &JsonMap, secrets: &BTreeMap<String, String>) -> BTreeSet<String> {
    let pieces = strings(connection, secrets).into_iter().flat_map(|(_, text)| pieces(text));
    pieces.filter_map(|piece| if let Piece::Variable(name) = piece { Some(name) } else { None }).collect()
}

fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

#[cfg(test)]
mod tests {
    use super::{Piece::*, *};

    #[test]
    fn splits_text_and_variables() {
        assert_eq!(parse("a${B}$${C}$D"), Ok(vec![Text("a".into()), Variable("B".into()), Text("${C}$D".into())]));
        for text in ["${", "${}", "${1A}", "${A:-b}", "${A"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn any_escaped_text_reads_back_unchanged() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..5000 {
            let text: String =
                (0..random.usize(1..10)).map(|_| random.choice(['$', '{', '}', 'A', 'é']).unwrap()).collect();
            assert_eq!(parse(&text.replace("${", "$${")), Ok(vec![Text(text)]));
        }
    }
}
