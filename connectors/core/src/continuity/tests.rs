use super::*;
use crate::StoredTable;

const OUT: &str = "out";

/// A keyed table with rows, that nothing has happened to.
fn unchanged() -> (Record, Present) {
    let stored = StoredTable { id: "7".into(), parts: 2, knows_own_rows: true, ..StoredTable::default() };
    let column = |name: &str| (name.into(), Column { type_: "integer".into(), origin: name.into(), is_masked: false });
    let columns = [column("id"), column("v")].into();
    let output = Output { key: vec!["id".into()], columns, stored: Some(stored), ..Output::default() };
    let outputs = [(OUT.into(), output)].into();
    let record = Record { server: "s/1".into(), table: "1".into(), outputs, rows: Some(5), ..Record::default() };
    let abilities = [(OUT.into(), Abilities { replaces: true, upserts: true, is_shared: false })].into();
    (record.clone(), Present { record, position: Position::Saved, abilities, ..Present::default() })
}

fn output(record: &mut Record) -> &mut Output {
    record.outputs.get_mut(OUT).unwrap()
}

fn stored(now: &mut Present) -> &mut StoredTable {
    output(&mut now.record).stored.as_mut().unwrap()
}

fn answer(saved: Option<&Record>, now: &Present) -> &'static str {
    match decide(saved, now) {
        Decision::Start => "start",
        Decision::Continue(notes) if notes.is_empty() => "continue",
        Decision::Continue(_) => "note",
        Decision::CopyAgain { methods, .. } => ["replace", "upsert", "add"][methods[OUT] as usize],
        Decision::Refuse(_) => "refuse",
    }
}

type Edit = fn(&mut Record, &mut Present);

fn keeping(keeps: Keeps, saved: &mut Record, now: &mut Present) {
    output(saved).keeps = keeps;
    output(&mut now.record).keeps = keeps;
    now.abilities.get_mut(OUT).unwrap().upserts = keeps != Keeps::History;
}

#[test]
fn each_change_has_its_answer_for_each_kind_of_output() {
    let outputs: [Edit; 5] = [
        |_, _| {},
        |saved, now| keeping(Keeps::Rows, saved, now),
        |saved, now| keeping(Keeps::History, saved, now),
        // A topic into files.
        |_, now| {
            now.source = SourceKind::Collection;
            now.abilities.get_mut(OUT).unwrap().upserts = false;
        },
        |saved, now| {
            now.source = SourceKind::Log;
            keeping(Keeps::History, saved, now);
        },
    ];
    let of_rows = "replace upsert refuse refuse add";
    let of_columns = "replace upsert note note add";
    let changes: [(Edit, &str); 17] = [
        (|_, _| {}, "continue continue continue continue continue"),
        (|_, now| stored(now).parts = 3, "continue continue refuse refuse add"),
        (|_, now| now.record.server = "s/2".into(), of_rows),
        (|_, now| now.record.table = "2".into(), of_rows),
        (|_, now| now.position = Position::Lost("rewritten".into()), of_rows),
        (|_, now| now.copied_with = Some("other".into()), of_rows),
        (|_, now| output(&mut now.record).format = "delta".into(), of_rows),
        (|_, now| stored(now).id = "8".into(), of_rows),
        (|saved, _| saved.owed = Some(Owed::Reset), of_rows),
        (|saved, _| saved.owed = Some(Owed::Reload), "replace upsert replace replace add"),
        (|_, now| *stored(now) = StoredTable::default(), "replace replace replace replace add"),
        (|_, now| stored(now).is_full_copy = true, "replace upsert replace replace add"),
        (|_, now| stored(now).parts = 1, of_columns),
        (|_, now| drop(output(&mut now.record).columns.remove("v")), of_columns),
        (|saved, _| drop(output(saved).columns.remove("v")), of_columns),
        (|saved, _| output(saved).columns.get_mut("v").unwrap().origin = "w".into(), of_columns),
        (|saved, _| output(saved).key.clear(), "replace upsert continue refuse continue"),
    ];
    for (row, (change, expected)) in changes.into_iter().enumerate() {
        let answers = outputs.map(|kind| {
            let (mut saved, mut now) = unchanged();
            kind(&mut saved, &mut now);
            change(&mut saved, &mut now);
            answer(Some(&saved), &now)
        });
        assert_eq!(answers.join(" "), expected, "row {row}");
    }
}

#[test]
fn history_is_replaced_only_if_the_same_server_has_all_of_it() {
    let (mut saved, mut now) = unchanged();
    keeping(Keeps::History, &mut saved, &mut now);
    saved.owed = Some(Owed::Reset);
    now.overlap = Overlap::Nothing;
    assert_eq!(answer(Some(&saved), &now), "add");
    now.overlap = Overlap::All;
    assert_eq!(answer(Some(&saved), &now), "replace");
    assert_eq!(answer(Some(&Record { has_older_rows: true, ..saved.clone() }), &now), "refuse");
    now.record.server = "s/2".into();
    assert_eq!(answer(Some(&saved), &now), "refuse");
}

#[test]
fn a_position_with_no_record_is_adopted_unless_its_output_is_gone() {
    let (_, mut now) = unchanged();
    assert_eq!(answer(None, &now), "continue");
    *stored(&mut now) = StoredTable::default();
    assert_eq!(answer(None, &now), "replace");
    now.position = Position::Missing;
    assert_eq!(answer(None, &now), "start");
}

#[test]
fn rows_with_no_cursor_are_replaced_unless_another_table_wrote_them() {
    let (_, mut now) = unchanged();
    now.position = Position::Missing;
    assert_eq!(answer(None, &now), "replace");
    now.abilities.get_mut(OUT).unwrap().is_shared = true;
    assert_eq!(answer(None, &now), "start");
}

#[test]
fn a_topic_is_sent_rows_again_only_on_request() {
    let (mut saved, mut now) = unchanged();
    keeping(Keeps::History, &mut saved, &mut now);
    output(&mut now.record).stored = None;
    now.abilities.insert(OUT.into(), Abilities::default());
    for (owed, expected) in [(Owed::Reset, "refuse"), (Owed::Reload, "add")] {
        saved.owed = Some(owed);
        assert_eq!(answer(Some(&saved), &now), expected);
    }
}

#[test]
fn keep_ignores_a_column_that_is_gone_and_fail_names_it() {
    let (saved, mut now) = unchanged();
    output(&mut now.record).columns.remove("v");
    now.on_schema_change = OnSchemaChange::Keep;
    assert_eq!(answer(Some(&saved), &now), "continue");
    now.on_schema_change = OnSchemaChange::Fail;
    assert!(matches!(decide(Some(&saved), &now), Decision::Refuse(why) if why.contains(r#"the column "v""#)));
}

#[test]
fn format_1_opens_and_a_later_one_does_not() {
    let text = r#"{"format":1,"server":"s","table":"1","outputs":{"t":{"keeps":"history","format":"parquet","is_of_changes":false,"key":["id"],"columns":{"id":{"type":"integer","origin":"id 1"}},"stored":{"id":"7","columns":{},"parts":1}}},"rows":3,"owed":{"copy":"why"}}"#;
    assert_eq!(Record::decode(text).unwrap().encode().unwrap(), text);
    assert!(Record::decode(&text.replace(r#""format":1"#, r#""format":2"#)).is_err());
}
