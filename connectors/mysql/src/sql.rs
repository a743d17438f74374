//! Names and values in statements, and the words of the server's own.

use std::fmt::Write;

pub fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// It reads the same under every `sql_mode`.
pub fn literal(text: &str) -> String {
    encoded("utf8mb4", text.as_bytes())
}

/// `charset` is one that the server has named.
pub fn encoded(charset: &str, bytes: &[u8]) -> String {
    let mut out = format!("_{charset} X'");
    bytes.iter().for_each(|byte| _ = write!(out, "{byte:02x}"));
    out + "'"
}

/// The user's statement, as a table.
pub fn derived(query: &str) -> String {
    format!("(\n{}\n) AS _dk_query", query.trim_end().trim_end_matches(';'))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// A keyword, a number, or a name with no quotes.
    Word(String),
    Quoted(String),
    Text(String),
    Symbol(char),
}

impl Token {
    pub fn is(&self, keyword: &str) -> bool {
        matches!(self, Token::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Token::Word(name) | Token::Quoted(name) => Some(name),
            _ => None,
        }
    }
}

/// A comment that the server runs, such as `/*!80000 ... */`, counts as code.
pub fn tokens(mut rest: &str) -> Vec<Token> {
    let is_in_word = |it: char| it.is_ascii_alphanumeric() || "_$".contains(it) || !it.is_ascii();
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let starts_remark = rest.strip_prefix("--").is_some_and(|it| it.starts_with(char::is_whitespace));
        if let Some(code) = rest.strip_prefix("/*!").or(rest.strip_prefix("/*M!")) {
            rest = code.trim_start_matches(|it: char| it.is_ascii_digit());
        } else if let Some(comment) = rest.strip_prefix("/*") {
            rest = comment.split_once("*/").map_or("", |(_, after)| after);
        } else if let Some(after) = rest.strip_prefix("*/") {
            rest = after;
        } else if first == '#' || starts_remark {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
        } else if "`\"'".contains(first) {
            let text;
            (text, rest) = unquote(&rest[1..], first);
            tokens.push(if first == '\'' { Token::Text(text) } else { Token::Quoted(text) });
        } else if is_in_word(first) {
            let word;
            (word, rest) = rest.split_at(rest.find(|it| !is_in_word(it)).unwrap_or(rest.len()));
            tokens.push(Token::Word(word.into()));
        } else {
            tokens.extend((!first.is_whitespace()).then_some(Token::Symbol(first)));
            rest = &rest[1..];
        }
    }
    tokens
}

/// Gives what follows the closing quote too.
fn unquote(text: &str, quote: char) -> (String, &str) {
    let (mut value, mut rest) = (String::new(), text.chars());
    while let Some(next) = rest.next() {
        match next {
            _ if next == quote && !rest.as_str().starts_with(quote) => break,
            _ if next == quote => value.extend(rest.next()),
            '\\' if quote != '`' => value.extend(rest.next().map(|escaped| match escaped {
                'n' => '\n',
                'r' => '\r',
                '0' => '\0',
                other => other,
            })),
            _ => value.push(next),
        }
    }
    (value, rest.as_str())
}
