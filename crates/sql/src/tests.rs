use datakit_spec::calendar::parse_timestamp;

use crate::*;

const COLUMNS: [(&str, Type); 7] = [
    ("id", Type::Number),
    ("price", Type::Number),
    ("ratio", Type::Number),
    ("name", Type::Text),
    ("at", Type::Instant),
    ("gone", Type::Text),
    ("tags", Type::Other),
];

fn lookup(name: &str) -> Result<Program, String> {
    let index = COLUMNS.iter().position(|(known, _)| *known == name).ok_or(format!("no column {name}"))?;
    Ok(Program::column(index, COLUMNS[index].1))
}

fn evaluate(text: &str) -> Result<String, String> {
    let checked = Expression::parse(text).and_then(|parsed| parsed.check_column(&lookup, "string"));
    let program = checked.map_err(|mistake| mistake.to_string())?;
    let row = [
        Value::Exact(i128::from(i64::MAX).into()),
        Value::number("1.50").unwrap(),
        Value::Float(0.1),
        Value::Text("Åse_Ng".into()),
        Value::Nanoseconds(parse_timestamp("2024-03-31T22:30:05.5Z").unwrap().0),
        Value::Null,
        Value::Boolean(true),
    ];
    let value = program.evaluate(&|index| Ok(row[index].clone()))?;
    Ok(value.into_text(program.type_)?.map_or("NULL".into(), String::from))
}

#[test]
fn values_are_exact() {
    let cases = [
        ("id + 1", "9223372036854775808"),
        ("price * price", "2.2500"),
        ("7 / 2", "3.5"),
        ("-7 % 2", "-1"),
        ("round(price / 9, 3)", "0.167"),
        ("price / 9 * 9 = price", "true"),
        ("round(-2.5) || floor(-2.5) || ceil(-2.5) || trunc(-2.5) || round(1250, -2)", "-3-3-2-21300"),
        ("ratio = 0.1 AND ratio + 0.2 <> 0.3", "true"),
        ("CAST(price AS decimal(5,1))", "1.5"),
        ("CAST('NaN' AS double) > id % 10", "true"),
        ("CAST(at AS date)", "2024-03-31"),
        ("CAST(at AT TIME ZONE 'Europe/Oslo' AS date)", "2024-04-01"),
        ("date_trunc('week', at)", "2024-03-25T00:00:00Z"),
        ("extract(second FROM at) + date_part('quarter', at)", "6.5"),
        ("at - INTERVAL '2 days' BETWEEN '2024-03-29' AND DATE '2024-03-29' + 1", "true"),
        ("upper(substring(name FROM 0 FOR 3)) || right(name, -4) || length(name)", "ÅSNg6"),
        ("name LIKE '_se\\_%' AND name NOT LIKE 'åse%' AND name ILIKE 'åse%' AND name ~ 'N.$'", "true"),
        ("split_part(name, '_', -1) || trim(BOTH 'g' FROM 'gag')", "Nga"),
        ("tags IS NOT NULL", "true"),
    ];
    for (text, expected) in cases {
        assert_eq!(evaluate(text).as_deref(), Ok(expected), "{text}");
    }
}

#[test]
fn null_is_unknown_and_a_branch_not_taken_cannot_fail() {
    let cases = [
        ("gone = 'a'", "NULL"),
        ("NOT gone = 'a'", "NULL"),
        ("gone = 'a' OR id > 0", "true"),
        ("gone = 'a' AND id < 0", "false"),
        ("name NOT IN ('a', gone)", "NULL"),
        ("gone IS DISTINCT FROM name", "true"),
        ("concat(gone, 1) || coalesce(gone, 'b') || greatest(gone, 'c')", "1bc"),
        ("gone || 'a'", "NULL"),
        ("CASE WHEN id < 0 THEN 1 / (id - id) ELSE 2 END", "2"),
        ("CASE name WHEN 'a' THEN 1 END", "NULL"),
        ("1 / (id - id) > 0 AND id < 0", "false"),
    ];
    for (text, expected) in cases {
        assert_eq!(evaluate(text).as_deref(), Ok(expected), "{text}");
    }
}

#[test]
fn nothing_overflows_or_rounds_in_silence() {
    let cases = [
        ("id * id * id", "38 digits"),
        ("CAST(id AS integer)", "32 bits"),
        ("CAST(id + 1 AS bigint)", "64 bits"),
        ("CAST(price AS bigint)", "not whole"),
        ("CAST(price / 4 AS decimal(9,2))", "over 2 digits"),
        ("CAST(price * 100 AS decimal(4,2))", "does not fit"),
        ("price / 9", "do not end"),
        ("id + ratio", "more digits than a double"),
        ("ratio * CAST('1e308' AS double) * 100", "outside the range"),
        ("id / (id - id)", "divides by zero"),
        ("CAST(name AS varchar(2))", "could cut"),
    ];
    for (text, expected) in cases {
        assert!(evaluate(text).is_err_and(|error| error.contains(expected)), "{text}: {:?}", evaluate(text));
    }
}

#[test]
fn a_mistake_has_its_place() {
    let cases = [
        ("id > 1 AND AND", "at character"),
        ("id > ", "expected an expression, found its end"),
        ("name = 'a", "at character 8"),
        ("id > 1; DROP TABLE t", "at character 7: expected an operator or the end"),
        ("id > 1\n  AND nmae = 'a'", "in line 2, at character 7: no column nmae"),
        ("id > 1 AND name = 5", "at character 19: this is a number, where text is needed"),
        ("lower(id)", "at character 7: \"id\" is a number"),
        ("at > '31.12.2024'", "at character 6: the text is not a timestamp"),
        ("at > now()", "at character 6: now changes between runs"),
        ("at > CURRENT_DATE", "current_date changes between runs"),
        ("random() < 0.5", "random changes between runs"),
        ("at > 'now'", "is not a timestamp"),
        ("id IN (SELECT 1)", "not among the expressions"),
        ("sum(id)", "there is no function sum"),
        ("tags = tags", "only IS NULL"),
    ];
    for (text, expected) in cases {
        assert!(evaluate(text).is_err_and(|error| error.contains(expected)), "{text}: {:?}", evaluate(text));
    }
}

#[test]
fn what_is_too_large_is_refused() {
    let nested = |open: &str| format!("{}1{}", open.repeat(500), ")".repeat(500));
    let chain = |link: &str| format!("1{}", link.repeat(16_000 / link.len()));
    for text in [
        nested("("),
        nested("abs("),
        nested("CAST("),
        chain("+1"),
        chain(" IS NULL"),
        chain("::int"),
        "1".repeat(20_000),
    ] {
        assert!(evaluate(&text).is_err(), "{}", &text[..20]);
    }
}

#[test]
fn only_what_every_matching_row_meets_is_a_bound() {
    let bounds = |text: &str| {
        let program = Expression::parse(text).unwrap().check_condition(&lookup).unwrap();
        Vec::from_iter(
            program.bounds().iter().map(|it| format!("{} {:?} {}", it.column, it.orderings, it.values.len())),
        )
    };
    assert_eq!(bounds("-5 < id AND name IN ('a', 'b') AND id + 1 = 2"), ["0 [Greater] 1", "3 [Equal] 2"]);
    assert_eq!(bounds("id BETWEEN 1 AND price"), ["0 [Equal, Greater] 1"]);
    assert!(
        bounds("id = 1 OR id = 2").is_empty() && bounds("NOT id = 1").is_empty() && bounds("id NOT IN (1)").is_empty()
    );
}
