//! The name that a mistyped one stands for.

/// `; did you mean "x"?` if one of `candidates` is close to `word`, else nothing.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let (lower, tolerance) = (word.to_lowercase(), (word.len() / 3).clamp(1, 3));
    let near = candidates.into_iter().filter(|other| *other != word && other.len().abs_diff(word.len()) <= tolerance);
    let best = near.map(|other| (strsim::osa_distance(&lower, &other.to_lowercase()), other)).min();
    best.filter(|(distance, _)| *distance <= tolerance)
        .map_or_else(String::new, |(_, other)| format!("; did you mean {other:?}?"))
}
