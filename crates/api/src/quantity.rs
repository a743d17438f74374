//! Kubernetes quantities, such as `500m` and `2Gi`.

/// The number that a quantity such as `500m` or `2Gi` stands for.
pub fn parse(text: &str) -> Option<f64> {
    let scaled = |base: f64, suffixes: &[&str]| {
        let (power, number) =
            (1..).zip(suffixes).find_map(|(power, suffix)| Some((power, text.strip_suffix(suffix)?)))?;
        Some((number, base.powi(power)))
    };
    let (number, scale) = scaled(1024.0, &["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"])
        .or_else(|| scaled(1000.0, &["k", "M", "G", "T", "P", "E"]))
        .or_else(|| scaled(0.001, &["m", "u", "n"]))
        .unwrap_or((text, 1.0));
    number.parse::<f64>().ok().map(|number| number * scale).filter(|value| value.is_finite() && *value >= 0.0)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn reads_each_kind_of_suffix() {
        for (text, value) in [("2", 2.0), ("500m", 0.5), ("1.5Ki", 1536.0), ("2G", 2e9), ("1e3", 1e3)] {
            assert_eq!(parse(text), Some(value), "{text}");
        }
        for text in ["", "Gi", "2GB", "2 Gi", "-1", "inf", "nan"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
