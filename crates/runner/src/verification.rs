//! What `verify` found, in few enough words for a status.

use datakit_api::{limits::brief_list, run_report::VerificationReport, status::VerificationResult};
use datakit_engine::{TableComparison, Verdict};

/// It fits in a termination message even if most of it has to be escaped.
const SUMMARY_BYTES: usize = 640;

pub fn summarize(tables: &[TableComparison]) -> VerificationReport {
    let worst_first = [
        (Verdict::Different, VerificationResult::Different, "differ"),
        (Verdict::Failed, VerificationResult::Failed, "could not be read"),
        (Verdict::Unverifiable, VerificationResult::Unverifiable, "cannot be compared"),
    ];
    let worst = worst_first.into_iter().find(|(verdict, ..)| tables.iter().any(|table| table.result == *verdict));
    let (result, mut summary) = match worst {
        Some((verdict, result, words)) => {
            let found = Vec::from_iter(tables.iter().filter(|table| table.result == verdict).map(describe));
            (result, format!("{} of {} tables {words}: {}", found.len(), tables.len(), brief_list(&found)))
        }
        None if tables.is_empty() => (VerificationResult::Unverifiable, "there is no table to compare".into()),
        None => {
            let rows: u64 = tables.iter().map(|table| table.source_rows).sum();
            (VerificationResult::Equal, format!("{0} of {0} tables are equal, with {rows} rows", tables.len()))
        }
    };
    if summary.len() > SUMMARY_BYTES {
        summary.truncate(summary.floor_char_boundary(SUMMARY_BYTES));
        summary.push_str("...");
    }
    VerificationReport { result, summary }
}

fn describe(comparison: &TableComparison) -> String {
    let TableComparison { table, missing, extra, different, missing_columns, .. } = comparison;
    let what = match &comparison.error {
        Some(error) => error.clone(),
        None if comparison.missing_table => "the output has no such table".into(),
        None if !missing_columns.is_empty() => format!("the output lacks {}", brief_list(missing_columns)),
        None => format!("{missing} missing, {extra} extra, {different} different"),
    };
    format!("{table} ({what})")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_table_decides() {
        let table = |result| TableComparison { table: "t".repeat(400), result, ..TableComparison::default() };
        for (verdicts, expected) in [
            (&[][..], VerificationResult::Unverifiable),
            (&[Verdict::Equal], VerificationResult::Equal),
            (&[Verdict::Equal, Verdict::Unverifiable], VerificationResult::Unverifiable),
            (&[Verdict::Unverifiable, Verdict::Failed], VerificationResult::Failed),
            (&[Verdict::Failed, Verdict::Different, Verdict::Different], VerificationResult::Different),
        ] {
            let report = summarize(&Vec::from_iter(verdicts.iter().copied().map(table)));
            assert!(report.result == expected && report.summary.len() <= SUMMARY_BYTES + 3, "{report:?}");
        }
    }
}
