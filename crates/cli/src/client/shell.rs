//! Text as a shell reads it.

pub fn quote(value: &str) -> String {
    format!("'{}'", value.replace('\'', r"'\''"))
}

/// Quoted only where that is needed.
pub fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || "_-./:=@".contains(it));
    if is_plain { text.into() } else { quote(text) }
}
