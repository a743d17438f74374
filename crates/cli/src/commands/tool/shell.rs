//! Puts values into shell text so that each stays one piece of text, wherever its template put it.

use anyhow::{Result, ensure};

use super::template::Part;

/// After one of these the quoting rules change, in ways that are not tracked here.
const UNTRACKED: [&str; 7] = ["$(", "`", "<<", "$'", "$[", "((", "[["];
/// These may parse their arguments or input as shell text again.
const INTERPRETERS: [&str; 11] = ["eval", "source", "trap", "sh", "bash", "dash", "ksh", "zsh", "ssh", "su", "watch"];

#[derive(Clone, Copy, PartialEq)]
enum Context {
    Bare,
    Single,
    Double,
    Comment,
}

/// `word` gives an unquoted shell word that stands for a value.
///
/// Where the place of a value cannot be known to be safe, only a value with no special character is let in.
pub fn script(parts: &[Part], mut word: impl FnMut(&str) -> String) -> Result<String> {
    let written: String = parts.iter().map(|part| if let Part::Written(text) = part { text } else { "_" }).collect();
    let mut words = written.split(|c: char| c.is_whitespace() || "|;&()/'\"".contains(c));
    let is_parsed_twice = words.any(|word| INTERPRETERS.contains(&word));
    let (mut script, mut before) = (String::new(), String::new());
    for part in parts {
        match part {
            Part::Written(text) => {
                script += text;
                before += text;
            }
            Part::Filled(value) => {
                let starts_a_word = before.trim_end_matches(['"', '\'']).ends_with(char::is_whitespace);
                ensure!(
                    !(starts_a_word && value.starts_with('-')),
                    "a value of the Store starts with -, and would pass for an option"
                );
                script += &match context(&before).filter(|_| !is_parsed_twice) {
                    Some(Context::Bare) => word(value),
                    Some(Context::Single) => format!("'{}'", word(value)),
                    Some(Context::Double) => format!("\"{}\"", word(value)),
                    Some(Context::Comment) => String::new(),
                    None => plain(value)?.into(),
                };
                // An empty value leaves the next one at the start of the word.
                before += if value.is_empty() { "\"\"" } else { "_" };
            }
        }
    }
    Ok(script)
}

fn plain(value: &str) -> Result<&str> {
    ensure!(
        !value.is_empty() && value.chars().all(|c| c.is_ascii_alphanumeric() || "_-./:@%+,".contains(c)),
        "a value of the Store is empty or has special characters, and the template puts it where it cannot be quoted: \
         near $(, a backtick, <<, eval or another shell. Move that part of the command into a script"
    );
    Ok(value)
}

/// The quoting in force at the end of `text`.
fn context(text: &str) -> Option<Context> {
    let in_braces = text.rsplit_once("${").is_some_and(|(_, rest)| !rest.contains('}'));
    let has_nested_quotes = text
        .split("${")
        .skip(1)
        .any(|rest| rest.split('}').next().is_some_and(|it| it.contains(['\'', '"', '$', '\\'])));
    if in_braces
        || has_nested_quotes
        || text.ends_with('$')
        || UNTRACKED.iter().any(|it| text.replace("\\\n", "").contains(it))
    {
        return None;
    }
    let (mut context, mut starts_a_word, mut characters) = (Context::Bare, true, text.chars());
    while let Some(c) = characters.next() {
        context = match (context, c) {
            (Context::Bare | Context::Double, '\\') => {
                starts_a_word &= characters.next()? == '\n';
                continue;
            }
            (Context::Bare, '\'') => Context::Single,
            (Context::Bare, '"') => Context::Double,
            (Context::Bare, '#') if starts_a_word => Context::Comment,
            (Context::Single, '\'') | (Context::Double, '"') | (Context::Comment, '\n') => Context::Bare,
            _ => context,
        };
        starts_a_word = " \t\n;&|()<>".contains(c);
    }
    Some(context)
}

#[cfg(test)]
mod tests {
    use super::{Part::*, *};
    use crate::client::shell::quote;

    fn around(before: &str, value: &str, after: &str) -> Result<String> {
        script(&[Written(before.into()), Filled(value.into()), Written(after.into())], quote)
    }

    #[test]
    fn a_real_shell_prints_any_value_back_from_any_place() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = ["'", "\"", "\\", "$", "`", " ", "\n", ";", "*", "#", "a", "é", "$(echo x)", "${HOME}", "&", "~"];
        let places = [
            ("", "", ""),
            ("'", "'", ""),
            ("\"", "\"", ""),
            (r#"\'"\""#, "\"", "'\""),
            ("a#'", "'", "a#"),
            ("\"'", "\"", "'"),
        ];
        let (mut program, mut expected) = (String::new(), String::new());
        for _ in 0..1000 {
            let value: String = (0..random.usize(..6)).map(|_| random.choice(pieces).unwrap()).collect();
            let (open, close, printed) = random.choice(places).unwrap();
            program += &around(&format!("# it's\nprintf '<%s>' {open}"), &value, &format!("{close}\n")).unwrap();
            program += &around("# ", &value, "\n").unwrap();
            expected += &format!("<{printed}{value}>");
        }
        let output = std::process::Command::new("/bin/sh").arg("-c").arg(program).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
    }

    #[test]
    fn only_plain_values_go_where_quoting_would_not_hold() {
        let places = [
            ("sh -c 'echo ", "'"),
            ("echo ", " | /bin/bash"),
            ("echo $(echo ", ")"),
            ("cat <<E\n", "\nE"),
            ("echo ${A:-", "}"),
            ("echo \\", ""),
        ];
        for (before, after) in places {
            assert!(around(before, "a b", after).is_err(), "{before}");
            assert_eq!(around(before, "db.example.com", after).unwrap(), format!("{before}db.example.com{after}"));
        }
    }

    #[test]
    fn a_value_cannot_become_an_option() {
        assert!(around("psql \"", "--version", "\"").is_err());
        assert_eq!(around("tool --password=", "-x", "").unwrap(), "tool --password='-x'");
    }
}
